"""A summary's paragraphs and tables, as text for a terminal or as HTML for a notebook."""

from collections.abc import Iterable
from html import escape

import pandas as pd

Part = str | pd.DataFrame

_NUMBER = "{:.4g}".format


def as_text(parts: Iterable[Part]) -> str:
    """A paragraph that ends in a colon stands right above its table."""
    texts = (
        part
        if isinstance(part, str)
        else part.to_string(index=False, na_rep="", float_format=_NUMBER)
        for part in parts
    )
    return "".join(
        text + ("\n" if text.endswith(":") else "\n\n") for text in texts if text
    ).rstrip()


def as_html(parts: Iterable[Part]) -> str:
    """Everything is escaped, since names come from other centers."""
    return "\n".join(
        f"<p>{'<br>'.join(map(escape, part.splitlines()))}</p>"
        if isinstance(part, str)
        else part.to_html(index=False, na_rep="", float_format=_NUMBER, border=0)
        for part in parts
        if len(part)
    )
