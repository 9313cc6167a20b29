"""Turning written codes into events and categories."""

from collections.abc import Iterable, Sequence

import numpy as np

from fedsitl.data.table import MISSING, Column
from fedsitl.errors import DataError
from fedsitl.model.arrays import Flags, Ints

_YES = frozenset({"1", "true", "t", "yes", "y"})
_NO = frozenset({"0", "false", "f", "no", "n"})
_MOST_STATUS_CODES = 4


def spelling(code: object) -> str:
    """One form for the ways to write a code: 1, 1.0 and "1" agree, as do "Male " and "male"."""
    text = str(code).strip().casefold()
    try:
        number = float(text)
    except ValueError:
        return text
    return str(int(number)) if number.is_integer() else text


def level_indices(codes: Iterable[object], levels: Sequence[str]) -> Ints:
    """Each code's place among `levels`, or −1."""
    places = {spelling(level): place for place, level in enumerate(levels)}
    return np.array([places.get(spelling(code), -1) for code in codes], np.int64)


def read_events(column: Column, event_values: Sequence[object] | None) -> Flags:
    """Which rows ended in the event. A coding that is not plainly yes or no is never guessed."""
    texts, codes = column.distinct
    spellings = [spelling(text) for text in texts]
    present = sorted(set(spellings) - MISSING)
    events = _YES if event_values is None else frozenset(map(spelling, event_values))
    unclear = event_values is None and not set(present) <= _YES | _NO
    if unclear or (event_values is not None and not events.intersection(present)):
        # A few short codes describe the coding; anything more may be patients' own values.
        plain = len(present) <= _MOST_STATUS_CODES and all(len(code) <= 2 for code in present)
        holds = " and ".join(present) if plain else f"{len(present)} different values"
        problem = "it is unclear which is the event" if unclear else "no row has an event"
        raise DataError(
            f'{column.file}: column "{column.name}" holds {holds}, so {problem}. '
            "Set event_values in the site file to the codes that mean the event.",
            "" if plain else ", ".join(f'"{code[:40]}"' for code in present[:8]),
        )
    return np.array([code in events for code in spellings])[codes]
