"""A patient's ordinary predictors: numbers and categories."""

import numpy as np

from fedsitl.data.coding import level_indices, spelling
from fedsitl.data.intake.numbers import read_numbers
from fedsitl.data.intake.view import View
from fedsitl.data.specs import PatientsSpec
from fedsitl.data.study import Scalar
from fedsitl.data.tables.table import Column
from fedsitl.model.arrays import Flags, Floats

_TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_STAND_INS = (-9999, -999, -99, -9, 999, 9999, 99999)


def read_scalar(
    view: View, column: Column, scalar: Scalar, spec: PatientsSpec
) -> tuple[Floats, Flags]:
    """Numbers, or indices of levels; and which are missing."""
    if scalar.levels:
        return _category(view, column, scalar, spec)
    texts, codes = column.distinct
    spellings = list(map(spelling, texts))
    if set(spellings) - view.missing_codes <= _TRUTHS.keys():
        values = np.array([_TRUTHS.get(text, np.nan) for text in spellings])[codes]
        return values, np.isnan(values)
    values, missing = read_numbers(view, column, limits=True)
    warn_of_stand_ins(view, column, values)
    return values * spec.factors.get(scalar.name, 1.0), missing


def warn_of_stand_ins(view: View, column: Column, values: Floats) -> None:
    """Such as -999, where it lies further from all other values than they spread."""
    suspect = np.isin(values, _STAND_INS)
    others = values[~suspect & ~np.isnan(values)]
    if suspect.any() and len(others):
        low, high = others.min(), others.max()
        far = suspect & (
            (values > 2 * high - low) | (values < 2 * low - high) | (values < 0) & (low >= 0)
        )
        if far.any():
            view.findings.warnings.append(
                f'{column.file}: column "{column.name}" has {far.sum()} values of all nines, far '
                "from the rest. If they mean that there is no value, list them in missing_values."
            )


def _category(
    view: View, column: Column, scalar: Scalar, spec: PatientsSpec
) -> tuple[Floats, Flags]:
    """The center's own name for a code comes first, then its label in the file, then the code."""
    levels = scalar.levels or ()
    local = {spelling(code): level for code, level in spec.categories.get(scalar.name, {}).items()}
    texts, codes = column.distinct
    labels = [column.labels.get(text, text) for text in texts]
    indices = np.full(len(texts), -1)
    for names in (
        [local.get(spelling(text), "") for text in texts],
        [local.get(spelling(label), "") for label in labels],
        labels,
        texts,
    ):
        indices = np.where(indices < 0, level_indices(names, levels), indices)
    unmatched = indices[codes] < 0
    missing = unmatched & view.missing(column)
    view.findings.refuse(
        column,
        unmatched & ~missing,
        "has a category unknown to the study",
        f"Say which of {', '.join(levels)} it is under [patients.categories.{scalar.name}], or "
        "list it in missing_values. If its letters look wrong, set `encoding`.",
    )
    return np.where(unmatched, np.nan, indices[codes]), missing
