"""The ways in which a table can say who had a competing event."""

import numpy as np
import pandas as pd
import pytest

from fedsitl import Study, read_patients, read_tables
from fedsitl.errors import ConfigError, DataError

STUDY = Study(name="grafts", time_unit="days", landmark=10, competing="death")
START = pd.Timestamp("2010-01-01")
# Censored; failed; died; failed and died later; both on one day; died before the landmark.
DAYS = {
    "contact": [100, 250, 290, 900, 500, 5],
    "loss": [None, 200, None, 400, 500, None],
    "death": [None, None, 300, 900, 500, 5],
    "ended": [100, 200, 300, 400, 500, 5],
}
TABLE = pd.DataFrame(
    {
        name: START + pd.to_timedelta(pd.Series(days, dtype=float), "D")
        for name, days in DAYS.items()
    }
).assign(id=range(6), start=START, time=DAYS["ended"], event=[0, 1, 0, 1, 1, 0])
TABLE = TABLE.assign(status=[0, 1, 2, 1, 1, 2], dead=[0, 0, 1, 1, 1, 1])
CODES = {"event": "status", "event_values": [1], "competing_values": [2]}
DATES = {"start": "start", "time": "contact", "event_date": "loss", "competing_date": "death"}


def read(keys, study=STUDY, **cells):
    table = TABLE.copy()
    for column, (row, value) in cells.items():
        table.loc[row, column] = value
    return read_tables(study, {"table": table, **keys})


@pytest.mark.parametrize(
    "keys",
    [
        CODES,
        CODES | {"censored_values": [0]},
        {"competing": "dead"},
        {"competing": "status", "competing_values": [2]},
        DATES,
        DATES | CODES,
        DATES | {"competing": "dead"},
        {"start": "start", "time": "ended", "competing_date": "death"},
    ],
)
def test_each_form_gives_the_first_event_and_its_time(keys):
    cohort = read(keys)
    assert cohort.status.tolist() == [0, 1, 2, 1, 1]
    np.testing.assert_allclose(cohort.time, [90, 190, 290, 390, 490])
    assert cohort.flow.patients_left_out == {"death by the landmark": 1}
    assert not cohort.flow.warnings


@pytest.mark.parametrize(
    ("keys", "cells", "reason"),
    [
        ({}, {}, "nothing says who"),
        (DATES, {"death": (1, START + pd.Timedelta(days=150))}, "is before the event"),
        (DATES | CODES, {"death": (0, START + pd.Timedelta(days=150))}, "a patient without death"),
        (DATES | CODES, {"status": (1, 2)}, "a date for a patient without the event"),
        (CODES | {"censored_values": [0]}, {"status": (0, 3)}, "has an unknown code"),
        ({"competing": "dead"}, {"dead": (0, None)}, '"dead" has no value'),
        ({"competing": "status"}, {}, "Set competing_values"),
    ],
)
def test_a_contradiction_is_named(keys, cells, reason):
    with pytest.raises(DataError, match=reason):
        read(keys, **cells)


@pytest.mark.parametrize(
    ("keys", "study", "reason"),
    [
        (CODES, Study(name="plain"), "the study has none"),
        (CODES | {"censored_values": [0, "2.0"]}, STUDY, "the code 2 is in competing_values"),
        ({"competing_values": [2]}, STUDY, "needs event_values"),
        ({"competing_date": "death"}, STUDY, "needs start"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(keys, study, reason):
    with pytest.raises(ConfigError, match=reason):
        read(keys, study)


def test_a_center_may_have_no_competing_event_and_a_new_patient_needs_none():
    for values in ([], [2]):
        assert read({"event_values": [1], "competing_values": values}).competing_events == 0
    assert len(read_patients(STUDY, TABLE[["id"]])) == 6


def test_a_third_code_is_pointed_out_in_a_study_without_a_competing_event():
    plain, keys = Study(name="plain"), {"event": "status", "event_values": [1]}
    assert "competing_values" in read(keys, plain).flow.warnings[0]
    assert "competing_values" in read(keys | {"censored_values": [0, 2]}, plain).flow.notes[0]
    with pytest.raises(DataError, match="competing_values"):
        read({"event": "status"}, plain)
