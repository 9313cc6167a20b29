"""`fedsitl client`: a target node's API from a terminal or a script."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from fedsitl.errors import ConfigError, FedsitlWarning
from fedsitl_cli.commands.results import (
    AllowMissing,
    At,
    Conventions,
    MeasurementFiles,
    PatientsFile,
    Table,
    Taus,
    Times,
    predict_batch,
    read_batch,
    write_outputs,
)
from fedsitl_cli.display import console, print_json, print_records, print_table, progress_bar
from fedsitl_cli.options import AsJson, Csv, Method, Out, Report, Resamples, Seed, Tau

if TYPE_CHECKING:
    from fedsitl.result import Result
    from fedsitl_target.analysis.cohorts import Erasure
    from fedsitl_target.analysis.results import ResultSummary
    from fedsitl_target.client import Client, Version
    from fedsitl_target.network.centers import SourceView

app = typer.Typer(no_args_is_help=True)

Name = Annotated[str, typer.Argument(help="The center's name.")]
VersionOption = Annotated[
    str, typer.Option("--version", help="A result's number, current or latest.")
]
Which = Annotated[str, typer.Argument(metavar="VERSION", help="A number, current or latest.")]


@app.callback()
def _connection(
    context: typer.Context,
    url: Annotated[
        str, typer.Option(envvar="FEDSITL_URL", help="The target node's.")
    ] = "http://127.0.0.1:8000",
    token: Annotated[
        str, typer.Option(envvar="FEDSITL_TOKEN", help="An analyst's or an admin's.")
    ] = "",
    ca_file: Annotated[
        Path | None, typer.Option(envvar="FEDSITL_CA_FILE", help="A private authority.")
    ] = None,
    client_cert: Annotated[Path | None, typer.Option(envvar="FEDSITL_CLIENT_CERT")] = None,
    client_key: Annotated[Path | None, typer.Option(envvar="FEDSITL_CLIENT_KEY")] = None,
    plain_http: Annotated[
        bool,
        typer.Option("--plain-http", envvar="FEDSITL_CALL_PLAIN_HTTP", help="To another host."),
    ] = False,
) -> None:
    """Call a running target node."""

    def connect() -> "Client":
        from fedsitl_target.client import Client

        if not token:
            raise ConfigError(
                "There is no token. Set FEDSITL_TOKEN, or give --token after `client`."
            )
        tls = {"ca_file": ca_file, "client_cert": client_cert, "client_key": client_key}
        return context.with_resource(Client(url, token, plain_http=plain_http, timeout=120, **tls))

    context.obj = connect


@app.command()
def sources(context: typer.Context, as_json: AsJson = False) -> None:
    """List the source centers and their states, and name any that is out of line."""
    from fedsitl.reporting.wording import out_of_line_in

    found = _client(context).sources()
    if as_json:
        return print_json(found)
    rows = []
    for source in found:
        release = (held.version, held.age_days) if (held := source.release) else (None, None)
        rows.append([source.name, source.state, *release, source.last_contact, source.last_error])
    print_table(["name", "state", "release", "days old", "last contact", "last error"], rows)
    for source in found:
        if source.out_of_line:
            console.print(f"{source.name} is out of line in {out_of_line_in(source.out_of_line)}.")
    for objection in dict.fromkeys(source.objection for source in found if source.objection):
        console.print(
            f"New results are held for review. {objection} An admin can run "
            "`fedsitl client accept latest`, or `fedsitl client remove NAME`."
        )


@app.command()
def register(
    context: typer.Context,
    name: Name,
    source_url: Annotated[str | None, typer.Option(help="Its node; omit if it pushes.")] = None,
    source_token: Annotated[
        str | None, typer.Option(envvar="FEDSITL_SOURCE_TOKEN", help="A peer token of that node.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Register a center. A re-fit follows once its release is there."""
    _tell_source(_client(context).register(name, source_url, source_token), as_json)


@app.command()
def invite(context: typer.Context, name: Name, as_json: AsJson = False) -> None:
    """Print a one-time invitation for a center."""
    made = _client(context).invite(name)
    _tell(made, made.invitation, as_json)


@app.command()
def refresh(context: typer.Context, name: Name, as_json: AsJson = False) -> None:
    """Pull a center now."""
    _tell_source(_client(context).refresh(name), as_json)


@app.command()
def remove(context: typer.Context, name: Name, as_json: AsJson = False) -> None:
    """Remove a center. A re-fit without it follows."""
    _client(context).remove(name)
    _tell({"removed": name}, f"Removed {name}.", as_json)


@app.command()
def fit(
    context: typer.Context,
    method: Method = None,
    resamples: Resamples = None,
    seed: Seed = None,
    wait: Annotated[bool, typer.Option(help="For the result, and print it.")] = True,
    as_json: AsJson = False,
) -> None:
    """Ask for a trial fit. Options that are left out come from the node's site file."""
    client, flags = _client(context), {"method": method, "resamples": resamples, "seed": seed}
    asked = client.request_fit(**{name: flag for name, flag in flags.items() if flag is not None})
    if not wait:
        return _tell(asked, f"Fit {asked.id} is {asked.state}.", as_json)
    with progress_bar("Fitting") as progress:
        result = client.wait(asked, progress)
    _tell_result(result, None, as_json)


@app.command()
def results(context: typer.Context, as_json: AsJson = False) -> None:
    """List the versions, what triggered each, and which is current."""
    found = _client(context).results()
    if as_json:
        return print_json(found)
    rows = [[r.version, r.created_at, r.method, r.trigger, _standing(r)] for r in found]
    print_table(["version", "created at", "method", "trigger", "standing"], rows)
    if found and found[0].held:
        console.print(f"Result {found[0].version}: {' '.join(found[0].held_because)}")


