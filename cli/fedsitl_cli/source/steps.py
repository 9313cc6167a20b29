"""The steps that several source commands take, with what they print."""

import asyncio

from fedsitl.data.reading import read_cohort
from fedsitl.data.site import Site
from fedsitl.exchange.document import FORMAT_VERSION
from fedsitl.exchange.release import Release
from fedsitl_cli.display import console, progress_bar
from fedsitl_source.node import SourceNode
from fedsitl_source.tables import ReleaseRow


def publish_files(node: SourceNode, again: bool = False) -> ReleaseRow:
    site = Site.load(node.site_path)
    cohort = read_cohort(site)
    console.print(*cohort.flow.lines(), sep="\n")
    with progress_bar("Fitting") as progress:
        row, _ = node.publisher.publish(site, cohort, again, progress)
    release = Release.from_json(row.document)
    console.print(f"Release {row.version} has levels up to {release.taus[-1]:g}.")
    for caution in (*release.cautions(), *release.reach.cautions(release.study.grid)):
        console.print(f"Warning: {caution}")
    if release.format_version < FORMAT_VERSION:
        console.print(
            "An earlier fedsitl made it. Once your targets have upgraded, "
            "`fedsitl source fit --again` replaces it with a better one."
        )
    if row.state == "pending":
        which = f"{node.site_path} --release {row.version}"
        console.print(
            "It is waiting for approval. Read it, then approve it by the digest at its end:\n"
            f"  fedsitl source show {which}\n  fedsitl source approve {which} --digest DIGEST"
        )
    return row


def tell_targets(node: SourceNode, insist: bool = False) -> bool:
    """True if every target that was due has taken the news."""
    told = asyncio.run(node.courier.deliver(insist))
    for target in told:
        console.print(
            f'Warning: "{target.name}" is not up to date. {target.last_error} '
            "A running node tries again, and so does `fedsitl source push`."
            if target.last_error
            else f'"{target.name}" has been told.'
        )
    return not any(target.last_error for target in told)
