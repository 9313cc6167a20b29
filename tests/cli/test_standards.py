"""`fedsitl init` on the tables of the OMOP Common Data Model and of CDISC's ADaM and SDTM."""

import numpy as np
import pandas as pd
import pytest

from fedsitl import Cohort, Study, read_site
from fedsitl.data.site import Site
from fedsitl.errors import DataError
from tests.cli.command import fedsitl
from tests.data.clinic import DAYS, GFR, PATIENTS, VALUES, dated
from tests.editing import replace_text

SEX = PATIENTS["donor"].map({"décédé": "male", "vivant": "female"})
STUDY = Study(
    name="s",
    time_unit="days",
    landmark=730,
    curves=[{"name": "creatinine", "domain": (0, 730)}],
    scalars=[{"name": "sex", "levels": ["female", "male"]}],
)
EXPECTED = Cohort.from_arrays(
    STUDY, PATIENTS["time"], PATIENTS["event"], {"creatinine": (DAYS, VALUES)}, {"sex": SEX}
)
LABS = pd.concat(
    [GFR.assign(test=0, value=GFR["value"] + 900), GFR.assign(test=1)], ignore_index=True
)


def omop(outcome_cohort):
    patients, gfr = dated()
    failed = patients[patients["event"] == 1]

    def cohort(number, rows, start):
        columns = {"subject_id": "id", "cohort_start_date": start, "cohort_end_date": "time"}
        return pd.DataFrame(
            {"cohort_definition_id": number} | {k: rows[v] for k, v in columns.items()}
        )

    tables = {
        "cohort": cohort(7, patients, "transplant"),
        "person": {"person_id": patients["id"], "gender_concept_id": 8507 + 25 * (SEX == "female")},
        "measurement": {
            "measurement_id": LABS.index,
            "person_id": LABS["id"],
            "measurement_concept_id": LABS["test"].map({0: 3019550, 1: 3016723}),
            "measurement_date": [*gfr["time"]] * 2,
            "operator_concept_id": 4172703,
            "value_as_number": LABS["value"],
        },
        "drug_exposure": {
            "person_id": GFR["id"],
            "drug_concept_id": 1,
            "days_supply": GFR["time"],
            "quantity": GFR["value"],
        },
    }
    if outcome_cohort:
        return tables | {"cohort": pd.concat([tables["cohort"], cohort(8, failed, "time")])}
    return tables | {"death": {"person_id": failed["id"], "death_date": failed["time"]}}


def adam():
    def subjects(table):
        return {"STUDYID": "S", "SUBJID": table["id"], "USUBJID": table["id"].map("S-{}".format)}

    reason = (1 - PATIENTS["event"]) * (1 + PATIENTS["id"] % 2)
    ends = pd.DataFrame(
        subjects(PATIENTS) | {"PARAMCD": "GRAFT", "AVAL": PATIENTS["time"], "CNSR": reason}
    )
    labs = pd.DataFrame(subjects(LABS)).assign(
        PARAMCD=LABS["test"].map({0: "CK", 1: "CREAT"}),
        PARAM=LABS["test"].map({0: "Creatine Kinase (U/L)", 1: "Creatinine (mg/dL)"}),
        ADY=LABS["time"],
        AVAL=LABS["value"],
        CHG=LABS["value"] - 50,
    )
    return {
        "adsl": subjects(PATIENTS) | {"SEX": SEX, "DTHFL": PATIENTS["event"]},
        "adtte": pd.concat([ends, ends.assign(PARAMCD="OS", CNSR=1)]).assign(EVNTDESC=reason),
        "adlb": pd.concat([labs, labs.assign(ADY=5, DTYPE="LOCF")]),
    }


@pytest.mark.parametrize(
    "tables", [omop(False), omop(True), adam()], ids=["death", "outcome", "adam"]
)
def test_init_drafts_a_site_file_that_gives_the_clean_cohort(tmp_path, tables):
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(tmp_path / f"{name}.csv", index=False)
    fedsitl("init", tmp_path, "--time-unit", "days", "--landmark", 730)
    study = Study.load(tmp_path / "study.toml")
    assert (len(study.curves), [scalar.name for scalar in study.scalars]) == (2, ["sex"])
    site = tmp_path / "site.toml"
    assert read_site(site).events == EXPECTED.events
    site.unlink()
    (tmp_path / "study.toml").write_text(STUDY.to_toml())
    fedsitl("init", tmp_path)
    assert read_site(site).digest == EXPECTED.digest


def test_init_never_guesses_which_test_a_curve_is(tmp_path):
    for name, table in omop(False).items():
        pd.DataFrame(table).replace(3016723, 42).to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY.to_toml())
    fedsitl("init", tmp_path)
    assert '"3019550", "42"' in fedsitl("check", tmp_path / "site.toml", fails=True).stderr


def drafted(folder, tables, study=STUDY, **options):
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(folder / f"{name}.csv", index=False, **options)
    if study:
        (folder / "study.toml").write_text(study.to_toml())
    fedsitl("init", folder)
    return folder / "site.toml"


