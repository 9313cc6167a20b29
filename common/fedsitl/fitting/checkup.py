"""What a site's tables would give, and all that stands in the way."""

from dataclasses import dataclass, field

from fedsitl.data.cohort import Cohort
from fedsitl.data.intake.assembly import take_in
from fedsitl.data.site import Site
from fedsitl.errors import FedsitlError
from fedsitl.fitting.disclosure import check_cohort
from fedsitl.fitting.estimators import target_of
from fedsitl.fitting.source import content_of
from fedsitl.model.inference.resampling import Resampling
from fedsitl.model.threads import single_threaded_blas
from fedsitl.model.transfer.methods import METHODS

_WARNINGS = "Warnings"


@dataclass(frozen=True)
class Checkup:
    """Sentences under headings. They quote cells and extremes, so they stay at the center."""

    problems: list[str]
    sections: dict[str, list[str]] = field(default_factory=dict)

    @property
    def warnings(self) -> list[str]:
        return self.sections.get(_WARNINGS, [])


def check_site(site: Site) -> Checkup:
    """Where there are problems, the rest is told of the patients whom they do not touch."""
    intake = take_in(site)
    cohort, findings = intake.cohort(), intake.findings
    problems = list(map(str, findings.problems))
    if cohort is None:
        return Checkup(problems, {"Notes": findings.notes, _WARNINGS: findings.warnings})
    obstacles = list(cohort.obstacles(penalised=METHODS[site.spec.fit.method].is_smooth))
    levels = []
    try:
        levels = [] if obstacles else _levels(cohort, site)
    except FedsitlError as error:
        obstacles.append(str(error))
    if doubt := cohort.inhuman_follow_up:
        problems.append(doubt)
    sections = {
        "From rows to patients": [*intake.rows_read, *cohort.flow.counts()],
        "Notes": list(cohort.flow.notes),
        _WARNINGS: list(cohort.flow.warnings),
        **cohort.overview(),
        "Levels": levels,
        "As a source": _as_a_source(cohort, site, not obstacles),
    }
    return Checkup(problems + obstacles, sections)


@single_threaded_blas()
def _levels(cohort: Cohort, site: Site) -> list[str]:
    plan, grid = Resampling(0, site.spec.fit.seed), cohort.study.grid
    target = target_of(cohort, [], site.spec.fit, plan)
    fit = target.method.fit(target, plan)
    identified = [f"Levels up to {grid[fit.supported - 1]:g} are likely to be identified."]
    cautions = cohort.study.reach(fit.process.levels, fit.supported).cautions(grid)
    return identified + cautions if fit.supported else cautions


@single_threaded_blas()
def _as_a_source(cohort: Cohort, site: Site, fittable: bool) -> list[str]:
    """By a trial of the release, which is thrown away."""
    policy = site.spec.release
    try:
        if fittable:
            content_of(cohort, site.name, 1, policy, Resampling(policy.draws, 0))
        else:
            check_cohort(cohort, policy)
    except FedsitlError as error:
        return [str(error)]
    return ["The cohort is large enough for a release."]
