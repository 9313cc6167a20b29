import shutil

import pandas as pd
import pytest

from fedsitl import Result, Study, read_site
from fedsitl.data.site import Site
from tests.cli.command import ROOT, fedsitl
from tests.data.clinic import EXPECTED, GFR, PATIENTS, STUDY, with_cell, write_csv, write_site
from tests.data.tables.forms import FORMS
from tests.editing import append_text, replace_text


def test_check_names_all_problems_and_then_tells_of_the_other_patients(tmp_path):
    patients = with_cell(with_cell(PATIENTS, "time", 0, -1), "donor", 1, "cousin")
    write_csv(tmp_path, patients, with_cell(GFR, "value", 30, ">60"))
    append_text(site := write_site(tmp_path), "[node]\nprot = 1")
    done = fedsitl("check", site, fails=True)
    for problem in ("zero or negative in row 2", '"cousin"', '">60"', 'Did you mean "port"'):
        assert problem in done.stderr
    assert "2 left out: a problem that is named above" in done.stdout


def test_check_shows_the_flow_visits_censoring_and_levels(tmp_path):
    write_csv(tmp_path)
    printed = fedsitl("check", write_site(tmp_path)).stdout
    reached = PATIENTS[PATIENTS["time"] > 730.5]
    for line in (
        "300 rows read from gfr.csv",
        f"{60 - len(reached)} left out: follow-up ended by the landmark",
        "60 measurements unused: gfr outside 0 to 2",
        "gfr visits per patient: median 4, from 4 to 4",
        f"{reached['event'].sum()} events, {(reached['event'] == 0).sum()} censored",
        "Levels up to 0.3 are likely to be identified",
    ):
        assert line in printed


def test_check_names_a_wild_value_and_ends_by_pointing_to_the_warning(tmp_path):
    write_csv(tmp_path)
    site = write_site(tmp_path)
    assert fedsitl("check", site).stdout.endswith("No problem was found.\n")
    analysed = PATIENTS["time"].idxmax()
    write_csv(tmp_path, with_cell(PATIENTS, "age", analysed, 650))
    printed = " ".join(fedsitl("check", site).stdout.split())
    assert f'"age" has a value far from all others in row {analysed + 2}.' in printed
    assert printed.endswith("Warnings to look into, above: 1.")


def test_misspelt_keys_in_both_files_are_told_together(tmp_path):
    replace_text(site := write_site(tmp_path), "time_unit", "timeunit")
    replace_text(tmp_path / "study.toml", "landmark", "landmrk")
    refused = fedsitl("check", site, fails=True).stderr
    assert ('"time_unit"?' in refused, '"landmark"?' in refused) == (True, True)


@pytest.mark.parametrize(
    "name",
    [
        *("decimal_commas", "titles_above", "spss_where_1_is_yes_and_2_is_no"),
        *("two_sheets_of_one_workbook", "a_column_a_visit", "one_table_that_repeats_each_patient"),
        *("xlsx_with_dates", "a_date_of_failure_and_one_of_last_contact"),
        *("a_duration_until_the_event_and_one_until_last_contact", "named_visits"),
    ],
)
def test_init_drafts_files_that_pass_the_check(tmp_path, name):
    FORMS[name](tmp_path)
    if "repeats" in name:
        (tmp_path / "gfr.csv").unlink()
    fedsitl("init", tmp_path, "--landmark", 2 if "date" in name else 730.5)
    study = Study.load(tmp_path / "study.toml")
    assert (len(study.curves), [scalar.name for scalar in study.scalars]) == (1, ["age", "donor"])
    cohort = read_site(tmp_path / "site.toml")
    assert (len(cohort), cohort.events) == (len(EXPECTED), EXPECTED.events)
    assert "No problem" in fedsitl("check", tmp_path / "site.toml").stdout


def test_init_follows_an_agreed_study_guesses_no_status_and_replaces_nothing(tmp_path):
    titles = {"time": "fu_days", "event": "status", "age": "Age", "donor": "donor_t"}
    patients = PATIENTS.assign(event=PATIENTS["event"] + 1).rename(columns=titles)
    write_csv(tmp_path, patients, GFR.rename(columns={"time": "day"}).assign(test="eGFR"))
    (tmp_path / "study.toml").write_text(agreed := STUDY.to_toml(), encoding="utf-8")
    fedsitl("init", site := tmp_path / "site.toml")
    assert "Set event_values" in fedsitl("check", site, fails=True).stderr
    replace_text(site, "[patients]", "[patients]\nevent_values = [2]")
    assert read_site(site).digest == EXPECTED.digest
    assert "exists already" in fedsitl("init", site, fails=True).stderr
    assert (tmp_path / "study.toml").read_text(encoding="utf-8") == agreed


def test_init_says_what_it_passes_over_and_finds_a_numeric_code_of_tests(tmp_path):
    tests = [GFR.assign(x=17), GFR.assign(x=18, value=GFR["value"] + 900)]
    write_csv(tmp_path, gfr=pd.concat(tests))
    (tmp_path / "parts.parquet").mkdir()
    (tmp_path / "Observation.ndjson").write_text('{"resourceType": "Observation"}\n' * 2)
    printed = fedsitl("init", tmp_path).stdout
    assert ("parts.parquet is a folder" in printed, "is FHIR NDJSON" in printed) == (True, True)
    tables = Site.load(tmp_path / "site.toml").spec.measurements
    assert [spec.where for spec in tables.values()] == [{"x": "17"}, {"x": "18"}]


def test_init_makes_a_curve_of_each_test_in_a_lab_table(tmp_path):
    tests = [GFR.assign(test="eGFR"), GFR.assign(test="Albumin", value=GFR["value"][::-1].array)]
    write_csv(tmp_path, gfr=pd.concat(tests))
    fedsitl("init", tmp_path)
    tables = Site.load(tmp_path / "site.toml").spec.measurements
    assert {name: spec.where for name, spec in tables.items()} == {
        "egfr": {"test": "eGFR"},
        "albumin": {"test": "Albumin"},
    }


@pytest.mark.parametrize(
    ("name", "patients", "events"),
    [("renal", 355, 74), ("prothro", 278, 147), ("sofa", 359, 130), ("divat", 6648, 1226)],
)
def test_the_public_data_run_as_they_are(real_data, tmp_path, name, patients, events):
    for path in (*(real_data / name).glob("*.csv"), *(ROOT / "examples" / name).glob("*.toml")):
        shutil.copyfile(path, tmp_path / path.name)
    site, out = tmp_path / "site.toml", tmp_path / "result.json"
    assert "No problem" in fedsitl("check", site).stdout
    fedsitl("target", "fit", site, "--resamples", 20, "--out", out)
    assert (Result.load(out).patients, Result.load(out).events) == (patients, events)


def test_init_takes_the_event_codes_from_who_has_a_time_of_death(tmp_path):
    dead, time = PATIENTS["event"] == 1, PATIENTS["time"].astype(object)
    patients = PATIENTS.drop(columns=["time", "event"]).assign(
        vital_status=dead.map({True: "Dead", False: "Alive"}),
        last_contact_days_to=time.mask(dead, "[Not Available]"),
        death_days_to=time.where(dead, "[Not Applicable]"),
    )
    write_csv(tmp_path, patients, GFR.rename(columns={"time": "day"}))
    (tmp_path / "study.toml").write_text(STUDY.to_toml(), encoding="utf-8")
    fedsitl("init", tmp_path)
    assert read_site(tmp_path / "site.toml").digest == EXPECTED.digest
