"""A paragraph for a manuscript's methods, with this result's own numbers and choices."""

from collections.abc import Iterator, Sequence

from fedsitl.data.study import Study
from fedsitl.exchange.result import Result

_SITL = "similarity-informed transfer learning (Liu, Men, Wang, You and Cao)"
_WEIGHTED = (
    "Sources were weighted by a {} kernel of their loss on "
    "a held-out half of the target cohort, and "
    f"the weighted estimate was debiased on all its patients, following {_SITL}."
)
_BORROWING = {
    "adaptive": (
        f"Estimates were combined by an adaptive extension of {_SITL}: for each term, candidates "
        "ranging from the pooled sources to the target alone were averaged by their marginal "
        "likelihood on the target cohort, and smoothed across quantile levels."
    ),
    "sitl": _WEIGHTED.format("Gaussian"),
    "trans_ht": _WEIGHTED.format("uniform"),
}


def methods_paragraph(result: Result) -> str:
    return " ".join([*_model(result.study), *_data(result), *_inference(result)])


def _model(study: Study) -> Iterator[str]:
    unit = f" {study.time_unit}" if study.time_unit else ""
    origin = f" after a landmark at {study.landmark:g}{unit}" if study.landmark else ""
    kind = "functional censored" if study.curves else "censored"
    yield (
        f"Quantiles of log survival time{origin} were modelled "
        f"by {kind} quantile regression, using "
        f"the estimating equations of Peng and Huang at levels {study.grid[0]:g} to "
        f"{study.grid[-1]:g} in steps of {study.taus.step:g}, "
        "with censoring assumed independent of "
        "survival given the predictors."
    )
    if study.curves:
        axis = unit if study.landmark else ""
        curves = [
            f"{'log ' * bool(c.transform)}{c.name} ({c.domain[0]:g} to {c.domain[1]:g}{axis})"
            for c in study.curves
        ]
        yield (
            f"Repeated measurements of {_listed(curves)} were interpolated linearly, held level "
            "beyond the first and last, and entered through coefficient functions on B-splines; "
            "measurement error was not modelled."
        )
    if study.scalars:
        yield f"The model included {_listed([scalar.name for scalar in study.scalars])}."


def _data(result: Result) -> Iterator[str]:
    yield (
        f"Of {result.flow.patients_read:,} patients at the target center, {result.patients:,} were "
        f"analysed, of whom {result.events:,} had the event."
    )
    sources = result.sources
    if not sources or result.method == "target":
        smoothed = ", shrunk and smoothed across levels" * (result.method == "adaptive")
        yield f"Estimates rest on these patients alone{smoothed}."
        return
    yield (
        f"In addition, {len(sources)} source center{'s' * (len(sources) > 1)} "
        f"({sum(s.patients for s in sources):,} patients, {sum(s.events for s in sources):,} "
        "events) fitted the same model locally and shared "
        "only coefficients averaged over resampled "
        "fits; no patient-level data were exchanged."
    )
    yield _BORROWING[result.method]
    if not any(source.weight for source in sources):
        yield "No source received any weight."


def _inference(result: Result) -> Iterator[str]:
    settings = result.provenance.settings
    if result.uncertainty:
        borrowed = any(source.weight for source in result.sources)
        scope = ""
        if borrowed and result.method == "adaptive":
            scope = ", together with the uncertainty of the sources and of the choice among them"
        elif borrowed:
            scope = ", treating the sources' estimates as fixed"
        bands = "; bands for coefficient functions are simultaneous" * bool(result.study.curves)
        yield (
            f"Intervals (95%) are based on {settings.resamples:,} resamples with exponential case "
            f"weights{scope}{bands}."
        )
    if result.highest_level:
        yield f"Levels up to {result.highest_level:g} were identified."
    if result.validation:
        yield (
            f"Prediction was assessed by {result.validation.folds}-fold "
            "cross-validation of the check "
            "loss, weighted by the inverse probability of remaining uncensored."
        )
    yield f"Analyses used fedsitl {result.provenance.software_version} (seed {settings.seed})."


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
