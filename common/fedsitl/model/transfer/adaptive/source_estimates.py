"""Releases as measurements of the target's parameters.

A release carries no covariance. A source is taken to have patients like the target's, and
information in proportion to its events. It measures only the functions that it fitted.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from fedsitl.model.arrays import Floats, Ints
from fedsitl.model.design.splines import projection
from fedsitl.model.transfer.adaptive.constants import Constants
from fedsitl.model.transfer.adaptive.likelihood import Baseline, WorkingLikelihood
from fedsitl.model.transfer.adaptive.parameters import BASELINE_PARAMETERS, Block, Design
from fedsitl.model.transfer.estimate import Source

# Fewer levels than this cannot show a baseline, so they give the effects alone.
LEAST_LEVELS = 4

# What a source reports of a block, whitened: as rows for its own parameters, and for the target's.
_Reading = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class Measurements:
    """What the sources say of one block: responses[k] = designs[k] θ + standard normal noise.

    Rows past a source's number of functions are zero.
    """

    designs: Floats  # sources × parameters × parameters
    responses: Floats  # sources × parameters

    @cached_property
    def functions(self) -> Ints:
        return self.designs.any(axis=2).sum(axis=1)


@dataclass(frozen=True, eq=False)
class SourceEstimate:
    """One source in the target's terms."""

    source: Source
    parameters: Floats
    events: float  # those that its grid is worth

    @classmethod
    def of(
        cls, source: Source, design: Design, anchor: float, taus: Floats, constants: Constants
    ) -> "SourceEstimate":
        """With the parameters whose coefficient process comes nearest to the source's grid."""
        taus = taus[: source.process.levels] if source.taus is None else source.taus
        grid = source.process.gamma @ block_diag(*_images(source, design).values()).T
        weights = taus * (1 - taus) / np.sum(taus * (1 - taus))  # a logistic quantile's precision
        baseline = _nearest_baseline(grid @ design.centre, taus, weights, anchor, constants)
        root = np.sqrt(weights)[:, None]
        rows = np.column_stack([np.ones(len(taus)), baseline(taus)])
        location, slope = np.linalg.lstsq(root * rows, root * grid)[0]
        if len(taus) < LEAST_LEVELS:
            location = weights @ grid
        events = float(source.events)
        if source.exact_path:  # it has learnt nothing from events past its last level
            events = constants.path_efficiency * min(events, source.patients * taus[-1])
        return cls(source, design.parameters(location, slope, baseline.parameters), events)


def measure(
    estimates: Sequence[SourceEstimate],
    design: Design,
    working: WorkingLikelihood,
    events: int,
    as_measured: Floats,
    constants: Constants,
) -> list[Measurements]:
    """For each block of the target, which has `events`.

    `as_measured` is `design.columns` from uncorrected curves. These stand for the curves of a
    source that did not correct its own, whose effects are flattened as they would be here.
    """
    count = len(estimates)
    found = {
        block: Measurements(
            np.zeros((count, block.size, block.size)), np.zeros((count, block.size))
        )
        for block in design.blocks
    }
    uncorrected = Counter(name for estimate in estimates for name in estimate.source.uncorrected)
    readings: dict[Hashable, dict[Block, _Reading]] = {}
    for k, estimate in enumerate(estimates):
        source, share = estimate.source, np.sqrt(estimate.events / events)
        if source.model not in readings:
            readings[source.model] = _readings(source, design, working, as_measured)
        for block, (theirs, ours) in readings[source.model].items():
            if source.process.levels < LEAST_LEVELS and not block.is_location_effect:
                continue
            rows, response = share * ours, share * theirs @ estimate.parameters[block.place]
            if block.term in source.uncorrected:
                # How flat depends on visits that the target cannot see, and does not average out.
                length = np.linalg.norm(response) + 1e-100
                doubt = constants.flattening * np.sqrt(uncorrected[block.term])
                kept = 1 / np.hypot(1, doubt * length)
                rows = rows - (1 - kept) * np.outer(response, response @ rows) / length**2
                response = kept * response
            found[block].designs[k, : len(rows)] = rows
            found[block].responses[k, : len(rows)] = response
    return list(found.values())


