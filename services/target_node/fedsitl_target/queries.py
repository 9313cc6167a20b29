"""Coefficients and predictions of a stored result, in the API's terms."""

from typing import Any, Literal

import pandas as pd
from pydantic import BaseModel, Field

from fedsitl.data.patients import Patients
from fedsitl.data.schema import Schema
from fedsitl.errors import DataError
from fedsitl.exchange.levels import Status
from fedsitl.exchange.result import Result

_MOST_ROWS = 200_000


class CoefficientQuery(Schema):
    term: str | None = Field(default=None, description="By default, every term")
    tau: list[float] | None = Field(default=None, max_length=1000, description="By default, all")
    s: list[float] | None = Field(default=None, max_length=500, description="By default, 51 points")
    confidence: float = Field(default=0.95, gt=0, lt=1)
    simultaneous: bool = Field(default=False, description="Bands for whole curves at once")
    format: Literal["json", "csv"] | None = Field(default=None, description="Or send Accept")


class Interval(BaseModel):
    """The numbers are null at a level that is not identified, and the bounds without resamples."""

    tau: float
    status: Status
    estimate: float | None
    lower: float | None
    upper: float | None


class Coefficient(Interval):
    term: str
    s: float | None
    se: float | None


class Quantile(Interval):
    id: str


class CoefficientReply(BaseModel):
    version: int | None
    warnings: list[str]
    items: list[Coefficient]


class PredictionReply(BaseModel):
    version: int | None
    time_unit: str | None = Field(description="Times count from the landmark")
    warnings: list[str]
    unlike_cohort: dict[str, list[str]] = Field(description="By id: in what a patient stands out")
    items: list[Quantile]


class Measurements(Schema):
    time: list[float]
    value: list[float]


class NewPatient(Schema):
    id: str | int | None = Field(default=None, description="By default, the place in the list")
    curves: dict[str, Measurements] = {}
    scalars: dict[str, float | str | bool] = {}


class PredictionRequest(Schema):
    patients: list[NewPatient] = Field(min_length=1, max_length=20_000)
    taus: list[float] | None = Field(default=None, max_length=1000, description="By default, all")
    confidence: float = Field(default=0.95, gt=0, lt=1)


def coefficient_table(result: Result, query: CoefficientQuery) -> tuple[pd.DataFrame, list[str]]:
    answers = result.answers
    taus = answers.reach.requested(query.tau)
    if answers.rows(query.term or None, taus, query.s) > _MOST_ROWS:
        raise DataError(f"That is over {_MOST_ROWS} rows. Ask for one term, or fewer tau or s.")
    table = answers.coefficients(
        query.term or None, taus, query.s, query.confidence, query.simultaneous
    )
    return table, answers.reach.cautions(taus)


def coefficients(result: Result, query: CoefficientQuery) -> CoefficientReply:
    table, warnings = coefficient_table(result, query)
    items = _records(result.answers.with_statuses(table))
    return CoefficientReply(version=result.version, warnings=warnings, items=items)


def predict(result: Result, request: PredictionRequest) -> PredictionReply:
    answers = result.answers
    taus = answers.reach.requested(request.taus)
    if len(taus) * len(request.patients) > _MOST_ROWS:
        raise DataError(f"That is over {_MOST_ROWS} quantiles. Ask for fewer patients or levels.")
    patients = _patients(result, request.patients)
    table = answers.predictions(patients, taus, request.confidence)
    unlike = result.unlike_cohort(patients)
    warnings = patients.cautions()
    for curve in result.study.curves:
        start, end = curve.domain
        times = (time for person in request.patients for time in person.curves[curve.name].time)
        if outside := sum(not start <= time <= end for time in times):
            warnings.append(
                f"{outside} {curve.name} measurements lie outside {start:g} to {end:g}, "
                "and are unused."
            )
    warnings += answers.prediction_cautions(table)
    if unlike:
        warnings.append(f"{len(unlike)} of the patients are unlike the cohort; see unlike_cohort.")
    return PredictionReply(
        version=result.version,
        time_unit=result.study.time_unit,
        warnings=warnings,
        unlike_cohort=unlike,
        items=_records(table),
    )


def _patients(result: Result, people: list[NewPatient]) -> Patients:
    curves = sorted(curve.name for curve in result.study.curves)
    scalars = sorted(scalar.name for scalar in result.study.scalars)
    for index, person in enumerate(people):
        if (sorted(person.curves), sorted(person.scalars)) != (curves, scalars):
            raise DataError(
                f"The patient at index {index} does not match the study. "
                f"Give exactly the curves {curves} and the scalars {scalars}."
            )
    return Patients.from_predictors(
        result.study,
        curves={
            name: ([p.curves[name].time for p in people], [p.curves[name].value for p in people])
            for name in curves
        },
        scalars={name: [person.scalars[name] for person in people] for name in scalars},
        ids=[index if person.id is None else person.id for index, person in enumerate(people)],
    )


def _records(table: pd.DataFrame) -> list[Any]:
    """A row each, with None for NaN."""
    columns = {str(name): column.tolist() for name, column in table.items()}
    return [
        {name: cell if cell == cell else None for name, cell in zip(columns, row, strict=True)}
        for row in zip(*columns.values(), strict=True)
    ]
