"""A source's job: fit, check, and publish nothing that identifies a patient."""

import hmac
from functools import cache

import numpy as np

from fedsitl.data.cohort import Cohort
from fedsitl.data.schema import validated
from fedsitl.data.settings import BasisArgument, ReleasePolicy, chosen_bases
from fedsitl.errors import NotIdentifiedError
from fedsitl.exchange.disclosure import check_coefficients, check_cohort
from fedsitl.exchange.document import FORMAT_VERSION, CurveBasis
from fedsitl.exchange.release import Release, ReleaseContent
from fedsitl.model.arrays import Floats
from fedsitl.model.blurring import blurred
from fedsitl.model.local import PathFit, default_size, fit_local
from fedsitl.model.resampling import STEADY_SHARE, Progress, Resampling, resample
from fedsitl.model.sample import Sample
from fedsitl.model.threads import single_threaded_blas


@single_threaded_blas()
def fit_source(
    cohort: Cohort,
    name: str,
    seed: int | None = None,
    *,
    basis: BasisArgument = None,
    policy: ReleasePolicy | None = None,
    version: int = 1,
    secret: bytes | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Release:
    """Fit a source's cohort and return a release that has passed the disclosure checks.

    The exact solution passes through patients, so the release holds the mean of resampled fits
    instead, slightly blurred. The draws come from `seed`, `secret` and a hash of the data,
    so they cannot be guessed from `seed` alone, and the same data give the same grid.

    This function remembers nothing. Holding back a release that is too like an earlier one, and
    waiting for approval, are the work of a site's node and of `fedsitl source fit`.

    Args:
        name: the center's name.
        basis: one `Basis` for all curves, or one by curve; it overrides the policy's.
        policy: the limits of disclosure and the number of resampled fits.
        version: the release's number at this center.
        secret: the center's own random bytes. With them the release is also signed.
    """
    policy = policy or ReleasePolicy()
    if basis is not None:
        policy = validated(ReleasePolicy, dict(policy) | {"basis": basis}, "fit_source")
    study, sample = cohort.study, cohort.sample
    cohort.check_fittable()
    check_cohort(cohort, policy)
    plan = Resampling(policy.draws, _secret_seed(sample, seed, secret), threads, progress)

    @cache
    def publishable(fit: PathFit) -> Floats:
        check_coefficients(cohort, fit.surface.layout.width, policy)
        mean, spread = resample(fit, plan)
        return mean[: min(fit.supported, int(np.sum(spread.draws >= STEADY_SHARE * plan.draws)))]

    bases = chosen_bases(study, policy.basis)
    fit = fit_local(sample, study.grid, default_size(sample), bases, lambda f: len(publishable(f)))
    gamma = publishable(fit)
    if not len(gamma):
        raise NotIdentifiedError(
            f"No release: the events here do not identify even level {study.grid[0]:g}. "
            "Choose a smaller basis under [release], or a study with fewer predictors."
        )
    content = {
        "format_version": FORMAT_VERSION,
        "name": name,
        "study": study,
        "study_fingerprint": study.fingerprint,
        "version": version,
        "patients": len(cohort),
        "events": cohort.events,
        "bases": CurveBasis.describing(fit.surface.layout.blocks),
        "taus": study.grid[: len(gamma)],
        "gamma": blurred(gamma, fit.surface.layout.design(sample.predictors), plan.seed),
    }
    return validated(ReleaseContent, content, "fit_source").sealed(secret)


def _secret_seed(sample: Sample, seed: int | None, secret: bytes | None) -> int:
    """Times enter as ratios, and all in single precision, so a change of unit draws alike."""
    key = hmac.new(secret or b"", f"resampling {seed}".encode(), "sha256")
    ratios = np.exp(sample.log_time - sample.log_time.max())
    curves = [curve.values for curve in sample.predictors.curves.values()]
    for array in (ratios, sample.event, sample.predictors.fixed, *curves):
        key.update(np.clip(array, -1e30, 1e30).astype("<f4").tobytes())
    return int.from_bytes(key.digest())
