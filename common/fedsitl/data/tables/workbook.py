"""Excel workbooks, new and old."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import partial
from itertools import chain, islice
from typing import Any, BinaryIO

from fedsitl.data.tables.rows import SEARCHED_ROWS, Row, find_header, table_under_header
from fedsitl.data.tables.table import Request, Table, plain, quoted
from fedsitl.data.tables.typed import cell_text
from fedsitl.errors import DataError

Sheets = Mapping[str, Callable[[], Iterator[Row]]]

_MOST_COLUMNS = 2000
_NO_VALUE = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>')


class SeveralSheetsError(DataError):
    """A workbook has more than one sheet that could be meant."""

    def __init__(self, file: str, sheets: list[str]) -> None:
        message = f"{file} has several sheets that could be meant. Name one with `sheet`."
        super().__init__(message, quoted(sheets, 12))
        self.sheets = sheets


def read_xlsx(stream: BinaryIO, request: Request) -> Table:
    with zipfile.ZipFile(stream) as archive:
        request.check_size(sum(part.file_size for part in archive.infolist()), " once unpacked")
        if "xl/workbook.xml" not in archive.namelist():
            raise DataError(f"{request.file} is a zip, but no .xlsx. Unpack it, or save it as one.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = request.library("openpyxl").load_workbook(stream, read_only=True, data_only=True)
            with closing(book):
                sheets = {sheet.title: partial(_xlsx_rows, sheet) for sheet in book.worksheets}
                name = _choose(sheets, request)
                _check_formulas(archive, book[name]._worksheet_path, request.file)
                return _table(sheets[name](), request)


def read_xls(stream: BinaryIO, request: Request) -> Table:
    xlrd = request.library("xlrd")
    book = xlrd.open_workbook(file_contents=stream.read(), logfile=io.StringIO())

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any) -> Iterator[Row]:
        return ([cell_text(value(cell)) for cell in row] for row in sheet.get_rows())

    sheets = {sheet.name: partial(rows, sheet) for sheet in book.sheets()}
    return _table(sheets[_choose(sheets, request)](), request)


def _xlsx_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state too small a range, which would hide rows
    return (list(map(cell_text, row[:_MOST_COLUMNS])) for row in sheet.iter_rows(values_only=True))


def _choose(sheets: Sheets, request: Request) -> str:
    """The one that is named, or else the only one with the most of the wanted columns."""
    if request.sheet is not None:
        named = [name for name in sheets if plain(name) == plain(request.sheet)]
        if not named:
            raise DataError(
                f'{request.file} has no sheet "{request.sheet}". Correct `sheet` in the site file.',
                quoted(list(sheets), 12),
            )
        return named[0]
    tops = {name: list(islice(rows(), SEARCHED_ROWS)) for name, rows in sheets.items()}
    matches = {
        name: find_header(top, request.wanted)[1]
        for name, top in tops.items()
        if any(map(any, top))
    }
    best = [name for name, count in matches.items() if count == max(matches.values())]
    if len(best) > 1:
        raise SeveralSheetsError(request.file, best)
    return best[0] if best else next(iter(sheets))


def _table(rows: Iterator[Row], request: Request) -> Table:
    top = list(islice(rows, SEARCHED_ROWS))
    under = find_header(top, request.wanted)[0] + 1
    return table_under_header(request, top[:under], chain(top[under:], rows))


def _check_formulas(archive: zipfile.ZipFile, sheet: str, file: str) -> None:
    """A formula that a program wrote and no spreadsheet worked out would read as an empty cell."""
    with archive.open(sheet) as content:
        while chunk := content.read(2**22):
            if b"</f>" in chunk and _NO_VALUE.search(chunk):
                raise DataError(
                    f"{file} has formulas without their results. Open it in Excel and save it."
                )
