"""The ways to ask for a cohort, or for new patients, from tables."""

import logging
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from fedsitl.data.arguments import check_type
from fedsitl.data.cohort import Cohort
from fedsitl.data.intake.assembly import take_in
from fedsitl.data.intake.loading import Given
from fedsitl.data.patients import Patients
from fedsitl.data.schema import validated
from fedsitl.data.site import Site, SiteFile
from fedsitl.data.study import PATIENTS, Study
from fedsitl.data.tables.formats import TableInput
from fedsitl.data.tables.typed import Frame
from fedsitl.errors import ConfigError

TableArgument = TableInput | Mapping[str, Any]


def read_site(path: str | Path, tables: Given | None = None) -> Cohort:
    """Read a center's cohort from the tables that its site file names.

    Args:
        path: the site file.
        tables: DataFrames, paths or binary files to read in place of those tables, keyed by
            "patients" and by each curve's name.

    Returns:
        The cohort. Its `flow` tells who was left out, and why. Warnings about the tables are in
        `flow.warnings`, and also go to the logger "fedsitl".

    Raises:
        ConfigError: the site file or its study file is wrong.
        DataError: the tables are wrong. The message names every problem, with its rows.
    """
    return _read_for_a_fit(Site.load(path), tables)


def read_tables(
    study: Study, patients: TableArgument, measurements: Mapping[str, TableArgument] | None = None
) -> Cohort:
    """Read a cohort from DataFrames, files or queries, without a site file.

    Args:
        study: what to model.
        patients: the table with a row for each patient: one of pandas, polars or Arrow, a path or a
            binary file. To describe it, give a dict with that under "table", beside any keys of a
            site file's [patients]. A dict with "database" and "query" needs no "table".
        measurements: a table for each curve, by its name, given in the same way with the keys of
            [measurements.<curve>].

    Returns:
        The cohort, as from `read_site`.

    Raises:
        ConfigError: a key is unknown, or a curve has no table.
        DataError: the tables are wrong. The message names every problem, with its rows.

    Example:
        >>> import fedsitl, pandas as pd
        >>> study = fedsitl.Study(name="s", landmark=1, curves=[{"name": "gfr", "domain": (0, 1)}])
        >>> people = pd.DataFrame({"id": ["a", "b"], "years": [4.2, 6.0], "event": [1, 0]})
        >>> labs = pd.DataFrame({"id": list("aabb"), "time": [0, 1] * 2, "value": [60, 41, 55, 57]})
        >>> fedsitl.read_tables(study, {"table": people, "time": "years"}, {"gfr": labs})
        <Cohort of study "s": 2 patients, 1 events>
    """
    return _read_for_a_fit(*site_for(study, patients, measurements))


def read_patients(
    study: Study,
    patients: TableArgument,
    measurements: Mapping[str, TableArgument] | None = None,
    *,
    allow_missing: bool = False,
) -> Patients:
    """Read new patients to predict for. They need no follow-up time and no event.

    Args:
        study: that of the result, such as `result.study`.
        patients: the table with a row for each patient, given as for `read_tables`.
        measurements: a table for each curve, by its name, given likewise.
        allow_missing: take an empty cell for a scalar, and a curve without a visit, even if its
            table has no rows at all. A prediction then averages over the values that the target's
            cohort makes likely.

    Returns:
        All the patients, in the order of their table.

    Raises:
        ConfigError: a key is unknown, or a curve has no table.
        DataError: the tables are wrong, or without `allow_missing` a patient lacks a value.
            Nobody is left out.
    """
    people = read_new_patients(*site_for(study, patients, measurements), allow_missing)
    _log(people.unused())
    return people


def read_new_patients(
    site: Site, given: Given | None = None, allow_missing: bool = False
) -> Patients:
    intake = take_in(site, given, outcomes=False, allow_missing=allow_missing)
    patients = intake.patients(allow_missing)
    _log(intake.findings.warnings)
    return patients


def read_cohort(site: Site, given: Given | None = None) -> Cohort:
    """Raises one error that names every problem."""
    intake = take_in(site, given)
    intake.findings.raise_any()
    cohort = intake.cohort()
    intake.findings.raise_any()
    assert cohort is not None
    return cohort.warned(cohort.inhuman_follow_up)


def site_for(
    study: Study, patients: TableArgument, measurements: Mapping[str, TableArgument] | None
) -> tuple[Site, Given]:
    """The site file that these arguments amount to, and its tables."""
    check_type(study, Study, "Give the study first, and then the tables.")
    measurements = {} if measurements is None else measurements
    check_type(measurements, Mapping, 'Give a table for each curve, as in {"gfr": table}.')
    given: dict[str, TableInput] = {}
    labels: dict[int, str] = {}  # a table that is given twice is read once, under its first name

    def described(name: str, argument: TableArgument) -> dict[str, Any]:
        keys = dict[str, Any](argument if isinstance(argument, Mapping) else {"table": argument})
        if isinstance(joined := keys.get("joined"), Mapping):
            keys["joined"] = {title: described(title, table) for title, table in joined.items()}
        if "database" in keys and "table" not in keys:
            return keys
        table: Any = keys.pop("table", None)
        given[name] = table
        if isinstance(table, str | Path):
            return keys | {"file": str(table)}
        if isinstance(table, Frame) or hasattr(table, "seek"):
            return keys | {"file": labels.setdefault(id(table), f"the {name} table")}
        raise ConfigError(
            f'Give "{name}" as a path or a table of pandas, polars or Arrow, or one under the '
            'key "table". A lazy table must be collected first.'
        )

    content = {
        "name": "tables",
        "patients": described(PATIENTS, patients),
        "measurements": {name: described(name, table) for name, table in measurements.items()},
    }
    return Site(Path("The arguments"), validated(SiteFile, content, "The arguments"), study), given


def _read_for_a_fit(site: Site, given: Given | None) -> Cohort:
    """A fit is likely to follow, so a new install starts to compile its solver meanwhile."""
    cohort = read_cohort(site, given)
    _log(cohort.flow.warnings)
    from fedsitl.model.quantile.path import compile_ahead  # numba is slow to load

    compile_ahead()
    return cohort


def _log(warnings: Iterable[str]) -> None:
    for warning in warnings:
        logging.getLogger("fedsitl").warning("%s", warning)
