import sqlite3
from contextlib import closing

import numpy as np
import pytest

import fedsitl
from fedsitl.data.reading import read_cohort
from fedsitl.data.site import Site
from fedsitl.errors import ConfigError, DataError
from fedsitl_target.analysis.cohorts import dump_cohort, load_cohort
from tests.data import clinic
from tests.editing import append_text, edit_table, replace_text, set_cell


@pytest.fixture
def site(sites):
    return sites["target"]


def test_files_give_the_cohort_that_was_written(site, cohort):
    read = fedsitl.read_site(site)
    assert (read.digest, read.ids) == (cohort.digest, cohort.ids)


def test_a_snapshot_restores_the_cohort(cohort):
    restored = load_cohort(dump_cohort(cohort))
    assert (restored.digest, restored.flow) == (cohort.digest, cohort.flow)


def test_the_order_of_rows_changes_nothing(site, cohort):
    for name in ("patients.csv", "gfr.csv"):
        edit_table(site.with_name(name), lambda table: table.sample(frac=1, random_state=0))
    assert fedsitl.read_site(site).digest == cohort.digest


def test_local_columns_codes_and_units_are_translated(site, cohort):
    def localise(table):
        table["time"] = table["time"].astype(float) * 365.25
        table["event"] = table["event"].map({"0": "1", "1": "2"})
        return table.rename(columns={"donor": "origin"})

    edit_table(site.with_name("patients.csv"), localise)
    settings = 'time_unit = "days"\ncolumns = { donor = "origin" }'
    replace_text(site, "[patients]", f"[patients]\n{settings}")
    with pytest.raises(DataError, match=r'"event" holds 1 and 2.*Set event_values'):
        fedsitl.read_site(site)
    replace_text(site, "[patients]", "[patients]\nevent_values = [2]")
    read = fedsitl.read_site(site)
    np.testing.assert_allclose(read.time, cohort.time)
    np.testing.assert_array_equal(read.event, cohort.event)
    np.testing.assert_array_equal(read.predictors.fixed, cohort.predictors.fixed)


def test_everyone_left_out_is_counted_once(site):
    patients, gfr = site.with_name("patients.csv"), site.with_name("gfr.csv")
    set_cell(patients, "time", 2, "5")
    set_cell(patients, "age", 4, "NA")
    edit_table(gfr, lambda table: table[~table["id"].isin(["1", "2"])])
    append_text(gfr, "2,5.5,40\n4,1,")
    replace_text(site, "[patients]", "[patients]\nexclude_incomplete = true")
    assert fedsitl.read_site(site).flow.lines() == [
        "150 patients read",
        '1 left out: no value in "age"',
        "1 left out: follow-up ended by the landmark",
        "1 left out: no gfr measurement from 0 to 5",
        "147 patients analysed",
        "1 measurements unused: gfr without a time or value",
        "1 measurements unused: gfr outside 0 to 5",
    ]


def test_values_after_the_landmark_are_never_used(site, cohort):
    append_text(site.with_name("gfr.csv"), "1,5.01,999")
    assert fedsitl.read_site(site).digest == cohort.digest


@pytest.mark.parametrize(
    ("file", "column", "text", "message"),
    [
        ("patients.csv", "time", "-7.25", '"time" is zero or negative in row 4'),
        ("patients.csv", "time", "soon", '"time" is not a number in row 4'),
        ("patients.csv", "age", "inf", '"age" is not a number in row 4'),
        ("gfr.csv", "value", "3.4e38", '"value" is not a number in row 4'),
        ("patients.csv", "age", "NULL", '"age" has no value in row 4.*exclude_incomplete'),
        ("patients.csv", "event", "lost-2019", "unclear which is the event"),
        ("patients.csv", "donor", "cousin", "unknown to the study in row 4"),
        ("patients.csv", "id", "149", "repeats a patient in rows 4, 150"),
        ("gfr.csv", "id", "007", "not in patients.csv in row 4"),
        ("gfr.csv", "value", ">60", "a limit in place of a number in row 4.*beyond_limit"),
        ("gfr.csv", "value", "41,5", '"value" is not a number in row 4'),
    ],
)
def test_a_bad_cell_is_named_and_its_value_kept_private(site, file, column, text, message):
    set_cell(site.with_name(file), column, 4, text)
    with pytest.raises(DataError, match=f"{file}.*{message}") as caught:
        fedsitl.read_site(site)
    assert text in str(caught.value)
    assert text not in caught.value.public


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,2", "header has 3 columns"),
        ("1,2,41,5", "header has 3 columns"),
        ('1,2,"4', "quotation"),
    ],
)
def test_a_broken_row_is_refused(site, line, message):
    append_text(site.with_name("gfr.csv"), line)
    with pytest.raises(DataError, match=message):
        fedsitl.read_site(site)


