"""Every sample in the README and the docs, run as a reader would run it."""

import inspect
import os
import pkgutil
import re
import shutil
import subprocess
import sys
import textwrap
import tomllib
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest

import fedsitl as package
from fedsitl import Study, read_site
from fedsitl.data.settings import FitSettings, ReleasePolicy
from fedsitl.data.site import SiteFile
from fedsitl.data.specs import MeasurementsSpec, PatientsSpec
from fedsitl.node.settings import NodeSettings
from fedsitl_cli.demo.processes import NodeProcess
from tests.cli.command import ROOT, fedsitl
from tests.editing import append_text
from tests.formats.surface import commands
from tests.target.calls import push, result

PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in (
        ROOT / "README.md",
        ROOT / "examples" / "README.md",
        *sorted(ROOT.glob("docs/*.md")),
    )
}
APART = ("docs/examples.md", "docs/tutorial.md")  # they have tests of their own
RUNNERS = {
    "sh": ["bash", "-euo", "pipefail", "-c"],
    "python": [sys.executable, "-c"],
    "r": ["Rscript", "-"],
}


def samples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def runnable(code):
    """Without Docker. These tests run inside `make test`, so make and pip are only rehearsed."""
    code = re.sub(r"(?m)^docker .*\n", "", code)
    code = re.sub(r"(?m)^make ", f"make --dry-run -C '{ROOT}' ", code)
    return re.sub(
        r'(?m)^pip install "\.\[(\w+)\]"', rf"grep '^\1 = ' '{ROOT}/pyproject.toml'", code
    )


def run_page(page, folder, **variables):
    """Each language's samples as one script. Returns what they printed."""
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    printed = ""
    for language, command in RUNNERS.items():
        if code := runnable("\n".join(samples(page, language))):
            needed = [command[0], *re.findall(r"\b(curl|jq) ", code)]
            if absent := [program for program in needed if not shutil.which(program)]:
                pytest.skip(f"needs {absent[0]}")
            done = subprocess.run(
                command if language == "r" else [*command, code],
                input=code * (language == "r"),
                cwd=folder,
                env=os.environ | variables | {"PATH": search},
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, done.stdout + done.stderr
            printed += done.stdout
    return printed


@pytest.mark.parametrize(
    "page",
    [
        p
        for p in PAGES
        if p not in APART and any(runnable("".join(samples(p, language))) for language in RUNNERS)
    ],
)
def test_the_samples_of_a_page_run(page, sites, releases):
    folder, variables = sites["target"].parents[1], {}
    shutil.copytree(folder / "east", folder / "center", ignore=shutil.ignore_patterns("*.toml"))
    append_text(sites["target"], "[fit]\nresamples = 20")
    if page == "docs/developing.md":
        variables["PYTHONPATH"] = os.pathsep.join([str(ROOT), *sys.path])
    if page == "docs/maintaining.md":  # something to back up
        fedsitl("token", "create", sites["target"], "--role", "admin", "--name", "reader")
    with ExitStack() as stack:
        if re.search("FEDSITL_URL|target invite", PAGES[page]):
            node = stack.enter_context(NodeProcess("target", sites["target"]))
            token = node.token("admin", "reader")
            api = stack.enter_context(node.client(token))
            result(api, 1)
            push(api, releases[2])
            port = str(httpx.URL(node.url).port)
            variables = {"FEDSITL_URL": node.url, "FEDSITL_TOKEN": token, "FEDSITL_PORT": port}
        assert run_page(page, folder, **variables)


def test_the_tutorial_prints_what_it_shows_and_makes_its_pictures(tmp_path):
    page, number = "docs/tutorial.md", r"-?\d+\.\d+"
    printed, shown = run_page(page, tmp_path, MPLBACKEND="agg"), "".join(samples(page, "text"))
    assert re.sub(number, "", printed).split() == re.sub(number, "", shown).split()
    ours, theirs = (list(map(float, re.findall(number, text))) for text in (printed, shown))
    assert ours == pytest.approx(theirs, abs=0.011)
    pictures = re.findall(r"images/([\w.-]+)", PAGES[page])
    assert sorted(path.name for path in tmp_path.glob("*.png")) == sorted(pictures)


def test_the_examples_run_on_real_data_and_say_that_their_centers_are_artificial(
    real_data, tmp_path
):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "data").symlink_to(real_data)
    printed = run_page("docs/examples.md", tmp_path)
    upper = re.findall(r"bilirubin: twice as high throughout +\S+ +\S+ +(\S+)", printed)[0]
    assert float(upper) < 1
    assert "artificial centers" in (tmp_path / "pbc" / "report.html").read_text(encoding="utf-8")
    for folder, counts in (("pbc", (278, 107)), ("centers", (355, 74))):
        cohorts = [read_site(site) for site in tmp_path.glob(f"{folder}/*/site.toml")]
        assert (sum(map(len, cohorts)), sum(cohort.events for cohort in cohorts)) == counts
    rows = re.findall(r"(stable|declining) 0.10 +([\d.]+) +([\d.]+) +([\d.]+)", printed)
    (stable, lower, upper), (declining, _, _) = ([float(x) for x in row[1:]] for row in rows)
    assert lower < stable < upper
    assert declining < stable
    assert re.search(r"Levels? .*0\.5 (is|are) (not identified|extrapolated)", printed)


