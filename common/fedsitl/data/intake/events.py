"""Who had the event. A coding that is not plainly yes or no is never guessed."""

import re

import numpy as np

from fedsitl.data.codes import NO, YES, spelling
from fedsitl.data.intake.view import View, holds
from fedsitl.data.specs import PatientsSpec
from fedsitl.data.tables.table import Column, plain, quoted, words
from fedsitl.errors import DataError
from fedsitl.model.arrays import Flags, Floats

_MOST_CODES = 4
# Words that make a yes a censoring, words that may, and words that only seem to.
_NO_EVENT = re.compile(
    r"(?<!li)(?<!as)(?<!des)[cz]ens(?!us|e)|cnsr|cnso|\b(cen|csr|ltfu|vivant|vivo|lebt|lebend)\b"
    r"|alive|living|surviv(ed|or|ing)|functioning|free\b|\bno event|lost to f"
)
_UNCLEAR = re.compile(
    r"^(graft |patient )?surv(ival)?$|vital|(dead|death) (or )?alive|alive (or )?dead"
)
_HARMLESS = re.compile(
    r"\b(un|not? ?|non ?)(censored|alive|functioning)|living (donor|related)"
    r"|(?<=.)(death ?cens\w*|cens\w* (for|at|by) death)|death ?cens\w*(?= [a-z]{2})(?! flag| ind)"
)
_LEGEND = re.compile(r"\b([01]) ?[=:] ?([^\d,;)]+)")
_COMPETING = (
    "If one means that the event can no longer happen, as a death does, counting it as censored "
    "overstates the risk: name it as competing in the study, and give competing_values."
)

CENSORED, EVENT, COMPETING = 0.0, 1.0, 2.0


def read_status(view: View, column: Column, spec: PatientsSpec) -> tuple[Floats, Flags]:
    """How each row's follow-up ended, and where that is missing."""
    stated = (*(spec.event_values or ()), *spec.competing_codes, *(spec.censored_values or ()))
    is_stated = holds(column, stated)
    missing = view.missing(column) & ~is_stated
    present = column.take(~missing)
    if spec.event_values is None:
        return np.where(missing, np.nan, _plain_events(view, column, present)), missing
    event, competing = holds(column, spec.event_values), holds(column, spec.competing_codes)
    if not event.any():
        raise _error(present, "no row has an event")
    others = _codes(column.take(~event & ~competing & ~missing))
    advice = "" if spec.tells_competing else f" {_COMPETING}"
    if spec.censored_values:
        keys = "event_values, competing_values" if spec.competing_codes else "event_values"
        remedy = f"Correct it, or add it to {keys} or censored_values."
        view.findings.refuse(column, ~is_stated & ~missing, "has an unknown code", remedy)
        if len(others) > 1 and not spec.tells_competing:
            view.findings.note(column, f"has {len(others)} codes that count as censored.{advice}")
    elif len(others) > 1:
        view.findings.warnings.append(
            f'{column.file}: in column "{column.name}", {_describe(others)} all count as censored. '
            f"List them in censored_values to confirm it, and to catch a misspelt event.{advice}"
        )
    return np.select([missing, event, competing], [np.nan, EVENT, COMPETING], CENSORED), missing


def read_competing(view: View, column: Column, spec: PatientsSpec) -> tuple[Floats, Flags]:
    """From a column of its own: 1 for the competing event, and where that is missing."""
    missing = view.missing(column) & ~holds(column, spec.competing_values or ())
    if spec.competing_values is None:
        had = _plain_events(view, column, column.take(~missing), "competing_values")
    else:
        had = holds(column, spec.competing_values)
    return np.where(missing, np.nan, had), missing


def _plain_events(view: View, column: Column, present: Column, key: str = "event_values") -> Flags:
    labels = {spelling(t): plain(column.label_of(t)) for t in present.distinct[0]}
    if says_no_event(column.name):
        raise _error(present, "by its name a yes may mean that there was no event", key)
    if _LEGEND.search(plain(column.caption)) and says_no_event(column.caption):
        raise _error(present, "by its label 1 may mean that there was no event", key)
    if _UNCLEAR.search(" ".join(words(column.name))) or says_no_event(column.caption):
        view.findings.warnings.append(
            f'{column.file}: a yes in column "{column.name}" is taken as the event, though its '
            f"name or label could mean the opposite. Set {key} to confirm it."
        )
    if set(labels.values()) <= YES | NO:  # as in SPSS, where 1 is often yes and 2 is no
        return holds(column, [code for code, label in labels.items() if label in YES])
    if not labels.keys() <= YES | NO:
        raise _error(present, "it is unclear which is the event", key)
    if any(says_no_event(label) for code, label in labels.items() if code in YES):
        raise _error(present, "by its labels 1 may mean that there was no event", key)
    if column.labels:
        view.findings.note(column, "has labels; its code 1 is taken as the event.")
    return holds(column, [code for code in labels if code in YES])


def says_no_event(title: str) -> bool:
    """Whether a yes under this title, or a code with this label, may be a censoring."""
    # A legend, as in "status (0 = censored, 1 = dead)", says more than the words in it.
    legend = {code: text.strip() for code, text in _LEGEND.findall(plain(title))}
    if legend.get("1", "yes") not in YES:
        return legend["1"] in NO or says_no_event(legend["1"])
    if "0" in legend and says_no_event(legend["0"]):
        return False
    text = " ".join(words(title))
    return bool(_NO_EVENT.search(_UNCLEAR.sub("", _HARMLESS.sub("", text))))


def _codes(column: Column) -> list[str]:
    return sorted(set(map(spelling, column.distinct[0])))


def _are_public(codes: list[str]) -> bool:
    """A few short codes describe the coding. Anything more may be patients' own values."""
    return len(codes) <= _MOST_CODES and all(len(code) <= 2 for code in codes)


def _describe(codes: list[str]) -> str:
    return " and ".join(codes) if codes and _are_public(codes) else f"{len(codes)} different values"


def _error(present: Column, problem: str, key: str = "event_values") -> DataError:
    codes = _codes(present)
    labelled = [f"{text} = {present.labels[text]}" for text in codes if text in present.labels]
    remedy = f"Set {key} in the site file to the codes that mean the event."
    if len(codes) == 3 and key == "event_values":
        remedy += " Those of a competing event, such as death, go in competing_values."
    return DataError(
        f"{present.subject} holds {_describe(codes)}, so {problem}. {remedy}",
        quoted(labelled or ([] if _are_public(codes) else codes), 8),
    )