def test_measurement_times_in_another_unit_are_noticed(site):
    edit_table(site.with_name("gfr.csv"), lambda t: t.assign(time=t["time"].astype(float) * 365.25))
    with pytest.raises(DataError, match=r"Set time_unit under \[measurements.gfr\]"):
        fedsitl.read_site(site)


@pytest.mark.parametrize(
    ("old", "new", "error", "message"),
    [
        ("gfr.csv", "none.csv", DataError, "none.csv: No such file"),
        ('value = "value"', 'value = "egfr"', DataError, 'no column "egfr"'),
        ("measurements.gfr", "measurements.egfr", ConfigError, r"Add a \[measurements.gfr\]"),
        ("[patients]", '[patients]\ntime_unit = "moons"', ConfigError, "cannot be converted"),
        ("[patients]", "[patients]\nevent_values = [2]", DataError, "no row has an event"),
        ("[patients]", "[fit]\nbasis.x.size = 4\n[patients]", ConfigError, "no curve of the study"),
    ],
)
def test_a_wrong_site_file_is_explained(site, old, new, error, message):
    replace_text(site, old, new)
    with pytest.raises(error, match=message):
        fedsitl.read_site(site)


@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "xlsx", "query"])
def test_a_table_without_rows_means_no_visits_only_if_missing_values_are_allowed(form, tmp_path):
    empty, path = clinic.GFR[:0], tmp_path / f"gfr.{form}"
    if form == "query":
        with closing(sqlite3.connect(path)) as connection:
            empty.to_sql("gfr", connection, index=False)
        table = {"database": f"sqlite:///{path}", "query": "select * from gfr"}
    elif form == "frame":
        table = empty
    else:
        getattr(empty, "to_excel" if form == "xlsx" else f"to_{form}")(table := path, index=False)
    arguments = clinic.STUDY, clinic.PATIENTS, {"gfr": table}
    patients = fedsitl.read_patients(*arguments, allow_missing=True)
    assert patients.predictors.curves["gfr"].visits.tolist() == [0] * clinic.COUNT
    with pytest.raises(DataError, match="no rows"):
        fedsitl.read_patients(*arguments)


@pytest.mark.parametrize(
    ("patients", "gfr", "message"),
    [
        (clinic.PATIENTS, clinic.GFR[:0].drop(columns="value"), 'no column "value"'),
        (clinic.PATIENTS[:0], clinic.GFR[:0], "patients table has no rows"),
    ],
)
def test_allowing_missing_values_still_needs_the_titles_and_a_patient(patients, gfr, message):
    with pytest.raises(DataError, match=message):
        fedsitl.read_patients(clinic.STUDY, patients, {"gfr": gfr}, allow_missing=True)


def test_matrices_of_times_and_values_give_the_cohort_of_their_rows():
    times = clinic.DAYS / 365.25 + np.random.default_rng(0).uniform(0, 0.1, clinic.VALUES.shape)
    values = np.ma.masked_greater(clinic.VALUES, 65)
    outcomes = clinic.STUDY, clinic.PATIENTS["time"] / 365.25, clinic.PATIENTS["event"]
    whole, by_row = (
        fedsitl.Cohort.from_arrays(*outcomes, {"gfr": gfr}, clinic.PATIENTS[["age", "donor"]])
        for gfr in ((times, values), (list(times), list(values)))
    )
    assert (whole.digest, whole.flow) == (by_row.digest, by_row.flow)


def test_the_solver_is_compiled_ahead_for_an_analyst_but_not_for_a_node(site, monkeypatch):
    calls = []
    monkeypatch.setattr("fedsitl.model.quantile.path.compile_ahead", lambda: calls.append(None))
    read_cohort(Site.load(site))
    with pytest.raises(DataError):
        fedsitl.read_tables(clinic.STUDY, clinic.PATIENTS[:0], {"gfr": clinic.GFR})
    assert not calls
    fedsitl.read_site(site)
    fedsitl.read_tables(clinic.STUDY, clinic.PATIENTS, {"gfr": clinic.GFR.assign(time=1)})
    assert len(calls) == 2
