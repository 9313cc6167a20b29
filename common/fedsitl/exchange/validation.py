"""The part of a result that tells whether borrowing helped."""

from pydantic import Field

from fedsitl.data.schema import Schema
from fedsitl.exchange.document import since_format_2


class Loss(Schema):
    """An estimator's cross-validated check loss, and its scores at the `horizon`."""

    method: str = Field(description="`adaptive_alone` is `adaptive` without any source")
    loss: float
    se: float
    excess: float = Field(description="Its loss less that of this result's method")
    excess_se: float
    concordance: float | None = since_format_2("Uno's C: 0.5 is chance, and higher is better")
    brier: float | None = since_format_2("The Brier score: lower is better")


class Calibration(Schema):
    tau: float
    observed: float = Field(description="The share who failed by their held-out τ-quantile")
    se: float


class Validation(Schema):
    """From cross-validation on the target's patients, at the identified levels."""

    verdict: str
    folds: int
    patients: int = Field(description="Those in folds that could be fitted")
    losses: tuple[Loss, ...]
    calibration: tuple[Calibration, ...]
    horizon: float | None = since_format_2("Of concordance and brier: a time after the landmark")
