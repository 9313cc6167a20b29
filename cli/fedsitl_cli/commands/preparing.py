"""`fedsitl init` and `fedsitl check`: from a data manager's exports to a site that runs."""

import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from fedsitl.errors import ConfigError
from fedsitl_cli.display import console
from fedsitl_cli.options import SiteArgument

app = typer.Typer()


@app.command()
def init(
    site: Annotated[
        Path, typer.Argument(metavar="SITE", help="The site file to write, or its folder.")
    ] = Path("site.toml"),
    patients: Annotated[Path | None, typer.Option(help="The table of patients.")] = None,
    measurements: Annotated[
        list[Path] | None, typer.Option(help="A table of measurements; give each.")
    ] = None,
    name: Annotated[str | None, typer.Option(help="The center's; its folder's unless set.")] = None,
    landmark: Annotated[float | None, typer.Option(min=0, help="In the study's unit.")] = None,
    landmarks: Annotated[
        str | None,
        typer.Option(metavar="1,2,3", help="In place of --landmark, to predict at any visit."),
    ] = None,
    time_unit: Annotated[str | None, typer.Option(help="The study's, such as years.")] = None,
) -> None:
    """Draft the study and site files from a look at the tables, by default those beside SITE."""
    from fedsitl.data.drafting.draft import Choices, write_drafts
    from fedsitl.model.quantile.path import compile_ahead

    compile_ahead()  # for the first fit, while the drafts are looked over
    site = site if site.suffix.lower() == ".toml" else site / "site.toml"
    folder = re.sub(r"[^\w.-]+", "-", site.resolve().parent.name).strip(".-")[:100] or "center"
    if landmarks is not None and landmark is not None:
        raise ConfigError("--landmarks takes the place of --landmark. Give one of the two.")
    choices = Choices(name or folder, landmark, time_unit, _times(landmarks))
    written, passed = write_drafts(site, patients, measurements or [], choices)
    for reason in passed:
        console.print(f"Passed over: {reason}")
    for path in written:
        console.print(f"Wrote {path}")
    console.print(f"Look at the lines marked CHECK, then run `fedsitl check {site}`.")


def _times(text: str | None) -> tuple[float, ...] | None:
    try:
        return None if text is None else tuple(map(float, re.split(r"[,\s]+", text.strip(" []"))))
    except ValueError:
        raise ConfigError("Write --landmarks as times with commas between, as in 1,2,3.") from None


@app.command()
def check(site: SiteArgument) -> None:
    """Name every problem in a site's files, then show who would be analysed and how far."""
    from fedsitl.data.site import Site
    from fedsitl.fitting.checkup import check_site
    from fedsitl.model.quantile.path import compile_ahead
    from fedsitl.node.settings import NodeSettings

    compile_ahead()  # for the first fit, while the findings are looked over
    loaded = Site.load(site)
    checkup = check_site(loaded)
    problems = checkup.problems
    try:
        NodeSettings.of(loaded)
    except ConfigError as error:
        problems = [str(error), *problems]
    for problem in problems:
        print(f"Problem: {problem}", file=sys.stderr)
    for heading, lines in checkup.sections.items():
        if lines:
            console.print(f"\n{heading}", *(f"  {line}" for line in lines), sep="\n")
    if problems:
        sys.exit(f"\nProblems to correct: {len(problems)}. They are named at the top.")
    if count := len(checkup.warnings):
        console.print(f"\nNo problem stops a fit. Warnings to look into, above: {count}.")
    else:
        console.print("\nNo problem was found.")
