"""Changing a site's files and documents the way people do."""

import json

import pandas as pd

from fedsitl.exchange.documents.release import ReleaseContent


def edit_table(path, change):
    change(pd.read_csv(path, dtype=str, keep_default_na=False)).to_csv(path, index=False)


def set_cell(path, column, row, text):
    """`row` counts as in a spreadsheet, where the header is row 1."""
    edit_table(path, lambda t: t.assign(**{column: t[column].mask(t.index == row - 2, text)}))


def replace_text(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def append_text(path, text):
    path.write_text(f"{path.read_text()}\n{text}\n")


def drop_patients(site, count):
    """The first patients leave both of a simulated center's tables."""
    gone = pd.read_csv(site.with_name("patients.csv"), dtype=str)["id"][:count]
    for name in ("patients.csv", "gfr.csv"):
        edit_table(site.with_name(name), lambda table: table[~table["id"].isin(gone)])


def tampered(release, **fields):
    """The release's JSON with other fields, and its old digest."""
    return json.dumps(json.loads(release.to_json()) | fields)


def reissued(release, secret=None, **fields):
    """A valid release with other fields, signed if there is a secret."""
    content = {name: getattr(release, name) for name in ReleaseContent.model_fields} | fields
    return ReleaseContent(**content | {"study_fingerprint": content["study"].fingerprint}).sealed(
        secret
    )
