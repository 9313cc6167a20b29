"""TLS for the connections that a node takes and for those it makes."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import certifi

from fedsitl.errors import ConfigError
from fedsitl.node.settings import NodeSettings


def server_context(settings: NodeSettings) -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    _identify(context, "tls_cert and tls_key", settings.tls_cert, settings.tls_key)
    if settings.tls_client_ca:
        with _loading("tls_client_ca", settings.tls_client_ca):
            context.load_verify_locations(settings.tls_client_ca)
        context.verify_mode = ssl.CERT_REQUIRED
    return context


def client_context(
    ca_file: Path | None = None, cert: Path | None = None, key: Path | None = None
) -> ssl.SSLContext:
    """Trusts the system's authorities, or the usual ones where it has none, and `ca_file`."""
    context = ssl.create_default_context()
    if not context.cert_store_stats()["x509_ca"]:
        context.load_verify_locations(certifi.where())
    if ca_file:
        with _loading("ca_file", ca_file):
            context.load_verify_locations(ca_file)
    if cert:
        _identify(context, "client_cert and client_key", cert, key)
    return context


def _identify(context: ssl.SSLContext, setting: str, cert: Path, key: Path | None) -> None:
    with _loading(setting, cert):
        context.load_cert_chain(cert, key, password="")  # None would prompt for one


@contextmanager
def _loading(setting: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ConfigError(
            f"{setting} ({path}) cannot be used: {error.strerror}. Give readable PEM files, with "
            "a key that belongs to its certificate and has no passphrase."
        ) from None
