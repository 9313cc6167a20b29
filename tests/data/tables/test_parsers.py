"""What is written in a known form reads back the same, and anything else is our own error.

FEDSITL_TEST_EXAMPLES=20000 turns these into a fuzzer, with a new seed each time.
"""

import csv
import io
import os
from contextlib import suppress
from datetime import datetime
from unittest.mock import patch

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fedsitl import Study, read_tables
from fedsitl.data.intake.calendar import readings
from fedsitl.data.intake.units import unit_of
from fedsitl.data.intake.values import read_numbers
from fedsitl.data.intake.view import Findings, View
from fedsitl.data.specs import TableSpec
from fedsitl.data.tables import delimited
from fedsitl.data.tables.formats import read_table
from fedsitl.data.tables.table import Request, Wanted
from fedsitl.errors import DataError

EXAMPLES = os.environ.get("FEDSITL_TEST_EXAMPLES")
seeded = settings(
    max_examples=int(EXAMPLES or 100),
    derandomize=not EXAMPLES,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
STUDY = Study(name="s", time_unit="days", landmark=2, curves=[{"name": "x", "domain": (0, 2)}])


def table_of(rows, separator=",", ending="\n", encoding="utf-8", quoting=csv.QUOTE_MINIMAL):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting).writerows(rows)
    content = io.BytesIO(text.getvalue().encode(encoding))
    return read_table(content, Request("t", Wanted(tuple(rows[0]))))


def texts_of(column):
    return [column.text_at(row) for row in range(len(column))]


CELLS = st.text(
    st.characters(codec="utf-8", exclude_characters="\0\r") | st.sampled_from(',;"|\n\t')
)


