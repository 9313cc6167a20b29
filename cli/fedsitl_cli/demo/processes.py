"""A node as a child process on a loopback port."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Self, TypeVar

import httpx
from pydantic import SecretStr

from fedsitl.data.site import Site
from fedsitl.errors import FedsitlError
from fedsitl.node.settings import Kind, NodeSettings
from fedsitl.node.storage.database import Database
from fedsitl.node.tokens import GrantedRole, TokenRequest, create_token

Found = TypeVar("Found")

_PATIENCE_SECONDS = 300
_NODE_VARIABLES = {
    f"FEDSITL_{name.upper()}" for name in NodeSettings.model_fields.keys() - {"threads"}
}


class NodeProcess:
    """Runs `fedsitl <kind> serve` with its state beside the site file, whatever FEDSITL_* says."""

    def __init__(
        self,
        kind: Kind,
        site: Path,
        port: int | None = 0,
        settings: Mapping[str, str] | None = None,
        log: Path | None = None,
    ) -> None:
        self.site = Site.load(site)
        self.log = log or site.with_name(f"{kind}.log")
        self._settings = settings or {}
        self._state_dir = site.resolve().with_name(f"{site.stem}-state")
        environment = {
            name: value
            for name, value in os.environ.items()
            if not name.upper().endswith("_PROXY") and name.upper() not in _NODE_VARIABLES
        }
        environment |= {f"FEDSITL_{k.upper()}": v for k, v in self._settings.items()}
        self.log.write_bytes(b"")
        arguments = [kind, "serve", str(site), *([] if port is None else [f"--port={port}"])]
        self.process = self._launch(arguments, environment)

    def _launch(self, arguments: list[str], environment: dict[str, str]) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-m", "fedsitl_cli", *arguments]
        with self.log.open("wb") as output:
            return subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.stop()

    @property
    def url(self) -> str:
        """Waits until the node listens."""
        return self.wait_for(lambda: re.search(r'Listening on ([^\s"]+)["\n]', self.output()))[1]

    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def token(self, role: GrantedRole, name: str) -> str:
        url = self._settings.get("database_url")
        settings = NodeSettings.model_construct(
            state_dir=self._state_dir, database_url=SecretStr(url) if url else None
        )
        with closing(Database(settings)) as database:
            return create_token(database, TokenRequest(name=name, role=role)).token

    def client(self, token: str) -> httpx.Client:
        headers = {"Authorization": f"Bearer {token}"}
        return httpx.Client(base_url=self.url, headers=headers, timeout=60, trust_env=False)

    def wait_for(self, look: Callable[[], Found | None]) -> Found:
        """Call `look` until it finds something, as long as the node lives."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            if found := look():
                return found
            time.sleep(0.05)
        raise FedsitlError(
            f"The node of {self.site.name} stopped or got stuck. {self.log} ends:\n"
            f"{self.output()[-1500:]}"
        )

    def stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(15)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
