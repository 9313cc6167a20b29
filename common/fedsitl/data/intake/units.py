"""Values in several units: noticing them, and converting each by its own factor."""

import re
from collections.abc import Hashable, Sequence

import numpy as np

from fedsitl.data.codes import spelling
from fedsitl.data.intake.view import View, looked_up
from fedsitl.data.specs import MeasurementsSpec
from fedsitl.data.study import Curve
from fedsitl.data.tables.table import Column, plain, quoted, words
from fedsitl.errors import DataError
from fedsitl.model.arrays import Flags, Floats, Ints

Unit = tuple[tuple[str, ...], str]  # what is measured per what, and its size to three digits

_PREFIXES = {"": 1, "k": 1e3, "d": 0.1, "c": 0.01, "m": 1e-3, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_PREFIXES |= {"milli": 1e-3, "deci": 0.1} | dict.fromkeys(("u", "μ", "mc", "micro"), 1e-6)
_BASES = {
    **dict.fromkeys(("g", "gm", "gram"), ("mass", 1)),
    **dict.fromkeys(("mol", "mole", "eq"), ("amount", 1)),
    **dict.fromkeys(("l", "liter", "litre"), ("volume", 1)),
    **dict.fromkeys(("u", "iu", "unit"), ("activity", 1)),
    **dict.fromkeys(("", "cell", "copie"), ("count", 1)),
    **{"s": ("time", 1), "sec": ("time", 1), "min": ("time", 60), "h": ("time", 3600)},
    **{"lb": ("mass", 453.6), "mm3": ("volume", 1e-6), "kat": ("activity", 6e7), "%": ("%", 1)},
    **{"m": ("length", 1), "in": ("length", 0.0254), "m2": ("area", 1), "day": ("time", 86_400)},
    **{"pa": ("pressure", 1), "mmhg": ("pressure", 133.3), "°c": ("°c", 1), "°f": ("°f", 1)},
}
_UNMISTAKABLE = {"kg", "lb", "lbs", "cm", "mmhg", "mm[hg]", "kpa", "%", "mg%", "°c", "°f"}
_PART = re.compile(r"(?:x?10[\^*e]?([1-9]\d?)|(\d{1,6}))?(.*)")
_TITLE = re.compile(r"uom|unit(concept|source|ofmeas)|(val(ue)?|res(ult)?|lab)units?|resu$|^avalu$")
_DOMAINS = {"LB", "CM"}  # of SDTM, and no pounds or centimetres

# What a column beside a value may say of it, and what a title has besides a test's name.
_ABOUT = {"op", "operator", "comparator", "sign", "qualifier", "prefix", "unit", "units", "uom"}
_ABOUT |= {"flag", "lod", "loq", "blq", "limit", "text", "txt", "raw", "below", "above"}
_FILLERS = {"value", "val", "result", "num", "concept", "id", "source", "code"}
# CDISC has a result as it was reported, in standard units, and as analysed; each with its own unit.
# For each of these, and for any other column: whose unit it has, in order of preference.
_VERSIONS = {"orres": ["orres"], "stres": ["stres"], "aval": ["aval", "stres"]}
_VERSIONS[""] = ["aval", "stres", "orres"]

# The factor between medians that shows a mixture: of units known to differ, and of any others.
_KNOWN_RATIO, _UNKNOWN_RATIO = 1.4, 2.5
_STANDARD_ERRORS = 4


def unit_of(text: str) -> Unit | None:
    """What a written unit means, so that mg/dL, MG/DL and mg/100 mL are one."""
    bare = re.sub(r"[\s_{}\[\]()]", "", plain(text).replace(" per ", "/").replace("mg%", "mg/dl"))
    kinds, size = [], 1.0
    for place, part in enumerate(re.sub(r"/1[.,]73m\^?2?$", "", bare).split("/")):
        power, number, name = _PART.fullmatch(part).groups()  # type: ignore[union-attr]
        readings = (
            (_BASES[base], scale)
            for prefix, scale in _PREFIXES.items()
            for base in (name.removeprefix(prefix), name.removeprefix(prefix).removesuffix("s"))
            if name.startswith(prefix) and base in _BASES
        )
        (kind, amount), scale = next(readings, (("", 0), 0))
        amount *= scale * (10 ** int(power) if power else int(number or 1))
        if not amount:
            return None
        kinds.append(kind)
        size = size / amount if place else amount
    return None if set(kinds) == {"count"} else (tuple(kinds), f"{size:.3g}")


def factors_of(view: View, spec: MeasurementsSpec, used: Flags) -> Floats | float:
    """What brings each row's value to the study's unit."""
    if not isinstance(spec.factor, dict):
        return spec.factor
    column = view.column(spec.unit_column or "")
    by_meaning = {unit_of(unit): factor for unit, factor in spec.factor.items() if unit_of(unit)}
    empty = dict.fromkeys(view.missing_codes, spec.factor[""]) if "" in spec.factor else {}
    factors = looked_up(column, empty | spec.factor)
    alike = column.each(lambda text: by_meaning.get(unit_of(text), np.nan), float)
    factors = np.where(np.isnan(factors), alike, factors)
    remedy = 'Add it to `factor`, where "" stands for an empty cell.'
    view.findings.refuse(column, used & np.isnan(factors), "has a unit without a factor", remedy)
    return np.nan_to_num(factors, nan=1.0)


def holds_units(column: Column) -> bool:
    """By its cells or a title that leaves no doubt, since a "unit" may well be a ward."""
    title, texts = "".join(words(column.name)), column.distinct[0]
    if _TITLE.search(title):
        return True
    if len(texts) > 100 or "domain" in title:
        return False
    unmistakable = sum(plain(text) in _UNMISTAKABLE for text in texts)

    def is_unit(text: str) -> bool:
        label = column.label_of(text)
        is_plain = "/" in label or plain(label) in _UNMISTAKABLE  # unlike L, 4m or PM
        is_plain &= label not in _DOMAINS or unmistakable > 1
        return bool(unit_of(label)) and (is_plain or "unit" in title)

    return 2 * column.each(is_unit).sum() > column.each(bool).sum()


def describing(view: View, name: str, others: Sequence[Column]) -> list[Column]:
    """Those that may describe this column's values: urea_unit is about the column urea."""

    def stem(title: str) -> frozenset[str]:
        return frozenset(words(title)) - _ABOUT - _FILLERS

    def version(title: str) -> str:
        found = re.match(r"(?:..)?(orres|stres|aval).?$", plain(title))
        return found[1] if found else ""

    titles = view.table.titles if others else ()
    foreign = {stem(t) for t in titles if _ABOUT.isdisjoint(words(t))} - {stem(name), frozenset()}
    units = {version(c.name): c for c in others if plain(c.name).endswith("u") and version(c.name)}
    unit = next((units[kind] for kind in _VERSIONS[version(name)] if kind in units), None)
    others = [column for column in others if column is unit or column not in units.values()]
    return [c for c in others if _ABOUT.isdisjoint(words(c.name)) or stem(c.name) not in foreign]


def check_units(
    view: View, curve: Curve, columns: Sequence[Column], patient: Ints, values: Floats, used: Flags
) -> None:
    """`columns` hold units. Values that were converted under their old labels draw a warning."""
    used = used & (values != 0) & ~np.isnan(values)
    if not used.any():
        return
    for column in (whole if used.all() else whole.take(used) for whole in columns):
        names = [column.label_of(text) for text in column.distinct[0]]
        meanings: list[Hashable] = [unit_of(name) or spelling(name) for name in names]
        firsts = list(map(meanings.index, meanings))  # for each name, the first that means the same
        group = np.array(firsts)[column.distinct[1]]
        main = int(np.bincount(group).argmax())
        mixed, doubted = np.zeros((2, len(column)), bool)
        for other in set(firsts) - {main}:
            known = bool(unit_of(names[main]) and unit_of(names[other]))
            rows, ratio = group == other, _KNOWN_RATIO if known else _UNKNOWN_RATIO
            mixed[rows] = _differ(values[used], patient[used], group == main, rows, ratio)
            doubted[rows] = known
        if mixed.any():
            units = [names[index] for index in sorted(set(firsts))]
            view.findings.add(_mixed(column, mixed, units, curve))
        elif doubted.any():
            remedy = (
                "Their values look alike. If they differ, set unit_column and a factor for each."
            )
            view.findings.warn(column, doubted, "has another unit", remedy)
        elif _is_not_the_studys(names[main], curve) and "factor" not in view.spec.model_fields_set:
            problem = f"gives another unit than the study's, {curve.unit}."
            remedy = "Set `factor`, to 1 if the values are converted already."
            view.findings.doubt(column, f"{problem} {remedy}")


def _is_not_the_studys(name: str, curve: Curve) -> bool:
    ours, theirs = unit_of(curve.unit or ""), unit_of(name)
    return bool(ours and theirs) and ours != theirs


def _differ(values: Floats, patient: Ints, usual: Flags, rows: Flags, ratio: float) -> bool:
    """Whether the medians differ by more than `ratio`, and by more than patients do."""
    logs = np.log(abs(values))
    low, middle, high = np.quantile(logs[usual], [0.16, 0.5, 0.84])
    patients = [np.count_nonzero(np.bincount(patient[group])) for group in (usual, rows)]
    error = (high - low) / 2 * np.sqrt(np.reciprocal(patients, dtype=float).sum())
    return bool(abs(np.median(logs[rows]) - middle) > max(np.log(ratio), _STANDARD_ERRORS * error))


def _mixed(column: Column, rows: Flags, units: Sequence[str], curve: Curve) -> DataError:
    """A cell that reads as a unit says nothing of a patient, so it may stand in the message."""
    public = [unit for unit in units if unit_of(unit)][:6]
    ours = unit_of(curve.unit or "")
    factors = ", ".join(f'"{unit}" = {1 if unit_of(unit) == ours else "..."}' for unit in public)
    remedy = (
        f'Under [measurements.{curve.name}], set unit_column = "{column.name}" and a factor that '
        f"brings each to {curve.unit or 'one unit'}: factor = {{ {factors or 'unit = 1, ...'} }}. "
        "If they belong to different tests, choose one with `where`."
    )
    message = column.describe(rows, "holds several units, and another than its commonest", remedy)
    return DataError(message, quoted(units, 8) if len(public) < len(units) else "")
