"""The simulation of Liu, Men, Wang, You and Cao: two curves, no intercept, four kinds of source."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from fedsitl.data.records import Visits
from fedsitl.data.study import Curve, Study
from fedsitl.model.arrays import Floats
from fedsitl.model.design.splines import SplineBasis
from fedsitl.simulation.network import Center, Network

STUDY = Study(
    name="simulated-paper",
    intercept=False,
    curves=(Curve(name="x1", domain=(0, 1)), Curve(name="x2", domain=(0, 1))),
)
GRID = np.arange(1, 101) / 100
NOISE = 0.2**0.5

_TERMS = np.arange(1, 21)


def first_effect(s: Floats) -> Floats:
    return 4 * ((-1.0) ** _TERMS / _TERMS**2) @ _cosines(s)


def second_effect(s: Floats) -> Floats:
    return 4 * (np.cos(3 * np.pi * s) + np.sin(3 * np.pi * s))


@dataclass(frozen=True)
class Case:
    """A center's coefficient functions at the median."""

    likeness: str
    first: Callable[[Floats], Floats] = first_effect
    second: Callable[[Floats], Floats] = second_effect
    unit: float = 1.0  # what the center multiplies its second curve by when it records it


CASES = {
    1: Case("the same effects as the target"),
    2: Case("second effect shifted", second=lambda s: second_effect(s) + 10 * np.exp(s)),
    3: Case("second effect tripled", second=lambda s: 3 * second_effect(s)),
    4: Case(
        "first effect tripled, second shifted",
        first=lambda s: 3 * first_effect(s),
        second=lambda s: second_effect(s) + 10 * np.exp(s),
    ),
}


MISLEADING = (
    Case(
        "unrelated waves", lambda s: 4 * np.sin(2 * np.pi * s), lambda s: 5 * np.sin(6 * np.pi * s)
    ),
    Case("unrelated trends", lambda s: 3 - 8 * s**2, lambda s: 12 * (s - 0.5)),
    Case("no effects", np.zeros_like, np.zeros_like),
    Case("effects out of phase", lambda s: first_effect(1 - s), lambda s: second_effect(s + 1 / 6)),
)
SLIGHTLY_OFF = (
    Case("effects 10% stronger", lambda s: 1.1 * first_effect(s), lambda s: 1.1 * second_effect(s)),
    Case(
        "effects tilted", lambda s: first_effect(s) + s - 0.4, lambda s: second_effect(s) + 0.6 * s
    ),
    Case("effects late", lambda s: first_effect(s - 0.04), lambda s: second_effect(s - 0.01)),
    Case(
        "effects with a ripple",
        lambda s: first_effect(s) + 0.5 * np.sin(2 * np.pi * s),
        lambda s: second_effect(s) + 0.5 * np.cos(2 * np.pi * s),
    ),
)
WRONG_UNIT = Case("second curve in another unit", unit=1 / 88.4)
REVERSED = Case("effects reversed", lambda s: -first_effect(s), lambda s: -second_effect(s))


def paper_network(
    rng: np.random.Generator,
    cases: Sequence[Case] = tuple(CASES.values()),
    patients: int = 100,
    censoring: float = 0.1,
    sizes: Sequence[int] = (500, 1000),
) -> Network:
    """A target of `patients`, and a source for each of `cases`, with `sizes` in rotation."""
    target = paper_center(rng, "target", CASES[1], patients, censoring)
    sources = tuple(
        paper_center(rng, f"source-{k + 1}", case, sizes[k % len(sizes)], censoring)
        for k, case in enumerate(cases)
    )
    return Network(target, sources, _truth)


def paper_center(
    rng: np.random.Generator, name: str, case: Case, patients: int, censoring: float
) -> Center:
    """Follow-up ends for everyone at once, when the share `censoring` has not had the event."""
    shapes = _cosines(GRID)
    shapes[0] = 1.0
    scores = rng.uniform(-(3**0.5), 3**0.5, (patients, len(_TERMS)))
    x1 = np.abs((scores * (-1.0) ** (_TERMS + 1) / _TERMS) @ shapes)
    x2 = rng.normal(0, 2, (patients, 20)) @ SplineBasis.uniform((0, 1), 20).evaluate(GRID).T
    noise = rng.normal(0, NOISE, (patients, 1))
    log_time = (x1 * (case.first(GRID) + noise) + x2 * case.second(GRID)).mean(axis=1)
    end = np.quantile(log_time, 1 - censoring)
    visits = {"x1": Visits.on_grid(GRID, x1), "x2": Visits.on_grid(GRID, x2 * case.unit)}
    time = np.exp(np.minimum(log_time, end))
    return Center(name, case.likeness, STUDY, time, log_time <= end, {}, visits)


def _cosines(s: Floats) -> Floats:
    return 2**0.5 * np.cos(np.pi * np.outer(_TERMS - 1, s))


def _truth(term: str, s: Floats, tau: float) -> Floats:
    return first_effect(s) + NOISE * ndtri(tau) if term == "x1" else second_effect(s)