def test_a_death_after_the_cohorts_end_is_censored_there(tmp_path):
    tables = omop(False)
    ends = tables["cohort"]["cohort_end_date"]
    dates = ends.where(PATIENTS["event"] == 1, ends + pd.Timedelta(days=200))
    site = drafted(tmp_path, tables | {"death": {"person_id": PATIENTS["id"], "death_date": dates}})
    assert read_site(site).digest == EXPECTED.digest
    replace_text(site, "late_events", "# late_events")
    assert read_site(site).digest == EXPECTED.digest
    assert f"before {(PATIENTS['event'] == 0).sum()} events" in fedsitl("check", site).stdout


def test_of_several_cohort_records_the_first_counts_and_the_first_outcome_after_it(tmp_path):
    tables = omop(True)
    cohort, dates = tables["cohort"], ["cohort_start_date", "cohort_end_date"]
    ends, outcomes = cohort["cohort_end_date"], cohort[cohort["cohort_definition_id"] == 8]
    again = cohort.assign(**dict.fromkeys(dates, ends + pd.Timedelta(days=30)))
    earlier = outcomes.assign(**dict.fromkeys(dates, pd.Timestamp("2000-06-05")))
    site = drafted(tmp_path, tables | {"cohort": pd.concat([again, cohort, earlier])})
    read = read_site(site)
    assert read.digest == EXPECTED.digest
    assert "is before the patient's start" in read.flow.warnings[0]
    replace_text(site, "\nfirst", "\n# first")
    with pytest.raises(DataError, match=r"repeats a patient.*`first`"):
        read_site(site)


def sdtm():
    """Half of the results were reported in mg/dL. The lowest is below the assay's limit."""
    standard = GFR["value"].clip(lower=25)
    is_low, factor = GFR["value"] < 25, np.where(GFR["id"] % 2, 88.4, 1)
    sign = np.where(is_low, "<", "")
    lb = {"STUDYID": "S", "DOMAIN": "LB", "USUBJID": GFR["id"].map("S-{}".format)}
    lb |= {"LBTESTCD": "CREAT", "LBTEST": "Creatinine", "LBDY": GFR["time"], "LBORNRHI": "<110"}
    lb |= {"LBORRES": sign + (standard / factor).round(2).astype(str)}
    lb |= {"LBORRESU": np.where(factor == 1, "umol/L", "mg/dL")}
    lb |= {"LBSTRESC": sign + standard.astype(str), "LBSTRESN": standard.mask(is_low)}
    tables = adam()
    return {"adsl": tables["adsl"], "adtte": tables["adtte"], "lb": lb | {"LBSTRESU": "umol/L"}}


def test_sdtm_has_its_standard_unit_and_its_limits_reach_the_rule(tmp_path):
    site = drafted(tmp_path, sdtm(), study=None)
    assert Study.load(tmp_path / "study.toml").curves[0].unit == "umol/L"
    site.unlink()
    curve = {"name": "creatinine", "domain": (0, 730), "unit": "umol/L"}
    study = Study(**dict(STUDY) | {"curves": [curve]})
    with pytest.raises(DataError, match=r'"LBSTRESC" has a limit.*beyond_limit'):
        read_site(drafted(tmp_path, {}, study))
    replace_text(
        site, "[measurements.creatinine]", '[measurements.creatinine]\nbeyond_limit = "half"'
    )
    halved = {"creatinine": (DAYS, np.where(VALUES < 25, 12.5, VALUES))}
    expected = Cohort.from_arrays(study, PATIENTS["time"], PATIENTS["event"], halved, {"sex": SEX})
    cohort = read_site(site)
    assert (cohort.digest, cohort.flow.warnings) == (expected.digest, ())


def test_a_limit_of_another_test_or_in_another_unit_fills_no_empty_value(tmp_path):
    tables = sdtm()
    lb = pd.DataFrame(tables["lb"]).drop(columns="LBSTRESC")
    lb["CRP"] = np.where(lb["LBSTRESN"].isna(), np.resize(["<5", "12"], len(lb)), "")
    cohort = read_site(drafted(tmp_path, tables | {"lb": lb}))
    assert (
        cohort.flow.measurements_unused["creatinine without a time or value"] == (VALUES < 25).sum()
    )
    assert '"LBORRES" has a limit, perhaps in another unit' in cohort.flow.warnings[0]


def test_adam_as_r_writes_it_gives_the_clean_cohort(tmp_path):
    assert read_site(drafted(tmp_path, adam(), na_rep="NA")).digest == EXPECTED.digest


@pytest.mark.parametrize(
    ("parameter", "unit"),
    [
        ("Time to 12-week confirmed progression", "days"),
        ("Time to 12-week confirmed progression (months)", "months"),
        ("Survival in years", "years"),
        ("Time to first weekly dose (3 months)", "days"),
    ],
)
def test_the_time_unit_is_only_one_that_the_parameter_states(tmp_path, parameter, unit):
    tables = adam()
    site = drafted(tmp_path, tables | {"adtte": tables["adtte"].assign(PARAM=parameter)})
    assert Site.load(site).spec.patients.time_unit == unit
