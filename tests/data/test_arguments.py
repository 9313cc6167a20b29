"""What analysts pass from Python: labelled objects, timedeltas, and other libraries' tables."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from fedsitl import Cohort, FedsitlError, Patients, Study, fit_source, fit_target, read_tables
from fedsitl.errors import DataError
from fedsitl.model.arrays import floats
from tests.data import clinic

STUDY = Study(
    name="s",
    time_unit="years",
    landmarks=[1, 2],
    curves=[{"name": "gfr", "domain": (-1, 0)}],
    scalars=[{"name": "wait", "unit": "months"}],
)
IDS = ["p2", "p10", "p1"]  # which a pivot sorts
PEOPLE = pd.DataFrame({"id": IDS, "time": [4, 5, 6], "event": [1, 0, 1], "wait": [12, 24, 6]})
LABS = pd.DataFrame({"id": np.repeat(IDS, 2), "time": [0, 1] * 3, "value": [1.0, 2, 3, 4, 5, 6]})
WIDE = LABS.pivot(index="id", columns="time", values="value")
MATRIX, NAMED = WIDE.loc[IDS].to_numpy(), PEOPLE.set_index("id")
YEAR = pd.Timedelta(days=365.25)


def cohort(people=PEOPLE, values=MATRIX, times=(0, 1), study=STUDY, **changes):
    arguments = {"time": people["time"], "event": people["event"], "scalars": people[["wait"]]}
    return Cohort.from_arrays(study, curves={"gfr": (times, values)}, **arguments | changes)


EXPECTED = cohort().digest


@pytest.mark.parametrize(
    "arguments",
    [
        {"people": NAMED, "values": WIDE},
        {"people": NAMED, "values": WIDE, "ids": IDS},
        {"values": WIDE},
        {"values": WIDE, "ids": PEOPLE["id"]},
        {"values": WIDE.set_axis(pd.Index([0, 1, 2], name="id")), "ids": pd.Series([2, 1, 0])},
        {"people": NAMED, "values": LABS.groupby("id")["value"].agg(list), "times": [[0, 1]] * 3},
        {"people": NAMED, "ids": sorted(IDS)},
        {"people": NAMED.rename_axis(None), "ids": sorted(IDS)},
        {"event": PEOPLE["event"].sort_values()},
        {"scalars": {"wait": PEOPLE["wait"].sort_values()}},
        {"ids": PEOPLE["id"].sort_values()},
        {"times": [LABS["time"][:2]] * 3, "values": [LABS["value"][1::-1]] * 3},
    ],
)
def test_labels_that_disagree_are_refused_without_naming_a_patient(arguments):
    with pytest.raises(DataError, match=r"index of .* differs.*\.loc\[ids\]") as caught:
        cohort(**arguments)
    assert "p1" not in str(caught.value)


def test_labels_that_agree_or_only_number_the_rows_are_taken():
    shuffled = PEOPLE.set_axis([7, 2, 5])
    for made in (
        cohort(NAMED, WIDE.loc[IDS]),
        cohort(NAMED, WIDE.loc[IDS], ids=NAMED.index),
        cohort(PEOPLE, WIDE.loc[IDS], ids=PEOPLE["id"]),
        cohort(shuffled, WIDE.loc[IDS], ids=IDS),
        cohort(PEOPLE, ids=[2, 0, 1], times=pd.Series([0, 1], index=["first", "second"])),
    ):
        assert made.digest == EXPECTED
    with pytest.raises(DataError, match="columns in another order"):
        cohort(NAMED, WIDE.loc[IDS, [1, 0]])


def test_new_patients_and_their_times_of_prediction_follow_the_same_rules():
    with pytest.raises(DataError, match='index of "gfr" differs'):
        Patients.from_predictors(STUDY, curves={"gfr": ([0, 1], WIDE)}, scalars=NAMED[["wait"]])
    patients, at = cohort(ids=IDS), pd.Series([1, 1.5, 2], index=IDS)
    assert patients.histories(at * YEAR).at.tolist() == [1, 1.5, 2]
    assert patients.histories(YEAR).at.tolist() == [1, 1, 1]
    with pytest.raises(DataError, match="index of at differs"):
        patients.histories(at.sort_index())


@pytest.mark.parametrize(
    "form",
    [
        lambda spans: spans,
        list,
        lambda spans: spans.to_numpy().astype("m8[s]"),
        lambda spans: spans.astype("duration[ms][pyarrow]"),
        lambda spans: pl.Series(spans.to_numpy()),
    ],
)
def test_timedeltas_are_converted_to_the_studys_units(form):
    time, wait = form(PEOPLE["time"] * YEAR), form(PEOPLE["wait"] * YEAR / 12)
    grid = form(pd.Series([0, 1]) * YEAR)
    assert cohort(time=time, scalars={"wait": wait}, times=grid).digest == EXPECTED
    assert cohort(times=[grid] * 3, values=MATRIX.tolist()).digest == EXPECTED


def test_a_table_of_timedeltas_gives_a_predictor_in_the_studys_unit():
    for kind in ("m8[us]", object, "duration[ms][pyarrow]"):
        people = PEOPLE.assign(wait=(PEOPLE["wait"] * YEAR / 12).astype(kind))
        waits = read_tables(STUDY, people, {"gfr": LABS}).predictors.columns(("wait",))
        assert waits.ravel() == pytest.approx([12, 24, 6])


def test_dates_and_timedeltas_without_a_unit_are_refused():
    spans = PEOPLE["time"] * YEAR
    with pytest.raises(DataError, match=r"timedeltas.*no unit"):
        cohort(time=spans, study=STUDY.model_copy(update={"time_unit": None}))
    with pytest.raises(DataError, match="dates or durations"):
        cohort(scalars={"wait": pd.Timestamp("2001") + spans})
    with pytest.raises(DataError, match="dates or durations"):
        floats(spans, "times", (None,))


def test_every_kind_of_missing_value_is_a_missed_visit():
    missed = np.where(MATRIX == 3, np.nan, MATRIX)
    nullable = pd.DataFrame(missed).astype("Float64")
    for values in (nullable, nullable.to_numpy().tolist(), np.ma.masked_equal(MATRIX, 3)):
        assert cohort(values=values).digest == cohort(values=missed).digest != EXPECTED


@pytest.mark.parametrize("table", [pa.table, pl.from_pandas])
def test_tables_of_arrow_and_polars_are_read(table):
    patients, gfr = clinic.dated()
    people = {"table": table(patients.astype({"donor": "category"})), "start": "transplant"}
    assert read_tables(clinic.STUDY, people, {"gfr": table(gfr)}).digest == clinic.EXPECTED.digest
    people = table(PEOPLE)
    made = cohort(
        time=people["time"],
        event=people["event"],
        scalars=people.select(["wait"]),
        ids=people["id"],
    )
    assert (made.digest, made.ids) == (EXPECTED, tuple(IDS))


def test_a_table_in_the_wrong_place_is_explained():
    for call in (lambda: fit_target(PEOPLE), lambda: fit_source(PEOPLE, "north")):
        with pytest.raises(DataError, match=r"not DataFrame.*read_tables"):
            call()
    with pytest.raises(DataError, match="a table for each curve"):
        read_tables(STUDY, PEOPLE, LABS)
    with pytest.raises(DataError, match="Give the study first"):
        read_tables(PEOPLE, LABS)
    with pytest.raises(DataError, match=r"curves are \['gfr'\]"):
        Cohort.from_arrays(STUDY, PEOPLE["time"], PEOPLE["event"], WIDE)
    with pytest.raises(FedsitlError, match="collected first"):
        read_tables(STUDY, pl.from_pandas(PEOPLE).lazy(), {"gfr": LABS})
