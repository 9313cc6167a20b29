"""The warnings that a result carries."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from fedsitl.data.cohort import Cohort
from fedsitl.data.settings import FitSettings
from fedsitl.exchange.documents.release import Release
from fedsitl.exchange.documents.result import SourceUse
from fedsitl.fitting.units import UnitDoubt
from fedsitl.model.evaluation.landmark_effects import changes_with_landmark
from fedsitl.model.inference.resampling import STEADY_SHARE
from fedsitl.model.quantile.levels import Reach, name_levels
from fedsitl.model.transfer.estimate import Estimate
from fedsitl.model.transfer.methods import METHODS
from fedsitl.reporting.wording import beside_this_center, out_of_line_in

_NOTABLE_WEIGHT, _NOTABLE_SCALE = 0.05, 2.0
_NOTABLE_DEBIASING = 0.25
_FEW_VISITS = 10
_CLEAR_Z = 3.0  # since every predictor is tested
# Times count as coarse from this many events for each distinct time.
_EVENTS_PER_TIME = 4


def cautions(
    cohort: Cohort,
    releases: Sequence[Release],
    sources: Sequence[SourceUse],
    settings: FitSettings,
    estimate: Estimate,
    reach: Reach,
    units: Sequence[UnitDoubt],
) -> list[str]:
    return [
        *(doubt.sentence for doubt in units),
        *_about_sources(sources, settings, estimate, reach, cohort.study.landmark_terms),
        *_about_scales(sources, units),
        *_about_outliers(sources),
        *reach.cautions(reach.grid),
        *_about_intervals(estimate, settings, reach),
        *_about_releases(releases, sources),
        *_about_studies(sources),
        *_about_visits(cohort, settings, estimate),
        *_about_categories(cohort, estimate),
        *_about_misfit(estimate),
        *_about_landmarks(cohort, estimate),
        *_about_ties(cohort, estimate),
        *_about_plateau(cohort, estimate),
        *cohort.flow.warnings,
    ]


def _about_sources(
    sources: Sequence[SourceUse],
    settings: FitSettings,
    estimate: Estimate,
    reach: Reach,
    landmark_terms: Sequence[str],
) -> list[str]:
    if not METHODS[settings.method].borrows:
        return []
    if not sources:
        return ["There is no source yet, so this is the target's own fit."]
    if not estimate.borrowed:
        reasons = "; ".join(dict.fromkeys(source.left_out or "" for source in sources))
        return [f"No source was used, so this is the target's own fit. For each, {reasons}."]
    shares = (estimate.borrowing or {}).items()
    if unused := [term for term, share in shares if not share and term not in landmark_terms]:
        return [
            f"The sources were not used for {', '.join(unused)}: the target's patients are "
            "predicted better without them."
        ]
    own = reach.grid[estimate.borrowed : reach.solved].tolist()
    return (
        [f"{name_levels(own)} the target's own fit: no source could be used there."] if own else []
    )


def _about_scales(sources: Sequence[SourceUse], units: Sequence[UnitDoubt]) -> list[str]:
    """But for those that the doubts about `units` have named already."""
    named = {(doubt.source, doubt.term) for doubt in units}
    return [
        f'The effect of {curve} at "{source.name}" {beside_this_center(scale)}. '
        "A unit may be wrong: check that center's units and coding."
        for source in sources
        for curve, scale in source.scales.items()
        if source.weight >= _NOTABLE_WEIGHT and not 1 / _NOTABLE_SCALE < scale < _NOTABLE_SCALE
        if (source.name, curve) not in named
    ]


def _about_outliers(sources: Sequence[SourceUse]) -> Iterator[str]:
    """Sources that are out of line in the same terms share a sentence."""
    names = defaultdict(list)
    for source in sources:
        if source.out_of_line:
            names[source.out_of_line].append(f'"{source.name}"')
    for terms, group in names.items():
        who = group[0] if len(group) == 1 else f"Each of {', '.join(group)}"
        yield (
            f"{who} is out of line with the other centers in {out_of_line_in(terms)}, and so "
            "counts for little there. Unless its patients really differ, ask it to check its "
            "units, its coding and how its tables are linked."
        )


def _about_releases(releases: Sequence[Release], sources: Sequence[SourceUse]) -> Iterator[str]:
    """Each caution once, with the sources that are used and share it."""
    names = defaultdict(list)
    used = [release for release, use in zip(releases, sources, strict=True) if not use.left_out]
    for release in used:
        for caution in release.cautions():
            names[caution].append(f'"{release.name}"')
    for caution, own in names.items():
        yield f"{'The' if len(own) == 1 else 'Each'} release of {', '.join(own)}{caution[2:]}"


def _about_studies(sources: Sequence[SourceUse]) -> Iterator[str]:
    names = defaultdict(list)
    for source in sources:
        names[source.differences].append(f'"{source.name}"')
    for differences, own in names.items():
        if differences:
            yield (
                f"The study of {', '.join(own)} differs, which does not keep a release from use: "
                f"{'; '.join(differences)}."
            )


def _about_visits(cohort: Cohort, settings: FitSettings, estimate: Estimate) -> Iterator[str]:
    few = [
        name
        for name, curve in cohort.sample.predictors.curves.items()
        if np.median(curve.visits) < _FEW_VISITS and name not in estimate.process.curve_models
    ]
    if not few:
        return
    reason = "Too few patients have a second one to measure the noise by."
    if not METHODS[settings.method].is_smooth:
        reason = 'The method "adaptive" corrects for that where patients have repeated visits.'
    elif not settings.correct_measurement_error:
        reason = "The correction for that is off: see correct_measurement_error."
    yield (
        f"Most patients have under {_FEW_VISITS} measurements of {' and of '.join(few)}. If single "
        "measurements are noisy, the true effect is stronger than shown, and may lie outside its "
        f"interval. {reason}"
    )


def unseen_categories(cohort: Cohort, estimate: Estimate) -> dict[str, tuple[str, ...]]:
    """By scalar, the categories that no patient here has, and of which no source tells."""
    lent = {term for term, effects in (estimate.by_center or {}).items() if effects.sources}
    unseen = defaultdict[str, tuple[str, ...]](tuple)
    for scalar in cohort.study.scalars:
        for level, members in cohort.categories(scalar.name).items():
            if not (members.any() or (estimate.borrowed and lent & set(scalar.terms_of(level)))):
                unseen[scalar.name] += (level,)
    return dict(unseen)


def _about_categories(cohort: Cohort, estimate: Estimate) -> Iterator[str]:
    unseen = unseen_categories(cohort, estimate)
    nowhere = {f'{name} = "{level}"' for name, levels in unseen.items() for level in levels}
    for category in cohort.eventless_categories():
        if category in nowhere:
            yield (
                f"No patient with {category} had the event here, since there is none, and no "
                "source has that effect. It is not identified: it has no time ratio, and "
                "predictions for such a patient are extrapolated."
            )
        else:
            yield (
                f"No patient with {category} had the event here, so the size of that effect rests "
                "on the prior and on any source."
            )


def _about_misfit(estimate: Estimate) -> Iterator[str]:
    if estimate.debiased and estimate.debiased >= _NOTABLE_DEBIASING:
        yield (
            "No smooth change with the level fits these patients, so the estimate has moved "
            f"{estimate.debiased:.0%} of the way to their exact quantile regression. That can "
            "happen where many are cured, or where a predictor's effect is not linear."
        )


def _about_landmarks(cohort: Cohort, estimate: Estimate) -> Iterator[str]:
    if not cohort.study.landmark_terms:
        return
    scores = changes_with_landmark(cohort.tamed_sample, estimate.process, cohort.study.grid)
    if terms := [term for term, z in scores.items() if abs(z) > _CLEAR_Z]:
        yield (
            f"The effect of {' and of '.join(terms)} differs between early and late landmarks "
            "here, while the model has one effect for all. Predictions near the first and the last "
            "may be off: a study with a narrower range of landmarks would serve better."
        )


def _about_ties(cohort: Cohort, estimate: Estimate) -> Iterator[str]:
    times = len(np.unique(cohort.time[cohort.event]))
    if estimate.changing is not None and times > 1 and cohort.events >= _EVENTS_PER_TIME * times:
        yield (
            f"The {cohort.events} events share {times} times, so each is taken to have happened "
            "since the time before its own, as between two reviews. A risk by one of those times "
            "counts the events at it. Between them, it also counts those not yet recorded."
        )


def _about_plateau(cohort: Cohort, estimate: Estimate) -> Iterator[str]:
    if estimate.plateau is not None:
        when = cohort.study.duration(np.exp(estimate.plateau))
        yield (
            f"The cumulative incidence has levelled off by {when}, with 95% of its final value. "
            "The fit ends there, and a later risk is given as at least the risk by then."
        )


def _about_intervals(estimate: Estimate, settings: FitSettings, reach: Reach) -> Iterator[str]:
    if estimate.covariance is None:
        return
    thin = np.flatnonzero(estimate.covariance.draws < STEADY_SHARE * settings.resamples)
    if len(thin):
        yield (
            f"{name_levels(reach.grid[thin].tolist())} near the limit of the data: many resamples "
            "have no solution there, so the intervals are too narrow, or absent."
        )
    if estimate.borrowed and not METHODS[settings.method].is_smooth:
        yield (
            f'The intervals of "{settings.method}" take the sources as exact, and can be far too '
            'narrow. Those of "adaptive" allow for their noise.'
        )
