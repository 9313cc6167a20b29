"""The adaptive estimate's covariance."""

from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag

from fedsitl.model.adaptive.blend import Pass
from fedsitl.model.adaptive.debias import Debiased
from fedsitl.model.adaptive.frame import Frame
from fedsitl.model.adaptive.modes import Modes
from fedsitl.model.adaptive.recentring import Recentring
from fedsitl.model.arrays import Floats
from fedsitl.model.path import carried_on
from fedsitl.model.resampling import Resampling, drawn_paths
from fedsitl.model.spread import Spread


def mode_moves(path: Debiased, modes: Modes, plan: Resampling) -> Floats:
    """How each resample moves the correction's modes from their mean: draws × modes × own."""

    def summarise(paths: Floats) -> Floats:
        return modes.summary @ carried_on(paths, path.correction[0])

    draws = np.concatenate([*drawn_paths(path.problem, plan, modes.core, summarise)])
    return (draws - draws.mean(axis=0)) * np.sqrt(len(draws) / (len(draws) - 1))


def spread_of(
    frame: Frame, modes: Modes, last: Pass, recentring: Recentring, levels: int, plan: Resampling
) -> Spread:
    """The blend's covariance, with the target's part of it replaced by what resampling shows.

    The blend's own holds the sources' noise, the bases' error and the choice among candidates, but
    takes the target's noise to be the same in every direction.
    """
    loss, within = last.loss, last.blend.within
    gains = within @ (loss.design.T @ loss.own) / last.noise[:, None, None] ** 2
    unit = gains @ np.linalg.inv(np.linalg.qr(loss.own, mode="r"))
    assumed = last.noise[:, None, None] ** 2 * unit @ unit.transpose(0, 2, 1)
    moves = np.einsum("jfp,djp->djf", gains, mode_moves(last.path, modes, plan))
    moves = moves.reshape(len(moves), -1)
    joint = block_diag(*(within + last.blend.between - assumed)) + moves.T @ moves / len(moves)
    by_mode = joint.reshape(modes.count, frame.layout.width, modes.count, -1)
    shift, shapes = recentring.path.span, modes.shapes[:levels]
    parts, mixing = [shift @ shift.T], [recentring.added_variance[:levels]]
    for j, k in combinations_with_replacement(range(modes.count), 2):
        parts.append(by_mode[j, :, k] + by_mode[k, :, j] * (j != k))
        mixing.append(shapes[:, j] * shapes[:, k])
    covariance = frame.uncentre @ np.array(parts) @ frame.uncentre.T
    return Spread(frame.layout, covariance, np.full(levels, plan.draws), np.array(mixing).T)
