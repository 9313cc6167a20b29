"""From a site's tables to its cohort."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fedsitl.data.coding import level_indices, read_events
from fedsitl.data.cohort import Cohort
from fedsitl.data.patients import Records, Visits
from fedsitl.data.site import Site
from fedsitl.data.study import PATIENTS, Curve, Scalar
from fedsitl.data.table import Column, read_columns
from fedsitl.errors import DataError
from fedsitl.model.arrays import Flags, Floats

Uploads = Mapping[str, BinaryIO]


def read_site(path: str | Path) -> Cohort:
    """Read the tables that a site file names. Whoever is left out is counted in `flow`."""
    return read_cohort(Site.load(path))


def read_cohort(site: Site, uploads: Uploads | None = None) -> Cohort:
    """`uploads`, keyed like `site.tables`, take the place of the files on disk."""
    spec, study = site.spec.patients, site.study
    local = {scalar.name: spec.columns.get(scalar.name, scalar.name) for scalar in study.scalars}
    table = _read(site, PATIENTS, [spec.id, spec.time, spec.event, *local.values()], uploads)
    ids = _patient_ids(table[spec.id])
    time = table[spec.time].numbers() / site.units_per_study_unit(spec)
    table[spec.time].refuse(
        time <= 0, "is zero or negative", "Correct the follow-up time, or remove those patients."
    )
    event = read_events(table[spec.event], spec.event_values)
    scalars = {scalar.name: _scalar(table[local[scalar.name]], scalar) for scalar in study.scalars}
    missing = {spec.time: np.isnan(time), spec.event: table[spec.event].missing()}
    missing |= {local[name]: np.isnan(values) for name, values in scalars.items()}
    excluded = _incomplete(table, missing, spec.exclude_incomplete)
    visits = {curve.name: _visits(site, curve, ids, time, uploads) for curve in study.curves}
    return Cohort.from_records(study, Records(ids, scalars, visits), time, event, excluded)


def _read(
    site: Site, table: str, names: Sequence[str], uploads: Uploads | None
) -> dict[str, Column]:
    spec = site.tables[table]
    if uploads is not None:
        return read_columns(uploads[table], spec.file, names, spec.encoding)
    try:
        with site.locate(spec).open("rb") as stream:
            return read_columns(stream, spec.file, names, spec.encoding)
    except OSError as error:
        raise DataError(
            f"{spec.file}: {error.strerror}. Check the path, which counts from the folder of "
            f"{site.path.name}."
        ) from None


def _patient_ids(column: Column) -> list[str]:
    column.refuse(column.cells == "", "is empty", "Give every patient an id.")
    texts, codes = column.distinct
    column.refuse(
        np.bincount(codes)[codes] > 1,
        "repeats a patient",
        "Keep one row for each patient.",
    )
    return texts


def _scalar(column: Column, scalar: Scalar) -> Floats:
    if scalar.levels is None:
        return column.numbers()
    texts, codes = column.distinct
    indices = level_indices(texts, scalar.levels)[codes]
    column.refuse(
        (indices < 0) & ~column.missing(),
        "has a category unknown to the study",
        f"Recode it as one of: {', '.join(scalar.levels)}.",
    )
    return np.where(indices < 0, np.nan, indices)


def _incomplete(
    table: Mapping[str, Column], missing: Mapping[str, Flags], allowed: bool
) -> dict[str, Flags]:
    if not allowed:
        for name, rows in missing.items():
            table[name].refuse(
                rows,
                "has no value",
                "Fill it in, or set exclude_incomplete = true under [patients] to leave such "
                "patients out.",
            )
    return {f'no value in "{name}"': rows for name, rows in missing.items()}


def _visits(
    site: Site, curve: Curve, ids: Sequence[str], follow_up: Floats, uploads: Uploads | None
) -> Visits:
    spec = site.spec.measurements[curve.name]
    table = _read(site, curve.name, [spec.id, spec.time, spec.value], uploads)
    rows, owner = {label: row for row, label in enumerate(ids)}, table[spec.id]
    texts, codes = owner.distinct
    patient = np.array([rows.get(text, -1) for text in texts])[codes]
    owner.refuse(
        patient < 0,
        f"names a patient who is not in {site.spec.patients.file}",
        "Write ids the same way in both files, or remove those rows.",
    )
    time = table[spec.time].numbers() / site.units_per_study_unit(spec)
    if site.study.landmark is not None and np.mean(time > 2 * follow_up[patient]) > 0.5:
        raise DataError(
            f'{spec.file}: most times in column "{spec.time}" lie far past the patient\'s own '
            f"follow-up, so the units differ. Set time_unit under [measurements.{curve.name}]."
        )
    visits = Visits(patient, time, table[spec.value].numbers())
    if curve.transform == "log":
        table[spec.value].refuse(
            visits.usable(curve) & (visits.value <= 0),
            "is zero or negative",
            "The study takes its logarithm: correct the value or leave the cell empty.",
        )
    return visits
