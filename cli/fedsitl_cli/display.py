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

    from fedsitl.exchange.result import Result

console = Console(markup=False, highlight=False, soft_wrap=True)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the share that is done. Shows only on a terminal."""
    errors = Console(stderr=True)
    with Progress(console=errors, transient=True, disable=not errors.is_terminal) as bar:
        task = bar.add_task(label, total=1.0)
        yield lambda done: bar.update(task, completed=done)


def print_table(header: list[str], rows: list[list[str]]) -> None:
    table = Table(*(Column(name, overflow="fold") for name in header), box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*row)
    console.print(table, soft_wrap=False)


def print_records(records: Sequence["BaseModel"], columns: list[str], as_json: bool) -> None:
    """Some fields as a table, or all of them as JSON."""
    if as_json:
        print_json(records)
    else:
        rows = [[_cell(getattr(record, name)) for name in columns] for record in records]
        print_table([name.replace("_", " ") for name in columns], rows)


def print_json(content: object) -> None:
    from pydantic_core import to_json

    print(to_json(content, indent=1).decode())


def _cell(value: object) -> str:
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M} UTC"
    return "" if value is None else str(value)


def print_result(result: "Result") -> None:
    console.print(f"Method {result.method}: {result.patients} patients, {result.events} events")
    if result.sources:
        print_table(
            ["source", "patients", "levels up to", "weight", "left out because"],
            [
                [
                    s.name,
                    str(s.patients),
                    f"{s.highest_level:g}",
                    f"{s.weight:.3f}",
                    s.left_out or "",
                ]
                for s in result.sources
            ],
        )
    if result.validation:
        print_table(
            ["method", "cross-validated loss", "standard error"],
            [[row.method, f"{row.loss:.4f}", f"{row.se:.4f}"] for row in result.validation.losses],
        )
    if result.highest_level:
        console.print(f"Levels up to {result.highest_level:g} are identified.")
    print_findings(result)


def print_findings(result: "Result") -> None:
    if result.validation:
        console.print(result.validation.verdict)
    for warning in result.warnings:
        console.print(f"Warning: {warning}")
