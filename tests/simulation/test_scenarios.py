from dataclasses import replace

import numpy as np
import pytest

from fedsitl import Basis, fit_target
from fedsitl.errors import ConfigError
from fedsitl.simulation import simulate
from fedsitl.simulation.kidney import TARGET, kidney_network
from fedsitl.simulation.paper import paper_network


def test_a_large_cohort_recovers_the_stated_truth_of_the_papers_scenario():
    network = paper_network(np.random.default_rng(0), cases=[], patients=20_000)
    result = fit_target(network.target.cohort, [], "target", 0, basis=Basis(size=12))
    assert network.target.event.mean() == pytest.approx(0.9)
    assert (
        max(network.error(result, term, tau) for term in ("x1", "x2") for tau in (0.2, 0.5)) < 0.25
    )


def test_a_large_cohort_recovers_the_stated_truth_of_the_kidney_scenario():
    network = kidney_network(np.random.default_rng(0), replace(TARGET, patients=20_000), [])
    result = fit_target(network.target.cohort, [], "target", 0, basis=Basis(size=8))
    limits = {"gfr": 0.002, "age": 0.001, "donor[living]": 0.03, "intercept": 0.1}
    for term, limit in limits.items():
        assert network.error(result, term, 0.3) < limit, term


def test_files_are_labelled_as_simulated_and_never_overwritten(network, sites):
    assert "Simulated" in sites["north"].read_text()
    with pytest.raises(ConfigError, match="exists already"):
        network.write(sites["north"].parent.parent)


def test_an_unknown_scenario_lists_the_known():
    with pytest.raises(ConfigError, match="Choose from: paper, no-twin"):
        simulate("liver")
