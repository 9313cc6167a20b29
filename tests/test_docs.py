"""Every sample in the README and the docs, run as a reader would run it.

A `text` block under a sample, in the same section, is what that sample prints. With
FEDSITL_TEST_REWRITE=1 these tests write those blocks and the tutorial's pictures anew.
"""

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
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest

import fedsitl as package
from fedsitl import Study, read_site, read_tables
from fedsitl.data.settings import FitSettings, ReleasePolicy
from fedsitl.data.site import SiteFile
from fedsitl.data.specs import MeasurementsSpec, PatientsSpec
from fedsitl.node.settings import NodeSettings
from tests.cli.command import ROOT, fedsitl
from tests.editing import append_text
from tests.formats.surface import commands
from tests.target.calls import push, result
from tests.warm import WarmNode

PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in (
        ROOT / "README.md",
        ROOT / "examples" / "README.md",
        *sorted(ROOT.glob("docs/*.md")),
    )
}
APART = ("docs/examples.md", "docs/tutorial.md")  # they have tests of their own
# By language: what runs a script, and a line of it that ends one sample's output.
RUNNERS = {
    "sh": (["bash", "-euo", "pipefail", "-c"], r"printf '\036'"),
    "python": ([sys.executable, "-c"], r"print(end='\036', flush=True)"),
    "r": (["Rscript", "-"], r"cat('\036')"),
}
REWRITE = bool(os.environ.get("FEDSITL_TEST_REWRITE"))
BLOCK = re.compile(r"^```(?P<language>\w+)\n(?P<content>.*?)^```", re.DOTALL | re.MULTILINE)
# Any other whole number is a count or a setting, and is compared like a word.
ROUNDED = re.compile(r"-?\d+(?:\.\d+(?:e[-+]\d+)?|e[-+]\d+|(?=%))")


def blocks(text, language):
    return [block for block in BLOCK.finditer(text) if block["language"] == language]


def samples(page, language):
    return [block["content"] for block in blocks(PAGES[page], language)]


def output_blocks(text):
    """By the place at which their sample starts."""
    return {
        sample.start(): block
        for sample, block in pairwise(BLOCK.finditer(text))
        if sample["language"] in RUNNERS
        and block["language"] == "text"
        and "\n#" not in text[sample.end() : block.start()]
    }


def agree(shown, printed):
    """In every word, and in each rounded number but for one unit of its last digit.

    Another BLAS can tip a rounding, or change the digits beyond the sixth.
    """
    if ROUNDED.sub(" # ", shown).split() != ROUNDED.sub(" # ", printed).split():
        return False
    for pair in zip(ROUNDED.findall(shown), ROUNDED.findall(printed), strict=True):
        one, other = map(Decimal, pair)
        last_digit = Decimal(10) ** min(one.as_tuple().exponent, other.as_tuple().exponent)
        if abs(one - other) > max(last_digit, abs(one) / 10**6):
            return False
    return True


def rewritten(text, printed):
    """The page with what each sample `printed` in its output block."""
    for start, block in reversed(output_blocks(text).items()):
        lines = "".join(f"{line.rstrip()}\n" for line in printed[start].strip("\n").splitlines())
        text = text[: block.start("content")] + lines + text[block.end("content") :]
    return text


def runnable(code):
    """Without Docker. These tests run inside `make test`, so make and pip are only rehearsed."""
    code = re.sub(r"(?m)^docker .*\n", "", code)
    code = re.sub(r"(?m)^make ", f"make --dry-run -C '{ROOT}' ", code)
    return re.sub(
        r'(?m)^pip install "\.\[(\w+)\]"', rf"grep '^\1 = ' '{ROOT}/pyproject.toml'", code
    )