@app.command()
def accept(context: typer.Context, version: Which, as_json: AsJson = False) -> None:
    """Take the cohort and the releases of a held result as sound."""
    _tell_standing(_client(context).accept(_version(version)), as_json)


@app.command()
def pin(context: typer.Context, version: Which, as_json: AsJson = False) -> None:
    """Make a result the current one, whatever comes after it."""
    _tell_standing(_client(context).pin(_version(version)), as_json)


@app.command()
def unpin(context: typer.Context, as_json: AsJson = False) -> None:
    """Let the newest automatic result be current again."""
    _tell_standing(_client(context).unpin(), as_json)


@app.command()
def label(
    context: typer.Context,
    version: Which,
    text: Annotated[str, typer.Argument(metavar="LABEL", help="Such as submitted.")],
    remove: Annotated[bool, typer.Option("--remove", help="Take it off.")] = False,
    as_json: AsJson = False,
) -> None:
    """Put a label on a result."""
    _tell_standing(_client(context).label(_version(version), text, remove=remove), as_json)


@app.command()
def forget(context: typer.Context, as_json: AsJson = False) -> None:
    """Erase the stored cohorts that are no longer in use."""
    tell_erasure(_client(context).forget(), as_json)


@app.command()
def fetch(
    context: typer.Context,
    version: VersionOption = "latest",
    tau: Tau = None,
    out: Out = None,
    csv: Csv = None,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Print a result, and write it, its coefficients or its report."""
    from fedsitl.data.saving import write_whole

    client = _client(context)
    with _telling_warnings():
        result = client.result(_version(version))
        if report:  # the node's own, which also tells of withdrawn releases
            write_whole(report, client.report(result.version or "latest", tau).encode())
    _tell_result(result, tau, as_json)
    write_outputs(result, out, csv)


@app.command()
def compare(
    context: typer.Context,
    before: Annotated[str, typer.Argument(help="A result's number.")],
    after: Annotated[str, typer.Argument()] = "latest",
    tau: Tau = None,
    as_json: AsJson = False,
) -> None:
    """Show who joined between two versions, and how weights and effects moved."""
    compared = _client(context).compare(_version(before), _version(after), tau)
    if as_json:
        return print_json(compared)
    changes = "; ".join(compared.changes) or "the same inputs"
    console.print(f"From result {compared.before} to {compared.after}: {changes}.")
    print_records(compared.sources, ["name", "change", "weight_before", "weight_after"], False)
    console.print(f"Where each term moved most, at level {compared.tau:g}:")
    print_records(compared.terms, ["term", "s", "before", "after", "in_standard_errors"], False)


@app.command()
def predict(
    context: typer.Context,
    patients: PatientsFile = None,
    measurements: MeasurementFiles = None,
    site: Conventions = None,
    tau: Taus = None,
    time: Times = None,
    at: At = None,
    allow_missing: AllowMissing = False,
    version: VersionOption = "latest",
    csv: Table = None,
    as_json: AsJson = False,
) -> None:
    """Predict for a batch of patients in files. They are read here, and never sent."""
    with _telling_warnings():
        result = _client(context).result(_version(version))
    people = read_batch(result.study, patients, measurements or [], site, allow_missing)
    predict_batch(result, people, tau, time, at, csv, as_json)


def _client(context: typer.Context) -> "Client":
    return context.obj()


@contextmanager
def _telling_warnings() -> Iterator[None]:
    """The client's, each once and without Python's file and line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FedsitlWarning)
        yield
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"Warning: {message}", file=sys.stderr)


def _version(text: str) -> "Version":
    if text in ("latest", "current"):
        return cast("Version", text)
    if not (text.isdecimal() and len(text) < 10):
        raise ConfigError(f'"{text}" is no version. Give a number, current or latest.')
    return int(text)


def _standing(summary: "ResultSummary") -> str:
    words = ["automatic" if summary.automatic else "trial"]
    if summary.current:
        words.append("current")
    if summary.pinned:
        words.append("pinned")
    if summary.held:
        words.append(f"held for {' and '.join(summary.held_for)}" if summary.held_for else "held")
    if not summary.recomputable:
        words.append("cohort erased")
    return ", ".join([*words, *(f'"{label}"' for label in summary.labels)])


def _tell_source(source: "SourceView", as_json: bool) -> None:
    _tell(source, f"{source.name}: {source.state}. {source.last_error or ''}", as_json)


def _tell_standing(summary: "ResultSummary", as_json: bool) -> None:
    _tell(summary, f"Result {summary.version}: {_standing(summary)}.", as_json)


def tell_erasure(erasure: "Erasure", as_json: bool) -> None:
    kept = erasure.current
    origin = "uploaded" if kept.origin == "upload" else "read from the site's files"
    lines = [
        f"Erased cohorts: {erasure.erased}. Backups that were made before still hold them.",
        f"The cohort of {kept.patients} patients that was {origin} "
        f"{kept.created_at:%Y-%m-%d %H:%M} UTC is in use, and is kept.",
    ]
    if kept.file_error:
        lines.append(f"Warning: it may be out of date. {kept.file_error}")
    if erasure.awaited:
        lines.append(
            f"Warning: fits under way need {erasure.awaited} more. Run this again after them."
        )
    _tell(erasure, "\n".join(lines), as_json)


def _tell(content: object, sentence: str, as_json: bool) -> None:
    if as_json:
        print_json(content)
    else:
        console.print(sentence.strip())


def _tell_result(result: "Result", tau: float | None, as_json: bool) -> None:
    print(result.to_json() if as_json else f"Result {result.version}\n{result.summary(tau)}")
