"""What the commands show on a terminal."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Column, Table

if TYPE_CHECKING:
    from pydantic import BaseModel

console = Console(markup=False, highlight=False, soft_wrap=True)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the share that is done. Shows only on a terminal."""
    errors = Console(stderr=True)
    with Progress(console=errors, transient=True, disable=not errors.is_terminal) as bar:
        task = bar.add_task(label, total=1.0)
        yield lambda done: bar.update(task, completed=done)


def print_table(header: list[str], rows: Sequence[Sequence[object]]) -> None:
    table = Table(*(Column(name, overflow="fold") for name in header), box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*map(_cell, row))
    console.print(table, soft_wrap=False)


def print_records(records: Sequence["BaseModel"], columns: list[str], as_json: bool) -> None:
    """Some fields as a table, or all of them as JSON."""
    if as_json:
        print_json(records)
    else:
        rows = [[getattr(record, name) for name in columns] for record in records]
        print_table([name.replace("_", " ") for name in columns], rows)


def print_json(content: object) -> None:
    from pydantic_core import to_json

    print(to_json(content, indent=1).decode())


def _cell(value: object) -> str:
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M} UTC"
    if isinstance(value, float):
        return f"{value:.3g}"
    return "" if value is None else str(value)
