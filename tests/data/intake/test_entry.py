"""When follow-up begins and ends: intervals, delayed entry, day 0, and events past the end."""

import numpy as np
import pandas as pd
import pytest

from fedsitl import Cohort, Study, read_patients, read_site, read_tables
from fedsitl.data.site import Site
from fedsitl.errors import DataError
from tests.cli.command import fedsitl
from tests.data import clinic
from tests.data.clinic import with_cell

STUDY = Study(name="s", time_unit="years", landmark=1, curves=[{"name": "gfr", "domain": (0, 1)}])
BARE = STUDY.without(["gfr"])
ROWS = pd.DataFrame(
    [
        *[("a", 1, 4, 1, 39), ("a", 0, 0.5, 0, 50), ("a", 0.5, 1, 0, 44)],
        *[("b", 0, 0.6, 0, 61), ("b", 0.6, 7, 0, 63), ("c", 0, 3, 1, 70)],
    ],
    columns=["id", "tstart", "tstop", "event", "gfr"],
)
LATE = pd.DataFrame({"id": list("abc"), "entry_time": [0, 1, 2.5], "time": [4, 7, 3], "event": 1})


def from_intervals(rows, start="tstart", **keys):
    gfr = {"table": rows, "time": start, "value": "gfr"}
    return read_tables(STUDY, {"table": rows, "time": "tstop", **keys}, {"gfr": gfr})


def test_intervals_give_the_last_stop_its_status_and_a_value_at_each_start():
    gfr = [[0, 0.5, 1], [0, 0.6], [0]], [[50, 44, 39], [61, 63], [70]]
    expected = Cohort.from_arrays(STUDY, [4, 7, 3], [1, 0, 1], {"gfr": gfr}).digest
    assert from_intervals(ROWS).digest == expected
    renamed = ROWS.rename(columns={"tstart": "from"})
    assert from_intervals(renamed, "from", entry="from").digest == expected
    assert read_tables(BARE, {"table": ROWS, "time": "tstop"}).time.tolist() == [3, 6, 2]
    assert read_patients(BARE, {"table": ROWS, "entry": "tstart"}).ids == ("a", "b", "c")
    with pytest.raises(DataError, match=r"\(start, stop\] intervals, name the start as `entry`"):
        from_intervals(renamed, "from")
    with pytest.raises(DataError, match=r"holds no dates.*`entry`"):
        read_tables(BARE, {"table": ROWS, "start": "tstart", "time": "tstop"})


@pytest.mark.parametrize(
    ("column", "position", "value", "message"),
    [
        ("tstart", 0, 2, "previous .* interval stops in position 0"),
        ("tstart", 2, 0.2, "previous .* interval stops in position 2"),
        ("event", 3, 1, "event before the patient's last .* in position 3"),
        ("tstart", 5, 2, "delayed entry, after the landmark, in position 5"),
        ("tstart", 1, None, "has no start of an interval in position 1"),
        ("event", 0, None, "has no value"),
    ],
)
def test_intervals_that_mean_something_else_are_refused(column, position, value, message):
    with pytest.raises(DataError, match=message):
        from_intervals(with_cell(ROWS, column, position, value))


@pytest.mark.parametrize("title", ["entry_time", "Entry", "t0", "years_to_enrolment", "start"])
def test_delayed_entry_is_refused_until_it_is_named_and_then_counted(title):
    table = LATE.rename(columns={"entry_time": title})
    with pytest.raises(DataError, match=f'delayed entry.*position 2.*entry = "{title}"'):
        read_tables(BARE, table)
    cohort = read_tables(BARE, {"table": table, "entry": title})
    assert cohort.ids == ("a", "b")
    assert cohort.flow.patients_left_out == {"entered after the landmark": 1}
    assert len(read_tables(BARE, {"table": table, "entry": False})) == 3
    assert read_tables(BARE, table[:2]).flow.warnings == ()
    with pytest.raises(DataError, match="is when follow-up begins"):
        read_tables(BARE, {"table": table, "time": title})


