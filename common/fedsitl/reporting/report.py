"""One HTML file that tells all about a result, and needs nothing else to be read."""

from collections.abc import Sequence
from pathlib import Path

from fedsitl.data.saving import write_whole
from fedsitl.exchange.result import Result
from fedsitl.reporting.methods import methods_paragraph
from fedsitl.reporting.sections import Sections, sections_of
from fedsitl.reporting.templating import templates


def write_report(
    result: Result, path: str | Path, tau: float | None = None, notices: Sequence[str] = ()
) -> None:
    """Write the figures at level `tau`, the cohort's flow, a methods paragraph and the provenance.

    Args:
        tau: by default the result's `central_level`.
        notices: sentences to put at the top, such as that the data are simulated.
    """
    write_whole(path, report_html(sections_of(result, tau), notices).encode())


def report_html(sections: Sections, notices: Sequence[str] = ()) -> str:
    template = templates().get_template("report.html")
    return template.render(s=sections, notices=notices, methods=methods_paragraph(sections.result))
