"""A node's settings: a flag, else a FEDSITL_* variable, else the site file's [node] table."""

from pathlib import Path
from typing import Self

from pydantic import Field, SecretStr, ValidationError
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from fedsitl.data.schema import describe
from fedsitl.data.site import Site
from fedsitl.errors import ConfigError


class NodeSettings(BaseSettings):
    """See docs/files.md. Relative paths count from the site file."""

    model_config = SettingsConfigDict(
        env_prefix="FEDSITL_", env_ignore_empty=True, frozen=True, allow_inf_nan=False
    )

    state_dir: Path
    database_url: SecretStr | None = None
    host: str = "127.0.0.1"
    port: int | None = Field(default=None, ge=0, le=65535)
    threads: int | None = Field(default=None, ge=1)
    poll_seconds: float = Field(default=60, gt=0)
    pull_timeout_seconds: float = Field(default=10, gt=0)
    pull_attempts: int = Field(default=3, ge=1, le=10)

    @classmethod
    def of(cls, site: Site, **flags: object) -> Self:
        try:
            settings = cls(**{"state_dir": f"{site.path.stem}-state", **site.spec.node})
        except ValidationError as error:
            raise ConfigError(
                f"[node] in {site.path}, or a FEDSITL_ variable: {describe(error, cls)}"
            ) from None
        given = {name: value for name, value in flags.items() if value is not None}
        state_dir = (site.path.parent / settings.state_dir).resolve()
        return settings.model_copy(update={"state_dir": state_dir, **given})

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return env_settings, init_settings
