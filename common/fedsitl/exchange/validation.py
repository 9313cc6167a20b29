"""The part of a result that tells whether borrowing helped."""

from pydantic import Field

from fedsitl.data.schema import Schema


class Loss(Schema):
    """An estimator's cross-validated check loss. Lower is better."""

    method: str = Field(description="`adaptive_alone` is `adaptive` without any source")
    loss: float
    se: float
    excess: float = Field(description="Its loss less that of this result's method")
    excess_se: float


class Calibration(Schema):
    tau: float
    observed: float = Field(description="The share who failed by their held-out τ-quantile")
    se: float


class Validation(Schema):
    """From cross-validation on the target's patients, at the identified levels."""

    verdict: str
    folds: int
    patients: int = Field(description="Those in folds that every estimator could fit")
    losses: tuple[Loss, ...]
    calibration: tuple[Calibration, ...]
