"""A small center with round numbers, whose tables can be written in any form without loss."""

import numpy as np
import pandas as pd
import tomli_w

from fedsitl import Cohort, Study

STUDY = Study(
    name="clinic",
    time_unit="years",
    landmark=2,
    taus={"step": 0.05, "max": 0.3},
    curves=[{"name": "gfr", "domain": (0, 2)}],
    scalars=[{"name": "age"}, {"name": "donor", "levels": ["décédé", "vivant"]}],
)
DAYS = np.array([0, 91, 365, 730, 900])
COUNT = 60

_rng = np.random.default_rng(6)
VALUES = _rng.normal(50, 12, (COUNT, len(DAYS))).round(1)
VALUES[3, 1] = 0.0
PATIENTS = pd.DataFrame(
    {
        "id": np.arange(1, COUNT + 1),
        "time": _rng.integers(500, 4000, COUNT),
        "event": _rng.choice(2, COUNT, p=[0.3, 0.7]),
        "age": _rng.uniform(20, 70, COUNT).round(1),
        "donor": _rng.choice(["décédé", "vivant"], COUNT),
    }
)
GFR = pd.DataFrame(
    {
        "id": PATIENTS["id"].repeat(len(DAYS)).array,
        "time": np.tile(DAYS, COUNT),
        "value": VALUES.ravel(),
    }
)
STARTS = pd.Timestamp("2001-01-01") + pd.to_timedelta(_rng.integers(0, 2000, COUNT), "D")

EXPECTED = Cohort.from_arrays(
    STUDY,
    time=PATIENTS["time"] / 365.25,
    event=PATIENTS["event"],
    curves={"gfr": (DAYS / 365.25, VALUES)},
    scalars=PATIENTS[["age", "donor"]],
)


def dated():
    """The two tables with dates in place of durations."""
    patients = PATIENTS.assign(
        transplant=STARTS, time=STARTS + pd.to_timedelta(PATIENTS["time"], "D").array
    )
    return patients, GFR.assign(
        time=STARTS.repeat(len(DAYS)) + pd.to_timedelta(GFR["time"], "D").array
    )


def write_site(folder, patients=(), gfr=(), top=()):
    """Keys with None are left out. Without other word, the tables are CSV files in days."""
    tables = [
        {k: v for k, v in ({"file": f"{name}.csv", "time_unit": "days"} | dict(keys)).items() if v}
        for name, keys in (("patients", patients), ("gfr", gfr))
    ]
    site = {
        "name": "clinic",
        **dict(top),
        "patients": tables[0],
        "measurements": {"gfr": tables[1]},
    }
    site["fit"] = {"method": "target", "resamples": 0}
    (folder / "study.toml").write_text(STUDY.to_toml(), encoding="utf-8")
    (folder / "site.toml").write_text(tomli_w.dumps(site), encoding="utf-8")
    return folder / "site.toml"


def write_csv(folder, patients=PATIENTS, gfr=GFR, **options):
    for name, table in (("patients", patients), ("gfr", gfr)):
        table.to_csv(folder / f"{name}.csv", index=False, **options)


def with_cell(table, column, position, value):
    """`position` 0 is row 2 of the file."""
    changed = table.astype({column: object})
    changed.loc[position, column] = value
    return changed
