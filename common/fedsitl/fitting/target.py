"""A target's job: combine the sources' releases with its own patients."""

from collections import Counter
from collections.abc import Iterable, Sequence

from fedsitl.data.cohort import Cohort
from fedsitl.data.schema import validated
from fedsitl.data.settings import (
    DEFAULT_METHOD,
    DEFAULT_RESAMPLES,
    BasisArgument,
    FitSettings,
    Method,
    chosen_bases,
)
from fedsitl.errors import DocumentError, NotIdentifiedError
from fedsitl.exchange.release import Release
from fedsitl.exchange.result import Result
from fedsitl.fitting.recording import record
from fedsitl.model.estimate import Contribution, Estimate, target_alone
from fedsitl.model.local import default_size, fit_local
from fedsitl.model.resampling import Progress, Resampling
from fedsitl.model.similarity import Kernel, Source
from fedsitl.model.sitl import Tuning, fit_sitl


def fit_target(
    cohort: Cohort,
    releases: Iterable[Release] = (),
    method: Method = DEFAULT_METHOD,
    resamples: int = DEFAULT_RESAMPLES,
    seed: int = 0,
    *,
    basis: BasisArgument = None,
    debias_basis: BasisArgument = None,
    bandwidth: float | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimate the target's coefficients, borrowing from `releases`. See docs/method.md.

    Args:
        method: "sitl" (Gaussian kernel), "trans_ht" (uniform kernel) or "target" (no sources).
        resamples: behind the intervals; 0 skips them.
        seed: of the split and the resamples. The same inputs and seed give the same numbers.
        basis: of the target's own fit: one `Basis` for all curves, or one by curve.
        debias_basis: of the correction to the transferred estimate, given likewise.
        bandwidth: of the kernel; by default 2 log(5 × patients).
        threads: by default FEDSITL_THREADS, or every core.
        progress: called now and then with the share of the work that is done.
    """
    chosen = {"method": method, "resamples": resamples, "seed": seed, "bandwidth": bandwidth}
    bases = {"basis": basis, "debias_basis": debias_basis}
    settings = validated(FitSettings, chosen | bases, "fit_target")
    return fit_with(cohort, releases, settings, "fit_target", threads, progress)


def fit_with(
    cohort: Cohort,
    releases: Iterable[Release],
    settings: FitSettings,
    trigger: str,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """`fit_target` for settings that are already gathered; `trigger` goes into the provenance."""
    cohort.check_fittable()
    checked = _checked(cohort, list(releases))
    plan = Resampling(settings.resamples, settings.seed, threads, progress)
    estimate = _estimate(cohort, checked, settings, plan)
    if not estimate.surface.levels:
        raise NotIdentifiedError(
            f"The target's {cohort.events} events do not identify even level "
            f"{cohort.study.grid[0]:g}. Choose a smaller basis, or a study with fewer predictors."
        )
    return record(cohort, checked, settings, estimate, trigger)


def _estimate(
    cohort: Cohort, releases: Sequence[Release], settings: FitSettings, plan: Resampling
) -> Estimate:
    study, sample = cohort.study, cohort.sample
    debias_bases = chosen_bases(study, settings.debias_basis)
    own = fit_local(sample, study.grid, default_size(sample), chosen_bases(study, settings.basis))
    if settings.method == "target" or not releases:
        unused = Contribution(0.0, None, 'the method "target" uses no source')
        return target_alone(own, plan, (unused,) * len(releases))
    sources = [
        Source(r.surface.with_fixed_order(study.fixed_terms), r.patients, r.events)
        for r in releases
    ]
    kernel: Kernel = "gaussian" if settings.method == "sitl" else "uniform"
    tuning = Tuning(kernel, settings.bandwidth, debias_bases)
    return fit_sitl(sample, own, sources, study.grid, tuning, plan)


def _checked(cohort: Cohort, releases: list[Release]) -> list[Release]:
    """In the order of their names, so that the caller's order changes nothing."""
    for release in releases:
        if not isinstance(release, Release):
            raise DocumentError(
                f"Expected a Release, not {type(release).__name__}. Open files with Release.load."
            )
        release.check(cohort.study)
    for name, count in Counter(release.name for release in releases).items():
        if count > 1:
            raise DocumentError(
                f'{count} releases come from "{name}". Give the latest release of each center.'
            )
    return sorted(releases, key=lambda release: release.name)
