"""Serving a node."""

import gc
import signal
import socket
import sys
from collections.abc import Callable
from pathlib import Path

import uvicorn
from fastapi import FastAPI

from fedsitl.data.site import Site
from fedsitl.errors import ConfigError
from fedsitl.node.addresses import is_loopback
from fedsitl.node.app.forwarding import BehindProxies
from fedsitl.node.logs import configure_logging, log
from fedsitl.node.peers.tls import server_context
from fedsitl.node.settings import Kind, NodeSettings


def serve(
    create_app: Callable[[Site, NodeSettings], FastAPI],
    site_path: Path,
    kind: Kind,
    **flags: object,
) -> None:
    """Run until SIGINT or SIGTERM. Port 0 takes a free port; the log gives the address."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    site = Site.load(site_path)
    settings = NodeSettings.of(site, **flags)
    configure_logging(settings.log_format)
    tls = server_context(settings)
    if not (tls or is_loopback(settings.host) or settings.serve_plain_http):
        raise ConfigError(
            f"Plain HTTP on {settings.host} would carry tokens in the clear. Set tls_cert and "
            "tls_key, or serve_plain_http = true (FEDSITL_SERVE_PLAIN_HTTP) behind a TLS proxy."
        )
    with _bind(settings.host, settings.port_of(kind), kind) as listener:
        settings = settings.model_copy(update={f"{kind}_port": listener.getsockname()[1]})
        config = uvicorn.Config(
            BehindProxies(create_app(site, settings), settings.trusted_proxies),
            log_config=None,
            access_log=False,
            server_header=False,
            ws="none",
            proxy_headers=False,
            timeout_graceful_shutdown=5,
        )
        config.load()
        config.ssl = tls
        gc.freeze()  # else each full collection walks all of numba and pandas while requests wait
        listener.listen()
        log.info("Listening on %s", settings.listening_url(kind))
        try:
            uvicorn.Server(config).run([listener])
        finally:
            log.info("Stopped")


def _bind(host: str, port: int, kind: Kind) -> socket.socket:
    """Bound before the first fit, so that a taken port is reported at once."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    # asyncio turns off Nagle's delay only on sockets that name their protocol.
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    # On Windows, SO_REUSEADDR would let a second node take a port that is in use.
    reuse = getattr(socket, "SO_EXCLUSIVEADDRUSE", socket.SO_REUSEADDR)
    listener.setsockopt(socket.SOL_SOCKET, reuse, 1)
    try:
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        raise ConfigError(
            f"Cannot listen on {host} port {port}: {error.strerror}. Choose another --port, "
            f"or set {kind}_port under [node]."
        ) from None
    return listener
