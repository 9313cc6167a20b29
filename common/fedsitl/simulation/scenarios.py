"""The simulated networks that have a name."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fedsitl.errors import ConfigError
from fedsitl.simulation.kidney import kidney_network
from fedsitl.simulation.network import Network
from fedsitl.simulation.paper import CASES, paper_network

SCENARIOS: dict[str, Callable[[np.random.Generator], Network]] = {
    "kidney": kidney_network,
    "paper": paper_network,
    "no-twin": partial(paper_network, cases=[CASES[k] for k in (2, 3, 4, 2)]),
}


def simulate(scenario: str = "kidney", seed: int = 0) -> Network:
    """Draw one network of a scenario. The same seed gives the same network."""
    if scenario not in SCENARIOS:
        raise ConfigError(
            f'There is no scenario "{scenario}". Choose from: {", ".join(SCENARIOS)}.'
        )
    return SCENARIOS[scenario](np.random.default_rng(seed))