def test_the_toml_samples_are_valid_and_no_sample_is_in_a_language_that_is_not_run():
    files = [tomllib.loads(text) for page in PAGES for text in samples(page, "toml")]
    for content in files:
        if content.keys() & {"patients", "measurements"}:
            SiteFile.model_validate({"name": "sample", "patients": {"file": "a.csv"}} | content)
        else:
            Study.model_validate(content)
    assert len(files) >= 3
    assert set(re.findall(r"^```(\w+)", "\n".join(PAGES.values()), re.MULTILINE)) == {
        *RUNNERS,
        *("toml", "text", "nginx"),
    }
    (block,) = samples("docs/deploy.md", "nginx")
    assert textwrap.indent(block, "    ") in (ROOT / "deploy" / "nginx.conf").read_text()


def test_every_command_is_documented_and_every_documented_one_exists_with_its_flags():
    real = dict(commands())
    assert [name for name in real if f"`{name}" not in PAGES["docs/cli.md"]] == []
    for text in re.findall(r"`(fedsitl [a-z][^`]*)`", "\n".join(PAGES.values())):
        if text != "fedsitl client":
            (command,) = (
                c for name, c in real.items() if f"{' '.join(text.split())} ".startswith(f"{name} ")
            )
            flags = {flag for p in command.params for flag in (*p.opts, *p.secondary_opts)}
            assert set(re.findall(r"--[a-z-]+", text)) <= flags, text


def test_every_setting_is_documented():
    models = (NodeSettings, FitSettings, ReleasePolicy, PatientsSpec, MeasurementsSpec)
    text = "\n".join(PAGES.values())
    assert [
        key for m in models for key in m.model_fields if not re.search(rf"[`\n]{key}\b", text)
    ] == []


@pytest.mark.parametrize("page", PAGES)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[page]):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def in_the_reference():
    entry = r"auto(?:function|class):: (\S+)(\n +:members:.*(?:\n      .*)*)?"
    for name, members in re.findall(entry, PAGES["docs/reference.md"]):
        thing = pkgutil.resolve_name(name)
        yield name, thing
        listed = re.findall(r"\w+", members)[1:]
        for member in listed or [own for own in vars(thing) if members and own[0] != "_"]:
            yield f"{name}.{member}", getattr(thing, member)


def test_the_reference_has_every_public_name_with_its_arguments_and_what_it_returns():
    things = dict(in_the_reference())
    lacking = {name for name in package.__all__ if f"fedsitl.{name}" not in things}
    assert lacking <= set(vars(package.errors))
    for name, thing in things.items():
        assert thing.__doc__, name
        if inspect.isroutine(thing) and callable(thing):
            signature = inspect.signature(thing)
            assert [p for p in signature.parameters if f" {p}: " not in thing.__doc__] in (
                [],
                ["self"],
            ), name
            assert ("Returns:" in thing.__doc__) == (signature.return_annotation is not None), name
