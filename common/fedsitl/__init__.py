"""Federated transfer learning for functional censored quantile regression.

Names load on first use, so that importing the package costs neither numba nor pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fedsitl.version import __version__ as __version__

if TYPE_CHECKING:
    from fedsitl import model as model
    from fedsitl.data.cohort import Cohort as Cohort
    from fedsitl.data.patients import Patients as Patients
    from fedsitl.data.reading import read_patients as read_patients
    from fedsitl.data.reading import read_site as read_site
    from fedsitl.data.reading import read_tables as read_tables
    from fedsitl.data.settings import Basis as Basis
    from fedsitl.data.settings import ReleasePolicy as ReleasePolicy
    from fedsitl.data.study import Study as Study
    from fedsitl.errors import FedsitlError as FedsitlError
    from fedsitl.errors import LevelWarning as LevelWarning
    from fedsitl.exchange.documents.release import Release as Release
    from fedsitl.exchange.queries.comparison import compare as compare
    from fedsitl.fitting.source import fit_source as fit_source
    from fedsitl.fitting.target import fit_target as fit_target
    from fedsitl.reporting.report import write_report as write_report
    from fedsitl.result import Result as Result

_HOMES = {
    "Basis": "data.settings",
    "Cohort": "data.cohort",
    "FedsitlError": "errors",
    "LevelWarning": "errors",
    "Patients": "data.patients",
    "Release": "exchange.documents.release",
    "ReleasePolicy": "data.settings",
    "Result": "result",
    "Study": "data.study",
    "compare": "exchange.queries.comparison",
    "fit_source": "fitting.source",
    "fit_target": "fitting.target",
    "read_patients": "data.reading",
    "read_site": "data.reading",
    "read_tables": "data.reading",
    "write_report": "reporting.report",
}
_PACKAGES = ("errors", "model", "simulation")

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"fedsitl.{name}")
    if name in _HOMES:
        return getattr(import_module(f"fedsitl.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'fedsitl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*_HOMES, *_PACKAGES, "__version__"]
