"""Opening a site's tables, each file once however many parts of the site file use it."""

from collections import defaultdict
from collections.abc import Mapping
from functools import reduce
from operator import or_

from fedsitl.data.intake.findings import Findings
from fedsitl.data.intake.view import View
from fedsitl.data.site import Site
from fedsitl.data.study import PATIENTS
from fedsitl.data.tables.formats import Source, is_workbook, read_table
from fedsitl.data.tables.request import Request
from fedsitl.data.tables.table import Wanted
from fedsitl.errors import DataError

Given = Mapping[str, Source]


def load_tables(
    site: Site, given: Given | None, findings: Findings, outcomes: bool = True
) -> dict[str, View]:
    """Keyed like `site.tables`, without those that cannot be read.

    `given` takes the place of the files on disk. Tables that share a file need giving only once.
    """
    sources = _sources(site, given)
    wanted = {name: spec.wanted() for name, spec in site.spec.measurements.items()}
    wanted[PATIENTS] = site.spec.patients.wanted([s.name for s in site.study.scalars], outcomes)
    groups = defaultdict(list)
    for name, spec in site.tables.items():
        source = sources[name]
        # A workbook's sheet is found by its columns, so each table must look for itself.
        alone = name if spec.sheet is None and is_workbook(source) else None
        groups[spec.file, id(source), spec.sheet, spec.encoding, alone].append(name)
    views: dict[str, View] = {}
    for (file, _, sheet, encoding, _), names in groups.items():
        with findings.gathering():
            columns: Wanted = reduce(or_, (wanted[name] for name in names))
            request = Request(file, columns, encoding, sheet, site.spec.max_table_mib)
            table = read_table(sources[names[0]], request)
            findings.notes += table.notes
            views |= {name: View(table, site.tables[name], findings) for name in names}
    return views


def _sources(site: Site, given: Given | None) -> dict[str, Source]:
    specs = site.tables
    if given is None:
        paths = {spec.file: site.locate(spec) for spec in specs.values()}
        return {name: paths[spec.file] for name, spec in specs.items()}
    by_file = {specs[name].file: source for name, source in given.items() if name in specs}
    if given.keys() - specs.keys() or any(spec.file not in by_file for spec in specs.values()):
        raise DataError(
            f"The tables given are {sorted(given)}. Send one file as each of: {', '.join(specs)}."
        )
    return {name: given.get(name, by_file[spec.file]) for name, spec in specs.items()}
