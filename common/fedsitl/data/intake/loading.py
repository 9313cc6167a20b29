"""Opening a site's tables, from files, uploads or databases, and joining those of the patients."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np

from fedsitl.data.intake.identities import UNKNOWN, check_ids, match_ids
from fedsitl.data.intake.times import read_dates
from fedsitl.data.intake.view import Findings, View
from fedsitl.data.site import Site
from fedsitl.data.specs import OriginSpec, PatientsSpec, TableSpec
from fedsitl.data.study import PATIENTS
from fedsitl.data.tables.formats import TableInput, is_workbook, read_table
from fedsitl.data.tables.table import Column, Request, Table, Wanted
from fedsitl.errors import DataError
from fedsitl.model.arrays import Flags, Floats, Ints

Given = Mapping[str, TableInput]


def load_tables(
    site: Site, given: Given | None, findings: Findings, outcomes: bool, allow_missing: bool
) -> dict[str, View]:
    """The patients' table and each curve's, without those that cannot be read.

    `given` takes the place of the files on disk, and of any query that it names. Tables that share
    a file or a query need giving only once. With `allow_missing`, a curve's table may have no rows.
    """
    wanted, patients = _wanted(site, outcomes, allow_missing), site.spec.patients
    inputs = _inputs(site, given, {name: site.tables[name] for name in wanted})
    queried = {name: columns for name, columns in wanted.items() if name not in inputs}
    tables = _from_files(site, inputs, wanted, findings) | _from_queries(site, queried, findings)
    findings.notes += dict.fromkeys(note for table in tables.values() for note in table.notes)
    specs: dict[str, TableSpec] = {PATIENTS: patients, **site.spec.measurements}
    if any(spec.shifted_dates for spec in specs.values()):  # a patient's dates all move together
        specs = {name: s.model_copy(update={"shifted_dates": True}) for name, s in specs.items()}
    views = {name: View(tables[name], s, findings) for name, s in specs.items() if name in tables}
    if patients.first and (view := views.pop(PATIENTS, None)):
        with findings.gathering():
            rows = view.where()
            chosen, passed = view.narrowed(rows), np.zeros(len(rows), bool)
            patient = chosen.column(patients.id).distinct[1]
            passed[rows] = _later(chosen, chosen.column(patients.first), patient)
            views[PATIENTS] = view.narrowed(~passed)
    for name in (name for name in patients.joined if name in wanted):
        if (view := views.pop(PATIENTS, None)) and name in tables:
            with findings.gathering():
                views[PATIENTS] = _joined(view, name, tables[name], patients)
    return views


def _wanted(site: Site, outcomes: bool, allow_missing: bool) -> dict[str, Wanted]:
    """By table. A joined table is left out if none of its columns is used."""
    patients = site.spec.patients
    wanted = {PATIENTS: patients.wanted([scalar.name for scalar in site.study.scalars], outcomes)}
    for name, spec in patients.joined.items():
        titles = (title for title in wanted[PATIENTS].names if title.startswith(f"{name}."))
        if used := [title.removeprefix(f"{name}.") for title in titles]:
            names = spec.id, *spec.where, *used, *filter(None, [spec.first])
            wanted[name] = Wanted(names, decimals="")
    for name, measured in site.spec.measurements.items():
        wanted[name] = replace(measured.wanted(), needs_rows=not allow_missing)
    return wanted


def _inputs(site: Site, given: Given | None, specs: Mapping[str, OriginSpec]) -> Given:
    """The path, file or frame of each of these tables, but for those that must be queried."""
    if given is None:
        paths = {spec.file: site.path.parent / spec.file for spec in specs.values()}
        return {name: paths[spec.file] for name, spec in specs.items() if spec.file}
    origins = {name: (spec.file, spec.database, spec.query) for name, spec in site.tables.items()}
    by_origin = {origins[name]: table for name, table in given.items() if name in origins}
    lacking = [name for name, spec in specs.items() if spec.file and origins[name] not in by_origin]
    if lacking or given.keys() - origins.keys():
        raise DataError(
            f"The tables given are {sorted(given)}. Send one file as each of: {', '.join(specs)}."
        )
    found = (name for name in specs if origins[name] in by_origin)
    return {name: given.get(name, by_origin[origins[name]]) for name in found}


def _from_files(
    site: Site, inputs: Given, wanted: Mapping[str, Wanted], findings: Findings
) -> dict[str, Table]:
    groups = defaultdict(list)
    for name, table in inputs.items():
        spec = site.tables[name]
        # A workbook's sheet is found by its columns, so each table must look for itself.
        alone = name if spec.sheet is None and is_workbook(table) else None
        groups[spec.file, id(table), spec.sheet, spec.encoding, alone].append(name)
    tables: dict[str, Table] = {}
    for names in groups.values():
        with findings.gathering():
            request = _request(site, names, wanted, "table")
            tables |= dict.fromkeys(names, read_table(inputs[names[0]], request))
    return tables


def _from_queries(site: Site, wanted: Mapping[str, Wanted], findings: Findings) -> dict[str, Table]:
    if not wanted:
        return {}
    from fedsitl.data.tables.databases import Warehouse  # SQLAlchemy is slow to load
    from fedsitl.data.tables.queries import read_queries

    groups: dict[Warehouse, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name in wanted:
        spec = site.tables[name]
        assert spec.database is not None
        access = spec.password_env, spec.password_file, spec.query_seconds
        warehouse = Warehouse(spec.database.get_secret_value(), site.path.parent, *access)
        groups[warehouse][spec.query or ""].append(name)
    tables: dict[str, Table] = {}
    for warehouse, queries in groups.items():
        requests = [(sql, _request(site, names, wanted, "query")) for sql, names in queries.items()]
        with findings.gathering():
            read = zip(queries.values(), read_queries(warehouse, requests), strict=True)
            tables |= {name: table for names, table in read for name in names}
    return tables


def _request(site: Site, names: list[str], wanted: Mapping[str, Wanted], kind: str) -> Request:
    """For tables that share a file or a query, and are read once."""
    spec, columns = site.tables[names[0]], reduce(or_, (wanted[name] for name in names))
    label = spec.file or f"the {names[0]} {kind}"
    return Request(label, columns, spec.encoding, spec.sheet, site.spec.max_table_mib)


def _joined(view: View, name: str, table: Table, patients: PatientsSpec) -> View:
    """With the other table's columns as name.column, empty for a patient who has no row there."""
    spec = patients.joined[name]
    other_spec = view.spec.model_copy(update={"where": spec.where})
    other = View(table, other_spec, view.findings).selected()
    ours, theirs = view.column(view.spec.id), other.column(spec.id)
    ids, patient = ours.distinct
    check_ids(other, theirs)
    found = match_ids(other, theirs, ids, ours.file, strays=True)
    known = found != UNKNOWN
    if not known.any():
        remedy = f"Write ids the same way in both tables, or correct [patients.joined.{name}]."
        raise theirs.error(~known, f"names no patient of {ours.file}", remedy)
    if spec.first:
        starts, chosen = np.full(len(ids), np.nan), view.selected()
        if patients.start:
            starts[patient[view.where()]] = read_dates(chosen, chosen.column(patients.start))[0]
        known &= ~_later(other, other.column(spec.first), theirs.distinct[1], starts[found])
    if (repeated := known & (np.bincount(found[known], minlength=len(ids))[found] > 1)).any():
        remedy = "Keep one row for each, set `where`, or name a column of dates as `first`."
        raise theirs.error(repeated, "repeats a patient", remedy)
    rows = np.full(len(ids), -1)
    rows[found[known]] = np.flatnonzero(known)
    added = [_aligned(other.column(c.name), rows[patient], ours, name) for c in table.columns]
    return replace(view, table=replace(view.table, columns=[*view.table.columns, *added]))


def _later(view: View, column: Column, patient: Ints, since: Floats | float = np.nan) -> Flags:
    """The rows that `first` passes over: all but each patient's earliest from the day `since`."""
    days = read_dates(view, column)[0]
    early = days < np.floor(since)
    remedy = "Such a row is passed over. If it should exclude the patient, remove the patient."
    view.findings.warn(column, early, "is before the patient's start", remedy)
    earliest = np.full(len(days), np.inf)
    np.fmin.at(earliest, patient[~early], days[~early])
    if (later := days > earliest[patient]).any():
        view.findings.note(column, f"puts {later.sum()} rows after a patient's first; unused.")
    return early | later


def _aligned(column: Column, rows: Ints, beside: Column, prefix: str) -> Column:
    """Its cells at `rows`, where −1 is an empty one, as a column of the table of `beside`."""
    texts = None if column.texts is None else list(dict.fromkeys([*column.texts, ""]))
    cells = np.append(column.cells, np.nan if texts is None else texts.index(""))[rows]
    file, name, lines = beside.file, f"{prefix}.{column.name}", beside.lines
    return replace(column, file=file, name=name, cells=cells, lines=lines, texts=texts)