def test_delayed_entry_is_found_in_dates_and_not_in_an_age_or_a_calendar_year():
    dates = {"tx": "2001-01-01", "time": "2009-01-01"}
    table = LATE.assign(entry_time=["2001-01-01", "2001-06-01", "2004-01-01"], **dates)
    with pytest.raises(DataError, match=r"delayed entry.*position 2"):
        read_tables(BARE, {"table": table, "start": "tx"})
    harmless = LATE.drop(columns="entry_time").assign(age_at_entry=2, entry_year=2005)
    assert len(read_tables(BARE, harmless)) == 3


def test_init_names_the_entry_and_drafts_neither_time_as_a_predictor(tmp_path):
    entry = np.where(clinic.PATIENTS["id"] % 10, 100, clinic.PATIENTS["time"] - 1)
    patients = clinic.PATIENTS.copy()
    patients.insert(1, "entry_time", entry)
    clinic.write_csv(tmp_path, patients)
    fedsitl("init", tmp_path, "--landmark", 400, "--time-unit", "days")
    site = Site.load(tmp_path / "site.toml")
    assert (site.spec.patients.entry, site.spec.patients.time) == ("entry_time", "time")
    assert [scalar.name for scalar in site.study.scalars] == ["age", "donor"]
    assert "6 left out: entered after the landmark" in fedsitl("check", site.path).stdout


@pytest.mark.parametrize("titles", [("tstart", "tstop"), ("start", "stop")])
def test_init_recognises_intervals(tmp_path, titles):
    rows = clinic.GFR.rename(columns={"time": "tstart", "value": "gfr"}).merge(clinic.PATIENTS)
    rows = rows[rows["tstart"] < rows["time"]]
    following = rows.groupby("id")["tstart"].shift(-1)
    rows = rows.assign(tstop=following.fillna(rows["time"]), event=rows["event"] * following.isna())
    rows = rows.drop(columns="time").rename(
        columns=dict(zip(("tstart", "tstop"), titles, strict=True))
    )
    rows.to_csv(tmp_path / "long.csv", index=False)
    fedsitl("init", tmp_path, "--landmark", 730.5, "--time-unit", "days")
    cohort, expected = read_site(tmp_path / "site.toml"), clinic.EXPECTED
    assert list(cohort.study.predictors) == ["age", "donor", "gfr"]
    assert cohort.time / 365.25 == pytest.approx(expected.time)
    assert cohort.event.tolist() == expected.event.tolist()
    values = (each.predictors.curves["gfr"].values.tolist() for each in (cohort, expected))
    assert next(values) == next(values)


def test_a_failure_on_day_0_is_left_out_like_one_on_day_1():
    table = pd.DataFrame({"id": list("abc"), "time": [0, 1 / 365, 5], "event": 1})
    dated = table.assign(tx="2001-01-01", time=["2001-01-01", "2001-01-02", "2006-01-01"])
    for cohort in (
        read_tables(BARE, table),
        read_tables(BARE, {"table": dated, "start": "tx", "event_date": "time"}),
        Cohort.from_arrays(BARE, table["time"], table["event"]),
    ):
        assert cohort.flow.patients_left_out == {"follow-up ended by the landmark": 2}
    with pytest.raises(DataError, match="zero or negative"):
        read_tables(Study(name="s"), table)


def test_an_event_past_the_end_of_follow_up_is_never_counted_in_silence():
    table = pd.DataFrame({"id": list("abc"), "time": [4, 5, 6], "died": [3, 8, None]})

    def read(**keys):
        cohort = read_tables(BARE, {"table": table, "event_time": "died", **keys})
        return cohort.time.tolist(), cohort.event.tolist(), len(cohort.flow.warnings)

    assert read() == ([2, 7, 5], [True, True, False], 1)
    assert read(late_events="count") == ([2, 7, 5], [True, True, False], 0)
    assert read(late_events="censor") == ([2, 4, 5], [True, False, False], 0)