@seeded
@given(
    st.lists(st.tuples(CELLS, CELLS), min_size=1, max_size=8),
    st.sampled_from(",;\t|"),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_delimited_text_reads_back(pairs, separator, ending, encoding, quoting):
    rows = [["id", "a", "b"], *([str(number), *pair] for number, pair in enumerate(pairs))]
    table = table_of(rows, separator, ending, encoding, quoting)
    for title, *cells in zip(*rows, strict=True):
        assert texts_of(table.column(title)) == [cell.strip() for cell in cells]


def numbers_of(cells, mark):
    table = table_of([["id", "x"], *enumerate(cells)], ";")
    view = View(table, TableSpec(file="t", decimal=mark), Findings())
    return *read_numbers(view, table.column("x")), view.findings.problems


@seeded
@given(
    st.lists(st.floats(-1e25, 1e25), min_size=1, max_size=8),
    st.sampled_from(["{!r}", "{:.3f}", "{:+.0f}", "{:.6E}", "{:,.2f}"]),
    st.sampled_from([".,", ",.", ", ", ".'", ",\u00a0"]),
)
def test_numbers_read_back(numbers, pattern, marks):
    plain = [pattern.format(number) for number in numbers]
    cells = [text.translate(str.maketrans(".,", marks)) for text in plain]
    values, _, problems = numbers_of(cells, marks[0])
    assert (values.tolist(), problems) == ([float(t.replace(",", "")) for t in plain], [])


@seeded
@given(st.text("0123456789.,eE+-_ '<nafity\u2212\u0663\u00b2"), st.sampled_from(".,"))
def test_a_cell_is_a_number_or_missing_or_refused_whatever_its_neighbours(cell, mark):
    alone, beside = (numbers_of([cell, other], mark) for other in ("1", "NA"))
    for values, missing, problems in (alone, beside):
        assert np.isfinite(values[0]) + int(missing[0]) + len(problems) == 1
    np.testing.assert_equal(alone[0][0], beside[0][0])


STAMPS = [
    *("%Y-%m-%d %H:%M:%S.%f", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S.%f+02"),  # PostgreSQL
    *("%a %b %d %H:%M:%S.%f %Y PST", "%Y-%m-%d %H:%M:%S.%f UTC", "%Y-%m-%d %H:%M:%S.%f -0800"),
    *("%d-%b-%Y %I.%M.%S.%f %p", "%d-%b-%Y %I.%M.%S.%f000 %p EUROPE/LONDON"),  # Oracle
    *("%d-%b-%Y %H.%M.%S,%f +01:00", "%Y-%m-%d-%H.%M.%S.%f"),  # Oracle, DB2
    *(
        "%Y-%m-%d %H:%M:%S.%f0 +01:00",
        "%b %d %Y %I:%M:%S:%f%p",
        "%d %b %Y %H:%M:%S:%f",
    ),  # SQL Server
    *(
        "%d%b%Y:%H:%M:%S.%f",
        "%Y%m%d%H%M%S.%f+0100",
        "%a %b %d %H:%M:%S.%f CET %Y",
    ),  # SAS, HL7, Java
]
MOMENTS = st.datetimes(datetime(1900, 1, 1), datetime(2300, 1, 1))


@seeded
@given(MOMENTS)
def test_timestamps_read_back_as_databases_print_them(moment):
    for pattern in STAMPS:
        assert set(readings(moment.strftime(pattern)).values()) == {moment}, pattern
    for order, pattern in (("dmy", "%d.%m.%Y %H:%M:%S,%f"), ("mdy", "%m/%d/%Y %I:%M:%S.%f %p")):
        assert readings(moment.strftime(pattern))[order] == moment


PIECES = [
    "0",
    "1",
    "12",
    "31",
    "2024",
    "9999",
    "24:00",
    "1e400",
    "1e9",
    "jan",
    "pm",
    "\u0663",
    "\u00b2",
]
PIECES += ["1900-01-01", "2010-03-04", "mg/dL", "umol/L", "10^", "Total", "NA", *'-/.,:; <>"T']
JUNK = st.lists(st.sampled_from(PIECES), max_size=7).map("".join) | st.text(max_size=6)


@seeded
@given(JUNK)
def test_no_text_makes_a_date_or_a_unit_fail(text):
    assert all(isinstance(moment, datetime) for moment in readings(text).values())
    assert unit_of(text) is None or float(unit_of(text)[1]) > 0


def assert_sound(patients, visits):
    with suppress(DataError):
        cohort = read_tables(STUDY, patients, {"x": visits})
        curve = cohort.predictors.curves["x"]
        assert np.isfinite([*cohort.time, *curve.times, *curve.values]).all()


@seeded
@given(st.data(), st.booleans(), st.sampled_from([None, "dmy", "excel", "unix", "%d/%m/%y"]))
def test_any_cells_give_a_sound_cohort_or_our_own_error(data, shifted, date_format):
    patients = pd.DataFrame(
        {"id": range(6), "start": "2001-02-03", "time": "2010-03-04", "event": 1}
    )
    visits = pd.DataFrame(
        {"id": [*range(6)] * 2, "time": 1, "value": range(12), "uom": "", "op": ""}
    )
    tables = [table.astype(str).astype(object) for table in (patients, visits)]
    for table in tables:
        for _ in range(data.draw(st.integers(0, 3))):
            row = data.draw(st.sampled_from([*range(len(table)), slice(None)]))
            table.iloc[row, data.draw(st.integers(0, table.shape[1] - 1))] = data.draw(JUNK)
    keys = {"shifted_dates": shifted, "date_format": date_format, "beyond_limit": "half"}
    assert_sound({"table": tables[0], "start": "start", **keys}, {"table": tables[1], **keys})


@seeded
@given(
    st.lists(
        st.tuples(
            st.integers(0, 90), st.integers(0, 9), st.binary(max_size=3) | JUNK.map(str.encode)
        )
    )
)
def test_damaged_text_gives_a_sound_cohort_or_our_own_error(edits):
    content = b"id,time,event,day,value\n" + b"".join(b"%d,9,1,1,2.5\n" % row for row in range(6))
    for place, length, new in edits:
        content = content[:place] + new + content[place + length :]
    stream = io.BytesIO(content)
    assert_sound(stream, {"table": stream, "time": "day"})


ODD_CELLS = [
    "",
    " ",
    "NA",
    "n/a",
    ">6",
    "inf",
    "true",
    "1e-7",
    "1,5",
    " 7",
    "007",
    "é",
    '"a""b"',
    '"7"',
]
ODD_CELLS += [
    '"a,b"',
    '"a\nb"',
    'a"b',
    '"a"b',
    '"',
    ",",
    ",,",
    "\n",
    "\r",
    "\x1a",
    "9" * 20,
    "1_0",
    "+.5",
    "-nan",
    "0x1p3",
    ' "7"',
    "\n,,,\n",
]


@seeded
@given(
    st.lists(
        st.tuples(st.integers(0, 29), st.integers(0, 3), st.sampled_from(ODD_CELLS)), max_size=3
    ),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from([",.", ";,", "\t."]),
    st.sampled_from(["", "A title\n", "\nA title\r\n\n", "\ufeff"]),
    st.integers(0, 2),
)
def test_the_compiled_reader_gives_what_the_careful_one_does(edits, ending, marks, title, empty):
    rng = np.random.default_rng(0)
    rows = [
        [str(row % 6), repr(rng.uniform(0, 2)), f"{rng.normal():.2f}", "A"] for row in range(30)
    ]
    rows = [[cell.replace(".", marks[1]) for cell in row] for row in rows]
    for row, place, cell in edits:
        rows[row][place] = cell
    content = "".join(
        marks[0].join(row) + ending for row in [["id", "time", "value", "ward"], *rows]
    )
    content = title + content + ending * empty
    patients = pd.DataFrame({"id": range(6), "time": 9, "event": 1})

    def outcome(reader):
        with (
            patch.object(delimited, "HEAD_ROWS", 8),
            patch.object(delimited, "_read_quickly", reader),
        ):
            try:
                cohort = read_tables(STUDY, patients, {"x": io.BytesIO(content.encode())})
            except DataError as error:
                return error.public
        return cohort.digest, cohort.flow

    assert outcome(delimited._read_quickly) == outcome(lambda *_: None)


def test_a_long_regular_file_does_take_the_compiled_reader():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(20_000).astype(str), "x": rng.normal(size=20_000)})
    content = table.assign(id="00" + table["id"]).to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC)
    content = f"A title\n{content}\n\n"
    read = read_table(io.BytesIO(content.encode()), Request("t", Wanted(("id", "x"), ids=("id",))))
    assert read.column("x").cells.tolist() == table["x"].tolist()
    assert texts_of(read.column("id")) == [f"00{row}" for row in range(20_000)]
