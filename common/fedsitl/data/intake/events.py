"""Who had the event. A coding that is not plainly yes or no is never guessed."""

import re

from fedsitl.data.codes import NO, YES, spelling
from fedsitl.data.intake.view import View, holds
from fedsitl.data.specs import PatientsSpec
from fedsitl.data.tables.table import Column, plain, quoted
from fedsitl.errors import DataError
from fedsitl.model.arrays import Flags

_MOST_CODES = 4
_SURVIVED = re.compile(r"(is.?)?(cnsr|censor|censored|alive|living|survived|functioning)\b")
_REMEDY = "Set event_values in the site file to the codes that mean the event."


def read_events(view: View, column: Column, spec: PatientsSpec) -> tuple[Flags, Flags]:
    """Who had the event, and whose status is missing."""
    stated = (*(spec.event_values or ()), *(spec.censored_values or ()))
    missing = view.missing(column) & ~holds(column, stated)
    present = column.take(~missing)
    if spec.event_values is None:
        return _plain_events(view, column, present), missing
    event = holds(column, spec.event_values)
    if not event.any():
        raise _error(present, "no row has an event")
    if spec.censored_values:
        remedy = "Correct it, or add it to event_values or censored_values."
        view.findings.refuse(
            column, ~holds(column, stated) & ~missing, "has an unknown code", remedy
        )
    elif len(others := _codes(column.take(~event & ~missing))) > 1:
        view.findings.warnings.append(
            f'{column.file}: in column "{column.name}", {_describe(others)} all count as censored. '
            "List them in censored_values to confirm it, and to catch a misspelt event."
        )
    return event, missing


def _plain_events(view: View, column: Column, present: Column) -> Flags:
    labels = {spelling(t): plain(column.labels.get(t, t)) for t in present.distinct[0]}
    if _SURVIVED.match(plain(column.name)):
        raise _error(present, "by its name a yes may mean that there was no event")
    if set(labels.values()) <= YES | NO:  # as in SPSS, where 1 is often yes and 2 is no
        return holds(column, [code for code, label in labels.items() if label in YES])
    if not labels.keys() <= YES | NO:
        raise _error(present, "it is unclear which is the event")
    if any(_SURVIVED.match(label) for code, label in labels.items() if code in YES):
        raise _error(present, "by its labels 1 may mean that there was no event")
    if column.labels:
        view.findings.note(column, "has labels; its code 1 is taken as the event.")
    return holds(column, [code for code in labels if code in YES])


def _codes(column: Column) -> list[str]:
    return sorted(set(map(spelling, column.distinct[0])))


def _are_public(codes: list[str]) -> bool:
    """A few short codes describe the coding. Anything more may be patients' own values."""
    return len(codes) <= _MOST_CODES and all(len(code) <= 2 for code in codes)


def _describe(codes: list[str]) -> str:
    return " and ".join(codes) if codes and _are_public(codes) else f"{len(codes)} different values"


def _error(present: Column, problem: str) -> DataError:
    codes = _codes(present)
    labelled = [f"{text} = {present.labels[text]}" for text in codes if text in present.labels]
    return DataError(
        f'{present.file}: column "{present.name}" holds {_describe(codes)}, so {problem}. '
        f"{_REMEDY}",
        quoted(labelled or ([] if _are_public(codes) else codes), 8),
    )
