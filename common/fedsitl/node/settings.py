"""A node's settings: a flag, else a FEDSITL_* variable, else the site file's [node] table."""

import os
from pathlib import Path
from typing import Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import BaseModel, Field, SecretStr, ValidationError, field_validator, model_validator

from fedsitl.data.schema import describe
from fedsitl.data.site import Site, SiteFile
from fedsitl.errors import ConfigError
from fedsitl.node.addresses import AllowList, NodeUrl, is_loopback

Kind = Literal["source", "target"]
DEFAULT_PORTS: dict[Kind, int] = {"target": 8000, "source": 8001}

BODY_MIB = 16  # of any JSON that a node takes or fetches


class NodeSettings(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    """See docs/deploy.md. Relative paths count from the site file."""

    state_dir: Path
    database_url: SecretStr | None = None
    database_password_file: Path | None = None
    threads: int | None = Field(default=None, ge=1)
    log_format: Literal["json", "text"] = "json"

    host: str = "127.0.0.1"
    port: int | None = Field(default=None, ge=0, le=65535)
    source_port: int | None = Field(default=None, ge=0, le=65535)
    target_port: int | None = Field(default=None, ge=0, le=65535)
    public_url: NodeUrl | None = None
    root_path: str | None = Field(default=None, pattern=r"^(/[\w.~-]+)*/?$")
    trusted_proxies: tuple[str, ...] = ("127.0.0.1", "::1")
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_client_ca: Path | None = None
    serve_plain_http: bool = False

    ca_file: Path | None = None
    client_cert: Path | None = None
    client_key: Path | None = None
    call_plain_http: bool = False
    allowed_sources: tuple[str, ...] = ()
    require_signatures: bool = False
    poll_seconds: float = Field(default=60, gt=0)
    settle_seconds: float = Field(default=5, ge=0)
    requery_seconds: float | None = Field(default=None, ge=0)
    watch_files: bool = False
    pull_timeout_seconds: float = Field(default=10, gt=0)
    pull_attempts: int = Field(default=3, ge=1, le=10)

    requests_per_minute: int = Field(default=12_000, ge=1)
    refusals_per_minute: int = Field(default=120, ge=1)
    max_upload_mib: int = Field(default=512, ge=1)

    @classmethod
    def of(cls, site: Site | Path, **flags: object) -> Self:
        """From a site, or from the path of its file where the study is not needed."""
        path, spec = (
            (site, SiteFile.load(site)) if isinstance(site, Path) else (site.path, site.spec)
        )
        keys = {name.lower(): value for name, value in spec.node.items()}
        try:
            settings = cls(**{"state_dir": f"{path.stem}-state", **keys, **_variables()})
        except ValidationError as error:
            raise ConfigError(
                f"[node] in {path}, or a FEDSITL_ variable: {describe(error, cls)}"
            ) from None
        paths = {
            name: (path.parent / value).resolve()
            for name, value in settings
            if isinstance(value, Path)
        }
        given = {name: value for name, value in flags.items() if value is not None}
        if "port" in given:
            given |= {"source_port": given["port"], "target_port": given["port"]}
        return settings.model_copy(update=paths | given)

    def port_of(self, kind: Kind) -> int:
        ports = (self.source_port if kind == "source" else self.target_port, self.port)
        return next((port for port in ports if port is not None), DEFAULT_PORTS[kind])

    @property
    def prefix(self) -> str:
        """The path under which a proxy shows the node, without a closing slash."""
        return (self.root_path or urlsplit(self.public_url or "").path).rstrip("/")

    @property
    def is_local(self) -> bool:
        """Whether only this machine is meant to reach the node, as in a trial."""
        public_host = urlsplit(self.public_url or "").hostname
        return is_loopback(self.host) and is_loopback(public_host or self.host)

    def listening_url(self, kind: Kind) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'https' if self.tls_cert else 'http'}://{host}:{self.port_of(kind)}"

    @field_validator("trusted_proxies", "allowed_sources", mode="before")
    @classmethod
    def _split_at_commas(cls, value: Any) -> Any:
        return value.replace(",", " ").split() if isinstance(value, str) else value

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        AllowList.parse(self.allowed_sources)
        for name, needed in (
            ("tls_key", "tls_cert"),
            ("tls_client_ca", "tls_cert"),
            ("client_key", "client_cert"),
            ("database_password_file", "database_url"),
        ):
            if getattr(self, name) and not getattr(self, needed):
                raise ValueError(f"{name} has no effect without {needed}; set both")
        return self


def _variables() -> dict[str, str]:
    """The settings that a variable gives, whatever the case of its name."""
    environment = {name.lower(): value for name, value in os.environ.items()}
    given = {name: environment.get(f"fedsitl_{name}", "") for name in NodeSettings.model_fields}
    # Kubernetes sets FEDSITL_PORT=tcp://… for a service called fedsitl, and so on.
    return {
        name: value
        for name, value in given.items()
        if value and not (name.endswith("port") and "://" in value)
    }
