"""The web application that both nodes start from, and serving it."""

import signal
import socket
import sys
from collections.abc import Callable
from pathlib import Path

import uvicorn
from fastapi import FastAPI, HTTPException
from sqlalchemy.exc import SQLAlchemyError
from starlette.types import Lifespan

from fedsitl import __version__
from fedsitl.data.site import Site
from fedsitl.errors import ConfigError
from fedsitl.node.access import Gate
from fedsitl.node.database import Database
from fedsitl.node.logs import configure_logging, log
from fedsitl.node.problems import MEDIA_TYPE, Problem, answer_with_problems
from fedsitl.node.settings import NodeSettings
from fedsitl.node.tokens import any_token


def base_app(title: str, database: Database, lifespan: Lifespan[FastAPI]) -> FastAPI:
    """An application with tokens, problem replies and health checks."""
    failure = {
        "description": "Refused",
        "content": {MEDIA_TYPE: {"schema": Problem.model_json_schema()}},
    }
    app = FastAPI(
        title=title,
        version=__version__,
        lifespan=lifespan,
        redoc_url=None,
        responses={"4XX": failure},
    )
    app.add_middleware(Gate, database=database)
    answer_with_problems(app)
    if not any_token(database):
        log.warning("Nobody has a token yet. Make one with `fedsitl token create`.")

    @app.get("/healthz", tags=["health"])
    async def alive() -> dict[str, str]:
        """The process is up."""
        return {"status": "ok"}

    @app.get("/readyz", tags=["health"])
    def ready() -> dict[str, str]:
        """The database answers."""
        try:
            any_token(database)
        except SQLAlchemyError:
            raise HTTPException(503, "The database does not answer. Check it.") from None
        return {"status": "ok"}

    return app


def serve(
    create_app: Callable[[Site, NodeSettings], FastAPI],
    site_path: Path,
    default_port: int,
    **flags: object,
) -> None:
    """Run until SIGINT or SIGTERM. Port 0 takes a free port; the log gives the address."""
    configure_logging()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    site = Site.load(site_path)
    settings = NodeSettings.of(site, **flags)
    port = default_port if settings.port is None else settings.port
    with _bind(settings.host, port) as listener:
        config = uvicorn.Config(
            create_app(site, settings), log_config=None, timeout_graceful_shutdown=5
        )
        listener.listen()
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        log.info("Listening on http://%s:%d", host, listener.getsockname()[1])
        uvicorn.Server(config).run([listener])


def _bind(host: str, port: int) -> socket.socket:
    """Bound before the first fit, so that a taken port is reported at once."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    # asyncio turns off Nagle's delay only on sockets that name their protocol.
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        raise ConfigError(
            f"Cannot listen on {host} port {port}: {error.strerror}. Choose another --port."
        ) from None
    return listener
