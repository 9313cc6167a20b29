"""Comparing written codes, such as categories and statuses."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from fedsitl.data.tables.table import plain
from fedsitl.model.arrays import Ints

YES = frozenset({"1", "true", "t", "yes", "y"})
NO = frozenset({"0", "false", "f", "no", "n"})
MISSING = frozenset(
    {"", ".", "-", "--", "'--", "?", "\\n", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat"}
    | {"null", "(null)", "#null!", "none", "missing"}
)
_SCIENTIFIC = re.compile(r"\d(\.\d+)?e[-+]\d\d?")  # as Java writes a decimal zero: 0E-10


def spelling(code: object) -> str:
    """One form for the ways to write a code: 1, 1.0 and "1,0" agree, as do "Male " and "male"."""
    text = str(code)
    if text.isascii() and text.isdecimal() and len(text) < 20:  # the common case, as of ids
        return text.lstrip("0") or "0"
    text = plain(text)
    if _SCIENTIFIC.fullmatch(text):
        text = format(float(text), "f") if float(text).is_integer() else text
    whole, _, fraction = text.replace(",", ".").partition(".")
    is_integer = whole.removeprefix("-").isdecimal() and len(whole) < 20 and not fraction.strip("0")
    return str(int(whole)) if is_integer else text


def level_indices(codes: Iterable[object], levels: Sequence[str]) -> Ints:
    """Each code's place among `levels`, or −1."""
    places = {spelling(level): place for place, level in enumerate(levels)}
    texts = list(map(str, codes))
    found = {text: places.get(spelling(text), -1) for text in set(texts)}
    return np.array([found[text] for text in texts], np.int64)
