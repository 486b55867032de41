"""Dates that were saved as plain numbers, and would pass for times of the model."""

import re
from datetime import datetime, timedelta

from fem_oed.case.clock import Clock
from fem_oed.case.tables.numerals import readings_of
from fem_oed.case.tables.table import Table
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError

_DAY = 86400.0
# Each way to count dates: its origin, and its unit in seconds.
_COUNTS = {
    "a spreadsheet's day numbers": (datetime(1899, 12, 30), _DAY),
    "Unix timestamps": (datetime(1970, 1, 1), 1.0),
    "Unix timestamps in milliseconds": (datetime(1970, 1, 1), 1e-3),
}
_WRITTEN_DATE = re.compile(r"\b(19|20)\d\d\b")
_EARLIEST, _LATEST = datetime(1980, 1, 1), datetime(2100, 1, 1)


def check_day_numbers(table: Table, column: int, clock: Clock, end: float, fit: bool) -> None:
    """If every plain number of a time column could be a date, say so where that matters.

    Args:
        table: The table.
        column: Its time column.
        clock: The case's clock.
        end: The end of the run.
        fit: Whether the numbers suit the run as they are. If not, they are refused. If they suit
            it as dates too, they stay as they are, with a warning.
    """
    texts = {cells[column] for cells in table.rows.values()}
    numbers = [min(found.values()) for text in texts if (found := readings_of(text))]
    if not numbers or not (dates := _as_dates(min(numbers), max(numbers))):
        return
    name, first, last = dates
    message = (
        f"the times look like {name} ({min(numbers):.15g} would be {first}), but a plain number is "
        "a time since the start of the run. If they are dates, format the column as "
        f"YYYY-MM-DD HH:MM and save it again{'' if clock.start else ', and set time.start'}."
    )
    if not fit:
        raise InputError(f"{message} If not, they do not suit the case's [time].")
    day = _DAY / clock.unit_seconds
    if clock.start and clock.time(first) >= -day and clock.time(last) <= end + day:
        if any(_WRITTEN_DATE.search(text) for text in texts if not readings_of(text)):
            raise InputError(message)
        warn(f"{table.path}: {message}")


def _as_dates(low: float, high: float) -> tuple[str, datetime, datetime] | None:
    """The way of counting that makes likely dates of two numbers, and those dates."""
    for name, (origin, unit) in _COUNTS.items():
        earliest, latest = ((day - origin).total_seconds() / unit for day in (_EARLIEST, _LATEST))
        if earliest <= low and high <= latest:
            first, last = (origin + timedelta(seconds=round(n * unit)) for n in (low, high))
            return name, first, last
    return None
