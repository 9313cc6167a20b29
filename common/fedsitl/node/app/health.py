"""Asking the node on this machine whether it is ready, as a container's health check does."""

import socket
import ssl

import httpx

from fedsitl.errors import FedsitlError
from fedsitl.node.settings import Kind, NodeSettings

_SECONDS = 5
_WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def check_health(settings: NodeSettings, kind: Kind) -> None:
    """The certificate is not checked: it names the node's public host, and no secret is sent."""
    local = settings.model_copy(update={"host": _WILDCARDS.get(settings.host, settings.host)})
    url = local.listening_url(kind)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    try:
        if settings.tls_client_ca:  # no request gets in without a certificate; a handshake does
            address = (local.host, local.port_of(kind))
            with socket.create_connection(address, _SECONDS) as raw, context.wrap_socket(raw):
                return
        reply = httpx.get(f"{url}/readyz", verify=context, trust_env=False, timeout=_SECONDS)
    except (OSError, httpx.HTTPError):
        raise FedsitlError(f"No node answers at {url}. Look at its log.") from None
    if reply.status_code != 200:
        raise FedsitlError(f"The node at {url} is not ready. Check its database.")
