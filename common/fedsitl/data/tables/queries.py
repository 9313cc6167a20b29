"""Tables from a hospital's database: within a time limit, and a batch at a time."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
from sqlalchemy import Connection, CursorResult

from fedsitl.data.tables.databases import Database, Warehouse
from fedsitl.data.tables.rows import TextColumns
from fedsitl.data.tables.table import Request, Table, check_rows
from fedsitl.data.tables.typed import cell_text
from fedsitl.errors import DataError
from fedsitl.model.threads import detached

_ROWS_AT_ONCE = 2000
_DAY = timedelta(days=1)
_STREAMED = {"stream_results": True, "no_parameters": True}  # so % and : are the query's own
_ONE_SELECT = "It must be one SELECT that changes nothing, on tables that this account may read."
# Some databases commit these whatever the transaction, or write files with them.
_CHANGING = re.compile(
    r"(?is)(\s|--[^\n]*|/\*.*?\*/)*+(alter|attach|comment|copy|create|delete|drop|export|grant"
    r"|insert|merge|purge|rename|replace|revoke|set\s+statement|truncate|update|vacuum)\b"
)
# The type of an interval with months, by dialect. Drivers would count each month as 30 days.
_INTERVALS = {"postgresql": "1186", "duckdb": "INTERVAL"}
_IN_DAYS = (
    "(12 * extract(year from {0}) + extract(month from {0})) * 30.4375"
    " + extract(epoch from {0} - date_trunc('month', {0})) / 86400"
)


def read_queries(warehouse: Warehouse, queries: Sequence[tuple[str, Request]]) -> list[Table]:
    """All in one transaction, so that an import that is under way is in all of them or in none."""
    for query, request in queries:
        if _CHANGING.match(query):
            raise DataError(f"{request.file.capitalize()} was not sent. {_ONE_SELECT}")
    reading = _Reading(warehouse, queries)
    try:
        # No driver's own limit covers a server that has stopped answering.
        return detached(reading.run).result(warehouse.seconds)
    except TimeoutError:
        raise DataError(
            f"The database did not answer {reading.label} within the time limit of "
            f"{warehouse.seconds:g} s. See that it is up, narrow the query, or raise query_seconds."
        ) from None
    finally:
        detached(reading.cancel)


class _Reading:
    def __init__(self, warehouse: Warehouse, queries: Sequence[tuple[str, Request]]) -> None:
        self._queries, self.label = queries, queries[0][1].file
        self._database = Database(warehouse, self.label)
        self._driver: Any = None
        self._cancelled = False

    def run(self) -> list[Table]:
        try:
            with self._database.session() as connection:
                self._driver = connection.connection.driver_connection
                return [self._table(connection, sql, request) for sql, request in self._queries]
        except (DataError, MemoryError):
            raise
        except Exception as error:  # the server's message may quote a cell
            message = f"The database refused or broke off {self.label}. {_ONE_SELECT}"
            raise DataError(message, self._database.said(error)) from None
        finally:
            self._driver = None

    def cancel(self) -> None:
        self._cancelled, driver = True, self._driver
        with suppress(Exception):  # it has ended, or its driver has no way
            (driver.interrupt if hasattr(driver, "interrupt") else driver.cancel)()

    def _table(self, connection: Connection, query: str, request: Request) -> Table:
        self.label = request.file
        result = connection.exec_driver_sql(query, execution_options=_STREAMED)
        titles = [str(title).strip() for title in list(result.keys())]
        if durations := _intervals(result):
            result.close()
            query = _with_days(query, len(titles), durations)
            result = connection.exec_driver_sql(query, execution_options=_STREAMED)
        columns, count, size = TextColumns(request, titles), 0, 0
        while not self._cancelled and (batch := result.fetchmany(_ROWS_AT_ONCE)):
            by_column = enumerate(zip(*batch, strict=True))
            durations |= {place for place, cells in by_column if timedelta in map(type, cells)}
            rows = [list(map(_text, row)) for row in batch]
            size += sum(len(",".join(row)) + 1 for row in rows)  # as a CSV file would have
            request.check_size(size)
            check_rows(request.file, count + len(rows))
            columns.add(count + 1 + np.arange(len(rows)), rows)
            count += len(rows)
        if request.wanted.needs_rows and not columns:
            raise DataError(
                f"{self.label} gives no rows. Check it, and that the tables are filled."
            )
        timed = {titles[place] for place in durations}
        return columns.table(None).with_each(
            lambda column: replace(column, unit="days") if column.name in timed else column
        )


def _intervals(result: CursorResult[Any]) -> set[int]:
    """The places of its columns that are intervals."""
    described = result.cursor.description if result.cursor else ()
    kind = _INTERVALS.get(result.dialect.name)
    return {place for place, column in enumerate(described) if str(column[1]) == kind}


def _with_days(query: str, width: int, intervals: set[int]) -> str:
    """The same query, with its intervals as numbers of days."""
    names = [f"c{place}" for place in range(width)]
    chosen = [_IN_DAYS.format(name) if p in intervals else name for p, name in enumerate(names)]
    inner = re.sub(r";(\s|--[^\n']*)*+$", "", query)
    return f"select {', '.join(chosen)} from ({inner}\n) as given ({', '.join(names)})"


def _text(value: object) -> str:
    return cell_text(value / _DAY if isinstance(value, timedelta) else value)
