"""Whatever a program can use is described: arguments, stored fields and the codes of warnings."""

import inspect
import re
from pathlib import Path

import pytest

import fedsitl
from fedsitl.exchange.documents.warning_codes import WarningCode

PAGE = (Path(__file__).parents[2] / "docs" / "documents.md").read_text(encoding="utf-8")


def first_column(heading):
    """The names in code font that the rows of the table under this heading start with."""
    section = PAGE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\|([^|]*)\|", section)))


def routines(name):
    """A public function, or the public methods that fedsitl gives a public class."""
    thing = getattr(fedsitl, name)
    if not inspect.isclass(thing):
        return {name: thing}
    ours = [base for base in thing.__mro__ if base.__module__.startswith("fedsitl")]
    names = {key for base in ours for key in vars(base) if not key.startswith(("_", "model_"))}
    members = {key: getattr(thing, key, None) for key in names}
    return {key: m for key, m in members.items() if inspect.isroutine(m) and callable(m)}


@pytest.mark.parametrize("name", fedsitl.__all__)
def test_every_public_function_and_method_describes_its_arguments_and_what_it_returns(name):
    assert getattr(fedsitl, name).__doc__
    lacking = []
    for key, routine in routines(name).items():
        signature, text = inspect.signature(routine), inspect.getdoc(routine) or ""
        arguments = [argument for argument in signature.parameters if argument != "self"]
        lacking += [f"{key}({a})" for a in arguments if not re.search(rf"(?m)^ +\**{a}: ", text)]
        if signature.return_annotation is not None and not re.search("Returns:|Yields:", text):
            lacking.append(f"what {key} returns")
    assert sorted(lacking) == []


@pytest.mark.parametrize("document", [fedsitl.Release, fedsitl.Result])
def test_the_table_of_a_document_has_its_fields(document):
    assert set(first_column(document.__name__)) == set(document.model_fields) - {"format_version"}


def test_the_table_of_warnings_has_every_code_once():
    assert first_column("Warnings") == [code.value for code in WarningCode]
