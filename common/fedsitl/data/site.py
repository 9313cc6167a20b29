"""The site file: where one center keeps its tables and what their columns are called."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import Field

from fedsitl.data.schema import CenterName, Schema, read_toml, validated
from fedsitl.data.settings import FitSettings, ReleasePolicy, chosen_bases
from fedsitl.data.study import PATIENTS, Study
from fedsitl.errors import ConfigError

DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}


class TableSpec(Schema):
    file: str
    id: str = "id"
    time: str = "time"
    time_unit: str | None = None
    encoding: str | None = None


class PatientsSpec(TableSpec):
    event: str = "event"
    event_values: tuple[bool | int | float | str, ...] | None = Field(default=None, min_length=1)
    columns: dict[str, str] = {}
    exclude_incomplete: bool = False


class MeasurementsSpec(TableSpec):
    value: str = "value"


class SiteFile(Schema):
    name: CenterName
    study: str = "study.toml"
    patients: PatientsSpec
    measurements: dict[str, MeasurementsSpec] = {}
    fit: FitSettings = FitSettings()
    release: ReleasePolicy = ReleasePolicy()
    node: dict[str, Any] = {}

    @classmethod
    def load(cls, path: Path) -> Self:
        return validated(cls, read_toml(path), path)


@dataclass(frozen=True)
class Site:
    """A site file, checked against its study. See docs/files.md."""

    path: Path
    spec: SiteFile
    study: Study

    @classmethod
    def load(cls, path: str | Path) -> Self:
        path = Path(path)
        spec = SiteFile.load(path)
        site = cls(path, spec, Study.load(path.parent / spec.study))
        site._check_against_study()
        return site

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def tables(self) -> dict[str, TableSpec]:
        """The table of patients, and one under each curve's name."""
        return {PATIENTS: self.spec.patients, **self.spec.measurements}

    def locate(self, table: TableSpec) -> Path:
        return self.path.parent / table.file

    def refuse_as_source(self, name: str) -> None:
        if name == self.name:
            raise ConfigError(
                f'"{name}" is this target itself, whose patients would count twice. '
                "Use other centers only as sources."
            )

    def units_per_study_unit(self, table: TableSpec) -> float:
        if table.time_unit in (None, self.study.time_unit):
            return 1.0
        if table.time_unit not in DAYS_IN or self.study.time_unit not in DAYS_IN:
            raise ConfigError(
                f'{self.path}: time_unit "{table.time_unit}" cannot be converted to the study\'s '
                f'"{self.study.time_unit}". Give both as one of: {", ".join(DAYS_IN)}.'
            )
        return DAYS_IN[self.study.time_unit] / DAYS_IN[table.time_unit]

    def _check_against_study(self) -> None:
        curves = {curve.name for curve in self.study.curves}
        scalars = {scalar.name for scalar in self.study.scalars}
        problems = [
            f'The study has the curve "{name}". Add a [measurements.{name}] table.'
            for name in sorted(curves - self.spec.measurements.keys())
        ]
        problems += [
            f"[measurements.{name}] is no curve of the study. Correct the name or remove it."
            for name in sorted(self.spec.measurements.keys() - curves)
        ]
        problems += [
            f'patients.columns names "{name}", which is no scalar of the study. '
            "Put the study's name on the left and this center's column on the right."
            for name in sorted(self.spec.patients.columns.keys() - scalars)
        ]
        if problems:
            raise ConfigError(f"{self.path}: {' '.join(problems)}")
        for choice in (self.spec.fit.basis, self.spec.fit.debias_basis, self.spec.release.basis):
            chosen_bases(self.study, choice)
