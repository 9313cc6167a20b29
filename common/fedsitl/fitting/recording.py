"""Writing an estimate down as a result, with its warnings and provenance."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from fedsitl import __version__
from fedsitl.data.cohort import Cohort
from fedsitl.data.settings import FitSettings
from fedsitl.exchange.curves import MixedModel
from fedsitl.exchange.document import FORMAT_VERSION, CurveBasis
from fedsitl.exchange.levels import Reach, name_levels
from fedsitl.exchange.profile import Profile
from fedsitl.exchange.release import Release
from fedsitl.exchange.result import (
    Coefficients,
    Level,
    Provenance,
    Result,
    SourceUse,
    Uncertainty,
)
from fedsitl.fitting.verdict import summarise
from fedsitl.model.estimate import Contribution, Estimate
from fedsitl.model.local import PathFit
from fedsitl.model.resampling import STEADY_SHARE
from fedsitl.model.spread import Spread
from fedsitl.model.surface import Surface
from fedsitl.model.validation import HeldOut

_NOTABLE_WEIGHT, _NOTABLE_SCALE = 0.05, 2.0
_FEW_VISITS = 10


def record(
    cohort: Cohort,
    releases: Sequence[Release],
    settings: FitSettings,
    estimate: Estimate,
    own: PathFit | None,
    held_out: HeldOut | None,
    trigger: str,
) -> Result:
    reach = Reach(cohort.study.grid, estimate.surface.levels, estimate.supported)
    sources = tuple(map(_source_use, releases, estimate.contributions))
    warnings = [
        *_about_sources(sources, settings, estimate, reach),
        *_about_scales(sources),
        *reach.cautions(reach.grid),
        *_about_intervals(estimate, settings, reach),
        *_about_releases(releases, sources),
        *_about_visits(cohort, settings, estimate),
        *_about_categories(cohort),
        *cohort.flow.warnings,
    ]
    validation = None
    if held_out:
        validation = summarise(held_out, settings.method, estimate.borrowed > 0)
    else:
        warnings.append("The target has too few events to cross-validate this estimate.")
    differs = own and own.supported and (settings.method == "adaptive" or estimate.borrowed)
    models = estimate.surface.curve_models
    alike = dict.fromkeys(cohort.study.terms, 1.0 if estimate.borrowed else 0.0)
    return Result(
        format_version=FORMAT_VERSION,
        version=None,
        study=cohort.study,
        patients=len(cohort),
        events=cohort.events,
        flow=cohort.flow,
        warnings=tuple(warnings),
        sources=sources,
        borrowing=dict(estimate.borrowing or alike),
        validation=validation,
        bandwidth=estimate.bandwidth,
        provenance=Provenance(
            cohort_digest=cohort.digest,
            release_digests={release.name: release.digest for release in releases},
            settings=settings,
            software_version=__version__,
            trigger=trigger,
        ),
        levels=tuple(
            Level(tau=tau, status=reach.status(tau), borrowed=index < estimate.borrowed)
            for index, tau in enumerate(reach.grid.tolist())
        ),
        estimate=_coefficients(estimate.surface),
        target_only=_coefficients(own.surface.head(own.supported)) if own and differs else None,
        profile=Profile.of(cohort.study, cohort.sample.predictors),
        uncertainty=_uncertainty(estimate.spread) if estimate.spread else None,
        follow_up=float(cohort.time.max()),
        curve_models={name: MixedModel.describing(model) for name, model in models.items()},
        inclusion=None if estimate.inclusion is None else dict(estimate.inclusion),
    )


def _coefficients(surface: Surface) -> Coefficients:
    return Coefficients(bases=CurveBasis.describing(surface.layout.blocks), gamma=surface.gamma)


def _uncertainty(spread: Spread) -> Uncertainty:
    return Uncertainty(
        bases=CurveBasis.describing(spread.layout.blocks),
        covariance=spread.covariance,
        mixing=spread.mixing,
        resamples=tuple(spread.draws.tolist()),
    )


def _source_use(release: Release, contribution: Contribution) -> SourceUse:
    return SourceUse(
        name=release.name,
        release_version=release.version,
        release_digest=release.digest,
        patients=release.patients,
        events=release.events,
        highest_level=float(release.taus[-1]),
        loss_difference=contribution.loss_difference,
        weight=contribution.weight,
        scales=dict(contribution.scales),
        left_out=contribution.left_out,
    )


def _about_sources(
    sources: Sequence[SourceUse], settings: FitSettings, estimate: Estimate, reach: Reach
) -> list[str]:
    if settings.method == "target":
        return []
    if not sources:
        return ["There is no source yet, so this is the target's own fit."]
    if not estimate.borrowed:
        reasons = "; ".join(dict.fromkeys(source.left_out or "" for source in sources))
        return [f"No source was used, so this is the target's own fit. For each, {reasons}."]
    if unused := [term for term, share in (estimate.borrowing or {}).items() if not share]:
        return [
            f"The sources were not used for {', '.join(unused)}: the target's patients are "
            "predicted better without them."
        ]
    own = reach.grid[estimate.borrowed : reach.solved].tolist()
    return (
        [f"{name_levels(own)} the target's own fit: no source could be used there."] if own else []
    )


def _about_scales(sources: Sequence[SourceUse]) -> list[str]:
    return [
        f'The effect of {curve} at "{source.name}" suits the target only when multiplied by '
        f"{scale:.2g}. Check that center's units and coding."
        for source in sources
        for curve, scale in source.scales.items()
        if source.weight >= _NOTABLE_WEIGHT and not 1 / _NOTABLE_SCALE < scale < _NOTABLE_SCALE
    ]


def _about_releases(releases: Sequence[Release], sources: Sequence[SourceUse]) -> Iterator[str]:
    """Each caution once, with the sources that are used and share it."""
    names = defaultdict(list)
    used = [release for release, use in zip(releases, sources, strict=True) if not use.left_out]
    for release in used:
        for caution in release.cautions():
            names[caution].append(f'"{release.name}"')
    for caution, own in names.items():
        yield f"{'The' if len(own) == 1 else 'Each'} release of {', '.join(own)}{caution[2:]}"


def _about_visits(cohort: Cohort, settings: FitSettings, estimate: Estimate) -> Iterator[str]:
    few = [
        name
        for name, curve in cohort.predictors.curves.items()
        if np.median(curve.visits) < _FEW_VISITS and name not in estimate.surface.curve_models
    ]
    if not few:
        return
    reason = "Too few patients have a second one to measure the noise by."
    if settings.method != "adaptive":
        reason = 'The method "adaptive" corrects for that where patients have repeated visits.'
    elif not settings.correct_measurement_error:
        reason = "The correction for that is off: see correct_measurement_error."
    yield (
        f"Most patients have under {_FEW_VISITS} measurements of {' and of '.join(few)}. If single "
        "measurements are noisy, the true effect is stronger than shown, and may lie outside its "
        f"interval. {reason}"
    )


def _about_categories(cohort: Cohort) -> Iterator[str]:
    for category in cohort.eventless_categories():
        yield (
            f"No patient with {category} had the event here, so the size of that effect rests on "
            "the prior and on any source."
        )


def _about_intervals(estimate: Estimate, settings: FitSettings, reach: Reach) -> Iterator[str]:
    if estimate.spread is None:
        return
    thin = np.flatnonzero(estimate.spread.draws < STEADY_SHARE * settings.resamples)
    if len(thin):
        yield (
            f"{name_levels(reach.grid[thin].tolist())} near the limit of the data: many resamples "
            "have no solution there, so the intervals are too narrow, or absent."
        )
    if estimate.borrowed and settings.method != "adaptive":
        yield (
            f'The intervals of "{settings.method}" take the sources as exact, and can be far too '
            'narrow. Those of "adaptive" allow for their noise.'
        )
