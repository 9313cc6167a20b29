"""What turns up while tables are read, gathered so that all of it can be told at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from fedsitl.data.tables.table import Column
from fedsitl.errors import DataError, raise_problems
from fedsitl.model.arrays import Flags


@dataclass
class Findings:
    """Notes say how something was read, and warnings what looks wrong. Neither quotes a cell."""

    problems: list[DataError] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unused: dict[str, int] = field(default_factory=dict)  # measurements, by reason

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """An error ends the block and is kept, so that the next block can be tried."""
        try:
            yield
        except DataError as error:
            self.add(error)

    def add(self, problem: DataError) -> None:
        if str(problem) not in map(str, self.problems):
            self.problems.append(problem)

    def refuse(self, column: Column, wrong: Flags, problem: str, remedy: str) -> None:
        if wrong.any():
            self.add(column.error(wrong, problem, remedy))

    def note(self, column: Column, text: str) -> None:
        self.notes.append(f'{column.file}: column "{column.name}" {text}')

    def raise_any(self) -> None:
        raise_problems(self.problems)
