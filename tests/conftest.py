import gc
import os
import shutil
import subprocess
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fedsitl
from fedsitl.node import watching
from fedsitl.simulation.kidney import (
    SOURCES,
    TARGET,
    Hospital,
    gfr_effect,
    kidney_center,
    kidney_network,
)
from tests.nodes import FakeSource
from tests.postgres import new_database, server


def pytest_collection_finish():
    """Python would spend a tenth of the tests' time looking for garbage among the libraries."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """With FEDSITL_TEST_ALL set, everything that a test needs is meant to be there."""
    report = yield
    if report.skipped and os.environ.get("FEDSITL_TEST_ALL"):
        report.outcome, report.longrepr = "failed", f"may not skip: {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session", autouse=True)
def _no_node_settings():
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            ours = name.startswith("FEDSITL_") and not name.startswith("FEDSITL_TEST_")
            if ours or name.upper().endswith("_PROXY"):
                patch.delenv(name)
        # In this process an edit is over before a node reads. Nodes in others wait as usual.
        patch.setattr(watching, "_MOMENT_SECONDS", 0.01)
        yield


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("FEDSITL_TEST_DATA", "unset"))
    if not (folder / "renal").is_dir():
        pytest.skip("needs the data sets of docs/examples.md: set FEDSITL_TEST_DATA")
    return folder.resolve()


@pytest.fixture(scope="session")
def rscript():
    def run(code):
        done = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True)
        return done.stdout

    try:
        run("library(quantreg)")
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs R with quantreg")
    return run


@pytest.fixture(scope="session")
def _postgres_port():
    with server() as port:
        yield port


@pytest.fixture
def postgres(_postgres_port):
    """A function that gives the URL of a new, empty database on a real server."""
    with ExitStack() as stack:
        yield lambda: stack.enter_context(new_database(_postgres_port))


@pytest.fixture(params=["sqlite", "postgres"])
def each_database(request, monkeypatch):
    """Runs a test on both. Gives the settings for a node in another process."""
    if request.param == "sqlite":
        return {}
    url = request.getfixturevalue("postgres")()
    monkeypatch.setenv("FEDSITL_DATABASE_URL", url)
    return {"database_url": url}


@pytest.fixture(scope="session")
def network():
    """The kidney scenario with small sources: north, east and the target's twin, west."""
    sources = [replace(source, patients=300) for source in SOURCES]
    return kidney_network(np.random.default_rng(1), TARGET, sources)


@pytest.fixture(scope="session")
def cohort(network):
    return network.target.cohort


@pytest.fixture(scope="session")
def releases(network):
    return [fedsitl.fit_source(center.cohort, center.name, seed=1) for center in network.sources]


@pytest.fixture(scope="session")
def harmful():
    """A release whose effect of GFR is reversed, and twenty times as large."""
    hospital = Hospital("wrong", "", 400, lambda s: -20 * gfr_effect(s))
    return fedsitl.fit_source(kidney_center(np.random.default_rng(0), hospital).cohort, "wrong")


@pytest.fixture(scope="session")
def result(cohort, releases):
    return fedsitl.fit_target(cohort, releases, method="sitl", resamples=50, seed=1)


@pytest.fixture(scope="session")
def copy_sites(network, tmp_path_factory):
    """A function that gives each center's site file, in a fresh copy of its folder."""
    network.write(written := tmp_path_factory.mktemp("written"))
    for path in written.rglob("*"):
        os.utime(path, (1, 1))  # or a node would wait to see whether they are still being written

    def copied(parent=None):
        folder = shutil.copytree(written, (parent or tmp_path_factory.mktemp("shared")) / "sites")
        centers = (network.target, *network.sources)
        return {center.name: folder / center.name / "site.toml" for center in centers}

    return copied


@pytest.fixture
def sites(copy_sites, tmp_path):
    return copy_sites(tmp_path)


@pytest.fixture
def no_figures(monkeypatch):
    """For tests of a page's words. Figures come out empty, here and in a `WarmNode`."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    monkeypatch.setenv("FEDSITL_TEST_NO_FIGURES", "1")


@pytest.fixture
def serve():
    """Starts stand-ins for sources."""
    with ExitStack() as stack:
        yield lambda *given: stack.enter_context(closing(FakeSource(*given)))
