import numpy as np
import pandas as pd
import pytest

from fedsitl import Result, read_site, read_tables
from fedsitl.data.site import Site
from fedsitl.errors import DataError
from fedsitl_target.app import create_app
from tests.cli.command import fedsitl
from tests.data.clinic import (
    EXPECTED,
    GFR,
    PATIENTS,
    STUDY,
    dated,
    with_cell,
    write_csv,
    write_site,
)
from tests.data.tables.forms import FORMS
from tests.nodes import running


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    """A target reads its site file again at each upload, so one serves every form."""
    folder = tmp_path_factory.mktemp("node")
    write_csv(folder, PATIENTS[:50], GFR[:250])
    with running(create_app, write_site(folder)) as api:
        yield api, folder


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_clean_cohort_in_python_by_command_and_by_upload(name, tmp_path, node):
    keys = FORMS[name](tmp_path) or ()
    site = write_site(tmp_path, *keys)
    assert read_site(site).digest == EXPECTED.digest

    fedsitl("target", "fit", site, "--out", tmp_path / "result.json")
    assert Result.load(tmp_path / "result.json").provenance.cohort_digest == EXPECTED.digest

    api, folder = node
    write_site(folder, *keys)
    parts = {spec.file: part for part, spec in Site.load(site).tables.items()}  # each file once
    reply = api.put("/v1/cohort", files={p: (tmp_path / f).read_bytes() for f, p in parts.items()})
    assert reply.json().get("digest") == EXPECTED.digest, reply.text


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table,
        lambda table: table.set_index("id"),
        lambda table: table.set_index(["id", "time"]),
        lambda table: table.set_index("id", drop=False),
        lambda table: table.set_axis(np.zeros(len(table), int)),
        lambda table: table.sample(frac=1, random_state=0),
        lambda table: table.convert_dtypes(),
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        lambda table: table.astype("category"),
        lambda table: table.astype(object),
        lambda table: table.astype(str),
        lambda table: table.assign(time=pd.to_timedelta(table["time"], "D")),
    ],
)
def test_dataframes_give_the_clean_cohort_whatever_their_index_and_types(change, tmp_path):
    tables = {"patients": change(PATIENTS), "gfr": change(GFR)}
    before = tables["gfr"].copy()
    assert read_site(write_site(tmp_path), tables).digest == EXPECTED.digest
    assert tables["gfr"].equals(before)


def test_tables_can_be_described_without_a_site_file(tmp_path):
    patients, gfr = dated()
    gfr.rename(columns={"value": "egfr"}).to_parquet(tmp_path / "lab")
    cohort = read_tables(
        STUDY,
        {"table": patients.astype({"event": bool}), "start": "transplant"},
        {"gfr": {"table": tmp_path / "lab", "value": "egfr"}},
    )
    assert cohort.digest == EXPECTED.digest
    with pytest.raises(
        DataError, match='patients table: column "age" is not a number in position 7'
    ):
        read_tables(STUDY, with_cell(PATIENTS, "age", 7, "old"), {"gfr": GFR})


@pytest.mark.parametrize(("unit", "days"), [("Months", 30.4375), ("year", 365.25), ("weeks", 7)])
def test_durations_are_converted_to_the_studys_unit(tmp_path, unit, days):
    write_csv(tmp_path, *(table.assign(time=table["time"] / days) for table in (PATIENTS, GFR)))
    cohort = read_site(write_site(tmp_path, {"time_unit": unit}, {"time_unit": unit}))
    np.testing.assert_allclose(cohort.time, EXPECTED.time)
    np.testing.assert_allclose(
        cohort.predictors.curves["gfr"].times, EXPECTED.predictors.curves["gfr"].times
    )