def run_page(page, folder, **variables):
    """Run each language's samples as one script, and hold the page's output blocks against them.

    Returns what each sample printed, by the place at which it starts.
    """
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    text, printed = PAGES[page], {}
    for language, (command, mark) in RUNNERS.items():
        found = blocks(text, language)
        if not any(scripts := [runnable(sample["content"]) for sample in found]):
            continue
        code = "".join(f"{script}{mark}\n" for script in scripts)
        needed = [command[0], *re.findall(r"\b(curl|jq) ", code)]
        if absent := [program for program in needed if not shutil.which(program)]:
            pytest.skip(f"needs {absent[0]}")
        done = subprocess.run(
            command if language == "r" else [*command, code],
            input=code if language == "r" else "",
            cwd=folder,
            env=os.environ | variables | {"PATH": search},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        outputs = done.stdout.split("\036")[:-1]
        printed |= zip((sample.start() for sample in found), outputs, strict=True)
    for start, block in output_blocks(text).items():
        assert REWRITE or agree(block["content"], printed[start]), (
            f"{page} shows\n{block['content']}\nbut its sample prints\n{printed[start]}\n"
            "If that is right, run this test with FEDSITL_TEST_REWRITE=1, and reread the page."
        )
    if REWRITE and output_blocks(text):
        (ROOT / page).write_text(rewritten(text, printed), encoding="utf-8")
    return printed


@pytest.mark.parametrize(
    "page",
    [
        p
        for p in PAGES
        if p not in APART and any(runnable("".join(samples(p, language))) for language in RUNNERS)
    ],
)
def test_the_samples_of_a_page_run_and_print_what_it_shows(page, sites, releases):
    folder, variables = sites["target"].parents[1], {}
    shutil.copytree(folder / "east", folder / "center", ignore=shutil.ignore_patterns("*.toml"))
    append_text(sites["target"], "[fit]\nresamples = 20")
    if page == "docs/developing.md":
        variables["PYTHONPATH"] = os.pathsep.join([str(ROOT), *sys.path])
    if page == "docs/maintaining.md":  # something to back up
        fedsitl("token", "create", sites["target"], "--role", "admin", "--name", "reader")
    with ExitStack() as stack:
        if re.search("FEDSITL_URL|target invite", PAGES[page]):
            node = stack.enter_context(WarmNode("target", sites["target"]))
            token = node.token("admin", "reader")
            api = stack.enter_context(node.client(token))
            result(api, 1)
            push(api, releases[2])
            port = str(httpx.URL(node.url).port)
            variables = {"FEDSITL_URL": node.url, "FEDSITL_TOKEN": token, "FEDSITL_PORT": port}
        assert any(run_page(page, folder, **variables).values())


def test_the_tutorial_prints_what_it_shows_and_makes_its_pictures(tmp_path):
    page = "docs/tutorial.md"
    printed = run_page(page, tmp_path, MPLBACKEND="agg")
    assert {start for start in printed if printed[start]} == output_blocks(PAGES[page]).keys()
    pictures = re.findall(r"images/([\w.-]+)", PAGES[page])
    assert sorted(path.name for path in tmp_path.glob("*.png")) == sorted(pictures)
    if REWRITE:
        for picture in pictures:
            shutil.copyfile(tmp_path / picture, ROOT / "docs" / "images" / picture)


@pytest.mark.parametrize(
    ("printed", "is_same"),
    [
        ("26 events:  loss 0.188, risk 0.4 or 60%, p 1.2e-05", True),
        ("26 events: loss 0.189, risk 0.41 or 61%, p 1.3e-05", True),
        ("26 events: loss 0.190, risk 0.4 or 60%, p 1.2e-05", False),
        ("26 events: loss -0.188, risk 0.4 or 60%, p 1.2e-05", False),
        ("26 events: loss 0.188, risk 0.42 or 60%, p 1.2e-05", False),
        ("26 events: loss 0.188, risk 0.4 or 62%, p 1.2e-05", False),
        ("26 events: loss 0.188, risk 0.4 or 60%, p 1.2e-04", False),
        ("27 events: loss 0.188, risk 0.4 or 60%, p 1.2e-05", False),
        ("26 deaths: loss 0.188, risk 0.4 or 60%, p 1.2e-05", False),
    ],
)
def test_a_tipped_rounding_passes_and_a_stale_figure_does_not(printed, is_same):
    assert agree("26 events: loss 0.188, risk 0.4 or 60%, p 1.2e-05", printed) == is_same


def test_rewriting_changes_only_the_output_blocks():
    page = "```sh\na\n```\nIt prints:\n```text\n{}```\n```sh\nb\n```\n# Next\n```text\nkept\n```\n"
    assert rewritten(page.format("old\n"), {0: "\n new  \n1\n"}) == page.format(" new\n1\n")


def test_the_only_text_block_that_no_sample_prints_is_a_real_warning(tmp_path, monkeypatch):
    apart = [
        block["content"].strip()
        for text in PAGES.values()
        for block in blocks(text, "text")
        if block.span() not in [output.span() for output in output_blocks(text).values()]
    ]
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).normal(50, 10, 300).round(1)
    values[212] *= 100
    labs = pd.DataFrame({"id": np.arange(300) // 2, "time": [0, 1] * 150, "value": values})
    labs.to_csv("gfr.csv", index=False)
    people = pd.DataFrame({"id": range(150), "time": 2, "event": 1})
    study = Study(name="s", landmark=1, curves=[{"name": "gfr", "domain": (0, 1)}])
    assert apart == list(read_tables(study, people, {"gfr": "gfr.csv"}).flow.warnings)


def test_the_examples_run_on_real_data_and_say_that_their_centers_are_artificial(
    real_data, tmp_path
):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "data").symlink_to(real_data)
    printed = "".join(run_page("docs/examples.md", tmp_path).values())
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
        for member in listed or [key for key in vars(thing) if members and key[0] != "_"]:
            yield f"{name}.{member}", getattr(thing, member)


def test_the_reference_has_every_public_name_with_its_arguments_and_what_it_returns():
    things = dict(in_the_reference())
    lacking = {name for name in package.__all__ if f"fedsitl.{name}" not in things}
    assert lacking <= set(vars(package.errors))
    for name, thing in things.items():
        check_is_described(name, thing)


@pytest.mark.parametrize("kind", ["Study", "Patients", "Cohort", "Basis", "ReleasePolicy"])
def test_public_methods_beyond_the_reference_are_described_too(kind):
    for name, member in vars(getattr(package, kind)).items():
        is_method = inspect.isroutine(member) or isinstance(member, property)
        if is_method and not name.startswith(("_", "model_")):
            check_is_described(name, getattr(getattr(package, kind), name))


def check_is_described(name, thing):
    assert thing.__doc__, name
    if inspect.isroutine(thing) and callable(thing):
        signature = inspect.signature(thing)
        arguments = [argument for argument in signature.parameters if argument != "self"]
        assert [a for a in arguments if f" {a}: " not in thing.__doc__] == [], name
        assert ("Returns:" in thing.__doc__) == (signature.return_annotation is not None), name