def _nearest_baseline(
    path: Floats, taus: Floats, weights: Floats, anchor: float, constants: Constants
) -> Baseline:
    """By Gauss–Newton. Bends are shrunk as far as the path is rough, so a smooth one is kept."""
    usual, root = np.array([0.0, *constants.bends]), np.sqrt(weights)
    baseline, path = Baseline(usual, anchor), root * (path - weights @ path)
    for _ in range(8):
        rows = baseline.derivatives(taus)
        rows = root[:, None] * (rows - weights @ rows)
        factor = np.clip(rows[:, 0] @ path / (rows[:, 0] @ rows[:, 0] + 1e-300), 1e-6, 1e6)
        left = path / factor - rows[:, 0]
        roughness = np.linalg.norm(left) / constants.bend_sizes[0] + 1e-6
        ridge = roughness * np.eye(BASELINE_PARAMETERS)[1:]
        wanted = np.append(left, ridge @ (usual - baseline.parameters))
        step = np.linalg.lstsq(np.vstack([rows, ridge]), wanted)[0].clip(-1, 1)
        baseline = Baseline(baseline.parameters + step + [np.log(factor), 0, 0], anchor)
        if abs(step).max() < 1e-3:
            break
    return baseline


def _images(source: Source, design: Design) -> dict[str, Floats]:
    """For each term, the map from the source's coefficients to those on the common basis."""
    own, common = dict(source.process.layout.blocks), dict(design.layout.blocks)
    return {
        term: projection(own[term], common[term]) if term in own else np.ones((1, 1))
        for term in source.process.layout.places
    }


def _readings(
    source: Source, design: Design, working: WorkingLikelihood, as_measured: Floats
) -> dict[Block, _Reading]:
    """What the source's model would measure if it were fitted to the target's patients."""
    images, spans = _images(source, design), source.process.layout.spans(source.shapes)
    columns, readings = design.columns.copy(), {}
    for term in source.uncorrected:
        place = design.layout.places[term]
        errors = (as_measured - design.columns)[:, place]
        columns[:, place] += errors - errors.mean(axis=0)
    roles = [("location", design.location_map), ("scale", design.scale_map)]
    for index, (role, to_coefficients) in enumerate(roles[: 1 + source.varying]):
        root = np.sqrt(working.weights[:, index, index])[:, None]
        bases, end = {}, 0
        for block in (block for block in design.blocks if block.role == role):
            place = slice(end, end := end + block.size)
            theirs, ours = (
                root * (c @ to_coefficients[:, place]) for c in (columns, design.columns)
            )
            fitted = theirs @ images[block.term] @ spans[block.term]
            basis, singular, _ = np.linalg.svd(fitted, full_matrices=False)
            if (basis := basis[:, singular > 1e-6 * singular.max(initial=0)]).size:
                bases[block], readings[block] = basis, (basis.T @ theirs, basis.T @ ours)
        for block, whiten in zip(bases, _whitenings(list(bases.values())), strict=True):
            readings[block] = whiten @ readings[block][0], whiten @ readings[block][1]
    baseline = design.blocks[-1]
    information = working.information[baseline.place, baseline.place]
    root = np.linalg.cholesky(information + 1e-9 * np.trace(information) * np.eye(baseline.size))
    return readings | {baseline: (root.T, root.T)}


def _whitenings(bases: list[Floats]) -> list[Floats]:
    """For each term's orthonormal columns, what offsets the noise that the other terms add."""
    if not bases:
        return []
    joint = np.hstack(bases)
    chance = min(2 * joint.shape[1] / len(joint), 1)  # few patients show correlation by chance
    covariance = np.linalg.inv((1 - chance) * joint.T @ joint + chance * np.eye(joint.shape[1]))
    ends = np.cumsum([0, *(basis.shape[1] for basis in bases)])
    parts = (covariance[a:b, a:b] for a, b in pairwise(ends))
    return [np.asarray(np.linalg.inv(np.linalg.cholesky(part)), np.float64) for part in parts]
