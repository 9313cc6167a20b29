"""Writing down what cross-validation found."""

import numpy as np

from fedsitl.exchange.validation import Calibration, Loss, Validation
from fedsitl.fitting.estimators import without_sources
from fedsitl.model.arrays import Floats
from fedsitl.model.validation import FOLDS, HeldOut


def summarise(held_out: HeldOut, method: str, borrowed: bool) -> Validation:
    by_patient = {name: held_out.loss(name) for name in held_out.quantiles}
    losses = {
        name: Loss(
            method=name,
            loss=loss.mean(),
            se=_standard_error(loss),
            excess=(loss - by_patient[method]).mean(),
            excess_se=_standard_error(loss - by_patient[method]),
            concordance=held_out.concordance(name),
            brier=held_out.brier(name),
        )
        for name, loss in by_patient.items()
    }
    alone = losses[without_sources(method)]
    calibration = zip(
        held_out.taus[: held_out.identified], *held_out.calibration(method), strict=True
    )
    return Validation(
        verdict=_verdict(alone) if borrowed else "Nothing was borrowed from a source.",
        folds=FOLDS,
        patients=int(held_out.scored.sum()),
        losses=tuple(losses.values()),
        calibration=tuple(Calibration(tau=t, observed=seen, se=se) for t, seen, se in calibration),
        horizon=held_out.horizon,
    )


def _verdict(alone: Loss) -> str:
    scale = max(alone.loss, 1e-12)
    gain, margin = alone.excess / scale, 1.96 * alone.excess_se / scale
    finding = "Borrowing helped" if gain > 0 else "Borrowing did harm"
    if abs(gain) <= margin:
        finding = "The target's patients cannot tell whether borrowing helped"
    direction = "lower" if gain > 0 else "higher"
    return (
        f"{finding}: the cross-validated loss is {abs(gain):.1%} {direction} "
        f"than without sources, give or take {margin:.1%}."
    )


def _standard_error(values: Floats) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))
