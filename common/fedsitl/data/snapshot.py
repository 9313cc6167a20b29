"""A cohort as bytes, for a target that keeps the exact input of each result. Ids are not kept."""

import io

import numpy as np

from fedsitl.data.cohort import Cohort
from fedsitl.data.flow import Flow
from fedsitl.data.study import Study
from fedsitl.model.sample import Predictors
from fedsitl.model.trajectories import Trajectories

_PARTS = ("starts", "times", "values")


def dump_cohort(cohort: Cohort) -> bytes:
    curves = {
        f"{part}_{index}": getattr(curve, part)
        for index, curve in enumerate(cohort.predictors.curves.values())
        for part in _PARTS
    }
    stream = io.BytesIO()
    np.savez_compressed(
        stream,
        study=cohort.study.model_dump_json(),
        flow=cohort.flow.model_dump_json(),
        time=cohort.time,
        event=cohort.event,
        fixed=cohort.predictors.fixed,
        **curves,
    )
    return stream.getvalue()


def load_cohort(content: bytes) -> Cohort:
    with np.load(io.BytesIO(content)) as arrays:
        study = Study.model_validate_json(str(arrays["study"]))
        curves = {
            curve.name: Trajectories(curve.domain, *(arrays[f"{part}_{index}"] for part in _PARTS))
            for index, curve in enumerate(study.curves)
        }
        predictors = Predictors(study.fixed_terms, arrays["fixed"], curves)
        flow = Flow.model_validate_json(str(arrays["flow"]))
        ids = tuple(map(str, range(len(predictors))))
        return Cohort(study, ids, predictors, arrays["time"], arrays["event"], flow)
