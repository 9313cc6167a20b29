"""`fedsitl init` on the tables of the OMOP Common Data Model and of CDISC's ADaM."""

import pandas as pd
import pytest

from fedsitl import Cohort, Study, read_site
from tests.cli.command import fedsitl
from tests.data.clinic import DAYS, GFR, PATIENTS, VALUES, dated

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
