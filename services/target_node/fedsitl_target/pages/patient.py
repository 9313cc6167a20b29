"""One patient's risk and quantiles. What is entered lives for the one request."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from fastapi import Request, Response
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import FormData, UploadFile

from fedsitl.data.patients import Patients
from fedsitl.errors import DataError
from fedsitl.exchange.queries.predictions import Predictions
from fedsitl.node.web.access import allow
from fedsitl.node.web.pages import Pages, Ui, page_router
from fedsitl.node.web.parameters import ResultName
from fedsitl.reporting.figures.patients import draw_measurements, draw_risk
from fedsitl.reporting.figures.style import image
from fedsitl.result import Result
from fedsitl_target.node import Node, TargetNode
from fedsitl_target.pages.pasted import file_as_lines, read_lines, read_number
from fedsitl_target.pages.results import without_result

router = page_router(allow("analyst"))

_SHOWN_LEVELS = (0.05, 0.1, 0.2, 0.25, 0.3, 0.4, 0.5, 0.75)


@router.get("/results/{version}/predict")
def form(node: Node, pages: Ui, request: Request, version: ResultName) -> Response:
    if elsewhere := without_result(node, version):
        return pages.redirect(elsewhere)
    return _page(node, pages, request, version, None)


@router.post("/results/{version}/predict")
async def predict(node: Node, pages: Ui, request: Request, version: ResultName) -> Response:
    return await run_in_threadpool(_page, node, pages, request, version, await request.form())


def _page(
    node: TargetNode, pages: Pages, request: Request, version: str, given: FormData | None
) -> Response:
    result = node.results.load(version)
    entered = {name: text for name, text in (given or {}).items() if isinstance(text, str)}
    answer, error = None, None
    try:
        if given is not None:
            for place, curve in enumerate(result.study.curves):
                if isinstance(upload := given.get(f"file{place}"), UploadFile) and upload.size:
                    entered[f"curve{place}"] = file_as_lines(upload.file, curve.name)
            answer = _answer(result, entered)
    except DataError as failure:
        error = failure.public
    content = {"entered": entered, "answer": answer, "error": error}
    notices = node.results.notices(result.version or 0)
    status = 422 if error else 200
    return pages.render(request, "patient.html", status, result=result, notices=notices, **content)


def _answer(result: Result, entered: Mapping[str, str]) -> dict[str, Any]:
    study = result.study
    visits = {
        curve.name: read_lines(entered.get(f"curve{place}", ""), curve.name)
        for place, curve in enumerate(study.curves)
    }
    scalars: dict[str, list[Any]] = {}
    for place, scalar in enumerate(study.scalars):
        text = entered.get(f"scalar{place}", "")
        scalars[scalar.name] = [text if scalar.levels else read_number(text, scalar.name)]
    for curve in study.curves:
        if not curve.covers(visits[curve.name][0]).any():
            window = f"{curve.domain[0]:g} to {study.duration(curve.domain[1])}"
            raise DataError(
                f"There are only measurements of {curve.name} outside {window}. "
                "Check the unit of time."
            )
    curves = {name: (times, [values]) for name, (times, values) in visits.items()}
    patient = Patients.from_predictors(study, curves=curves, scalars=scalars)
    levels = np.array(
        [tau for tau in _SHOWN_LEVELS if study.grid[0] <= tau <= max(study.grid[-1], 0.5)]
    )
    risks = Predictions.of(result, patient)
    horizons = _round_times(risks.span)
    if text := entered.get("horizon", "").strip():
        horizons = sorted({*horizons, read_number(text, "The horizon")})
    table = risks.risks(horizons)
    quantiles = risks.quantiles(levels if len(levels) else study.grid)
    return {
        "unlike": next(iter(result.unlike_cohort(patient).values()), []),
        "cautions": patient.cautions(),
        "risks": table.to_dict("records"),
        "risk_cautions": risks.about_statuses(table),
        "risk": image(partial(draw_risk, study=study, curve=risks.risk_curve())),
        "quantiles": quantiles.to_dict("records"),
        "measurements": _measurement_figures(result, patient),
    }


def _round_times(span: float) -> list[float]:
    """The last four of 1, 2, 3, 5, 10, … within the span."""
    times = np.outer(10.0 ** (np.floor(np.log10(span)) + np.arange(-1, 1)), [1, 2, 3, 5]).ravel()
    return [float(f"{time:.1g}") for time in times[times <= span][-4:]]


def _measurement_figures(result: Result, patient: Patients) -> dict[str, str]:
    study, figures = result.study, {}
    corrected = result.answers.process.corrected(patient.predictors)
    for curve in study.curves if result.profile else ():
        assert result.profile is not None
        visits, used = (
            (own.times, np.exp(own.values) if curve.transform == "log" else own.values)
            for own in (patient.predictors.curves[curve.name], corrected.curves[curve.name])
        )
        usual = result.profile.curve_ranges(study, curve.name)
        draw = partial(
            draw_measurements, study=study, curve=curve, visits=visits, used=used, usual=usual
        )
        figures[curve.name] = image(draw, (6.2, 3))
    return figures
