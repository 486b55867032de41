"""The time column of a table, and a column of values in time."""

import re
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_oed.case.clock import Clock
from fem_oed.case.date_text import day_first, to_date
from fem_oed.case.messages import at, listed, quoted
from fem_oed.case.tables.day_numbers import check_day_numbers
from fem_oed.case.tables.non_detects import Measurements
from fem_oed.case.tables.numerals import MISSING, readings_of
from fem_oed.case.tables.table import Table, has_column, read_table
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError

TIME = ("time", "datetime", "timestamp", "date/time", "date", "t", "month", "year")


def time_column(table: Table) -> int:
    """The column of times, in a table whose header has one."""
    column = table.column(*TIME)
    assert column is not None
    return column


def read_times(
    table: Table, clock: Clock, optional: int | None = None
) -> tuple[dict[int, float], set[int]]:
    """The model time of each row that has a valid one, and the columns that gave it.

    `optional` is a column to read in place of the time column, and its cells may be empty.
    """
    column, day = time_column(table) if optional is None else optional, table.column("date")
    texts = {row: c[column] for row, c in table.rows.items() if c[column] or optional is None}
    if day is not None and day != column:
        for row, cells in table.rows.items():
            if re.match(r"\d\d?:\d\d", cells[column]):
                texts[row] = f"{cells[day].removesuffix(' 00:00:00')} {texts[row]}"
                if not cells[day]:
                    table.fault(row, "has a time of day but no date. Fill the date in.")
    unit, day_leads = table.unit(column).lower(), day_first(texts.values())
    is_year = has_column([table.header[column]], "year")

    def convert(text: str) -> float:
        if is_year and clock.start and re.fullmatch(r"\d{4}", text):
            return clock.time(f"{text}-01")
        if readings_of(text) or not text:
            return clock.in_unit(table.number(text), unit)
        moment = to_date(text, day_leads)
        if moment and moment.tzinfo is None and unit.startswith(("utc", "gmt")):
            text = f"{moment.isoformat()}{unit[3:] or 'Z'}"
        return clock.time(text, day_leads)

    times: dict[int, float] = {}
    known: dict[str, float] = {}
    for row, text in texts.items():
        with table.reading(row, column):
            times[row] = known[text] = known[text] if text in known else convert(text)
    return times, {column} if day is None else {column, day}


def read_series(
    path: Path, heading: str, sheet: str | None, clock: Clock, end: float, comm: MPI.Comm
) -> tuple[Array, Array]:
    """Rising times that cover [0, end], and the column's values at them. Collective."""

    def is_header(cells: list[str]) -> bool:
        return len(cells) > 1 and has_column(cells, *TIME) and has_column(cells, heading)

    with at(path):
        table = read_table(path, comm, [is_header], f"the columns 'time' and {heading!r}", sheet)
        column, (times, used) = table.column(heading), read_times(table, clock)
        if column is None or column in used:
            raise InputError(f"has no time column beside {heading!r}. Add one headed 'time'.")
        points: dict[float, tuple[float, int]] = {}
        gaps, measurements = [], Measurements(table)
        for row, t in times.items():
            with table.reading(row, column) as cell:
                value = None if cell.casefold() in MISSING else measurements.value(row, cell)
                if value is None:
                    gaps += [row] * (0 <= t <= end)
                    continue
                other, other_row = points.setdefault(t, (value, row))
                if other != value:
                    raise InputError(
                        f"{quoted(cell)} conflicts with row {other_row}, which has the same time. "
                        "Remove one, or give the times their offsets if the clocks changed."
                    )
        table.finish()
        ordered = sorted(points)
        covered = bool(ordered) and ordered[0] <= 1e-9 * end and ordered[-1] >= (1 - 1e-9) * end
        check_day_numbers(table, time_column(table), clock, end, fit=covered)
        if not covered:
            span = f"from time {ordered[0]:.10g} to {ordered[-1]:.10g}" if ordered else "nowhere"
            name = "seconds" if clock.unit_seconds == 1 else "of time.unit"
            unit = f" {name} after time.start" if clock.start else ""
            raise InputError(
                f"column {heading!r} has values {span}, and the run is from 0 to {end:.10g}{unit}. "
                "Extend the table or shorten the run."
            )
    measurements.report()
    if gaps:
        warn(f"{path}: column {heading!r} is empty in row {listed(gaps)}, and interpolated there.")
    return np.array(ordered), np.array([points[t][0] for t in ordered])
