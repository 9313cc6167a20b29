"""The part of a result that turns a new patient's visits into curves."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from fedsitl.data.schema import Schema
from fedsitl.exchange.document import Matrix, Vector
from fedsitl.model.curves import CurveModel, Variances


class MixedModel(Schema):
    """One curve's linear mixed model at the target. Times are shares of the curve's domain."""

    knots: Vector = Field(description="Of the mean, which is a broken line")
    mean: Vector = Field(description="At the knots, where every scalar term is zero")
    shifts: dict[str, float] = Field(description="What a unit of each scalar term adds to the mean")
    line: Matrix = Field(description="The covariance of a patient's own mid-domain level and slope")
    process: float = Field(gt=0, description="The variance of the Ornstein–Uhlenbeck process")
    range: float = Field(gt=0, description="Its correlation is exp(−distance / range)")
    noise: float = Field(ge=0, description="The variance of measurement error")

    @classmethod
    def describing(cls, model: CurveModel) -> Self:
        shifts, variances = dict(model.shifts), vars(model.variances)
        return cls(knots=model.knots, mean=model.mean, shifts=shifts, **variances)

    @model_validator(mode="after")
    def _is_a_model(self) -> Self:
        if self.knots.shape != self.mean.shape or (np.diff(self.knots) <= 0).any():
            raise ValueError("its knots must increase, with one mean for each")
        if self.line.shape != (2, 2) or np.linalg.eigvalsh(self.line)[0] <= 0:
            raise ValueError("its line must be a 2 × 2 covariance matrix")
        return self

    @property
    def model(self) -> CurveModel:
        variances = Variances(self.line, self.process, self.range, self.noise)
        return CurveModel(self.knots, self.mean, self.shifts, variances)
