"""Times since a patient's time zero, in the study's unit, from durations or from dates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedsitl.data.intake.dates import holds_dates, holds_written_dates, read_dates
from fedsitl.data.intake.numbers import read_numbers
from fedsitl.data.intake.view import View
from fedsitl.data.specs import days_in
from fedsitl.data.tables.table import Column
from fedsitl.errors import DataError
from fedsitl.model.arrays import Flags, Floats


@dataclass(frozen=True, eq=False)
class Clock:
    """`unit` is the study's. `starts` has the day of time zero for each row, if dates are used."""

    unit: str | None
    starts: Floats | None = None

    def read(self, view: View, column: Column, kin: Sequence[Column] = ()) -> tuple[Floats, Flags]:
        """The times, and which are missing. `kin` are the same table's other dates."""
        unit = column.unit or view.spec.time_unit
        written = holds_written_dates(view, column)
        if self.starts is not None and (written or (not unit and holds_dates(view, column))):
            return self.since_start(*read_dates(view, column, kin))
        # Only in long units is a number such as 44000 surely no duration.
        if written or (not unit and (days_in(self.unit) or 0) >= 1 and holds_dates(view, column)):
            raise DataError(
                f'{column.file}: column "{column.name}" seems to hold dates. Under [patients], set '
                "start to the column with the date of time zero. If they are durations, set "
                "time_unit for this table."
            )
        durations, missing = read_numbers(view, column)
        return self.converted(durations, unit), missing

    def since_start(self, days: Floats, missing: Flags) -> tuple[Floats, Flags]:
        """A date without a time of day counts from the start's day, not from its hour."""
        starts = np.asarray(self.starts)
        if not np.nansum(days % 1):
            starts = np.floor(starts)
        return self.converted(days - starts, "days"), missing

    def converted(self, durations: Floats, unit: str | None) -> Floats:
        if unit in (None, self.unit):
            return durations
        theirs, ours = days_in(unit), days_in(self.unit)
        if theirs is None or ours is None:
            raise DataError(f"Times in {unit} cannot be converted. Set the study's time_unit.")
        return durations / (ours / theirs)
