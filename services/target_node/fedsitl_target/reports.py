"""Stored results in words and figures."""

from functools import lru_cache

from fedsitl.reporting.report import report_html
from fedsitl.reporting.sections import Sections, sections_of
from fedsitl_target.results import Results


class Reports:
    def __init__(self, results: Results) -> None:
        self._results = results
        self._drawn = lru_cache(maxsize=16)(lambda v, tau: sections_of(results.load(v), tau))

    def sections(self, version: int, tau: float | None) -> Sections:
        return self._drawn(version, tau)

    def notices(self, version: int) -> list[str]:
        """What has happened to a result's inputs since it was made."""
        return [
            f"This result uses release {release.version} of {release.name}, which has since been "
            f"withdrawn{' by that center' * (release.standing == 'withdrawn')}."
            for release in self._results.withdrawn([version])[version]
        ]

    def html(self, version: int, tau: float | None) -> str:
        return report_html(self.sections(version, tau), self.notices(version))
