"""Quantiles and risks for the patients in a request, of whom nothing is stored or logged."""

from typing import Any

import pandas as pd
from fastapi import APIRouter
from pydantic import BaseModel, Field

from fedsitl.data.patients import Patients
from fedsitl.data.schema import Schema
from fedsitl.errors import DataError
from fedsitl.exchange.queries.risks import Risks, RiskStatus
from fedsitl.node.web.access import allow
from fedsitl.node.web.parameters import ResultName
from fedsitl.result import Result
from fedsitl_target.api.results import MOST_ROWS, Interval, records
from fedsitl_target.node import Node

router = APIRouter(prefix="/v1/results", tags=["results"], dependencies=[allow("analyst")])


class Measurements(Schema):
    time: list[float]
    value: list[float]


class NewPatient(Schema):
    id: str | int | None = Field(default=None, description="By default, the place in the list")
    curves: dict[str, Measurements] = {}
    scalars: dict[str, float | str | bool] = {}


class PatientsRequest(Schema):
    patients: list[NewPatient] = Field(min_length=1, max_length=20_000)
    confidence: float = Field(default=0.95, gt=0, lt=1)


class PredictionRequest(PatientsRequest):
    taus: list[float] | None = Field(default=None, max_length=1000, description="By default, all")


class RiskRequest(PatientsRequest):
    times: list[float] = Field(max_length=1000, description="After the landmark")


class Quantile(Interval):
    id: str


class Risk(BaseModel):
    """With the status `at least`, the estimate is only a lower bound."""

    id: str
    time: float
    estimate: float
    lower: float | None
    upper: float | None
    status: RiskStatus


class PatientsReply(BaseModel):
    version: int | None
    time_unit: str | None = Field(description="Times count from the landmark")
    landmark: float | None = Field(description="Predictions hold for a patient who reaches it")
    competing: str | None = Field(description="The event that competes, if the study has one")
    warnings: list[str]
    unlike_cohort: dict[str, list[str]] = Field(description="By id: in what a patient stands out")
    early_last_visits: dict[str, list[str]] = Field(description="By id: curves seen only in part")


class PredictionReply(PatientsReply):
    items: list[Quantile]


class RiskReply(PatientsReply):
    items: list[Risk]


@router.post("/{version}/predict")
def predict(node: Node, version: ResultName, body: PredictionRequest) -> PredictionReply:
    """Survival quantiles for the patients sent. Nothing about them is stored or logged."""
    result = node.results.load(version)
    answers = result.answers
    taus = answers.reach.requested(body.taus)
    if len(taus) * len(body.patients) > MOST_ROWS:
        raise DataError(f"That is over {MOST_ROWS} quantiles. Ask for fewer patients or levels.")
    patients = _patients(result, body.patients)
    table = answers.predictions(patients, taus, body.confidence)
    return PredictionReply(**_reply(result, patients, table, answers.prediction_cautions(table)))


@router.post("/{version}/risk")
def risk(node: Node, version: ResultName, body: RiskRequest) -> RiskReply:
    """Each patient's risk of the event by each time. Nothing about them is stored or logged."""
    result = node.results.load(version)
    if len(body.times) * len(body.patients) > MOST_ROWS:
        raise DataError(f"That is over {MOST_ROWS} risks. Ask for fewer patients or times.")
    patients, risks = _patients(result, body.patients), Risks(result)
    table = risks.table(patients, body.times, body.confidence)
    return RiskReply(**_reply(result, patients, table, risks.cautions(table)))


def _reply(
    result: Result, patients: Patients, table: pd.DataFrame, cautions: list[str]
) -> dict[str, Any]:
    warnings, unlike = patients.cautions() + cautions, result.unlike_cohort(patients)
    if unlike:
        warnings.append(f"{len(unlike)} of the patients are unlike the cohort; see unlike_cohort.")
    return {
        "version": result.version,
        "time_unit": result.study.time_unit,
        "landmark": result.study.landmark,
        "competing": result.study.competing,
        "warnings": warnings,
        "unlike_cohort": unlike,
        "early_last_visits": patients.early_last_visits(),
        "items": records(table),
    }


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
