"""The readings table, with a row a reading or a column a sensor."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fem_oed.case.clock import Clock
from fem_oed.case.messages import at, listed, quoted
from fem_oed.case.sensor_names import Directory
from fem_oed.case.tables.day_numbers import check_day_numbers
from fem_oed.case.tables.non_detects import Measurements
from fem_oed.case.tables.numerals import readings_of
from fem_oed.case.tables.reading_rules import ReadingRules
from fem_oed.case.tables.series import TIME, read_times, time_column
from fem_oed.case.tables.table import Table, as_name, has_column, read_table, without_unit
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError

if TYPE_CHECKING:
    from fem_oed.operators.problem import Problem

_HEADER = "the columns 'time', 'sensor' and 'value', or 'time' and names of sensors"


class _Cell(NamedTuple):
    """Where a reading stands, and whose it is: an index, or the name of an unknown sensor."""

    row: int
    column: int
    sensor: int | str


def _is_long(header: list[str]) -> bool:
    return has_column(header, "sensor") and has_column(header, "value")


def _sensor(heading: str, directory: Directory) -> int | None:
    found = directory.find(as_name(heading))
    return directory.find(without_unit(as_name(heading))) if found is None else found


def _long(table: Table, directory: Directory, names: int, lenient: bool) -> Iterator[_Cell]:
    values = table.column("value")
    assert values is not None
    unknown: dict[str, InputError] = {}
    for row in table.rows:
        sensor: int | str | None = None
        with table.reading(row, names) as cell:
            try:
                if lenient and cell and directory.find(as_name(cell)) is None:
                    sensor = cell
                elif cell in unknown:  # a suggestion is dear, and one wrong name may fill the table
                    raise InputError(str(unknown[cell]))
                else:
                    sensor = directory.index(as_name(cell))
            except InputError as error:
                unknown[cell] = error
                raise
        if sensor is not None:
            yield _Cell(row, values, sensor)


def _wide(table: Table, directory: Directory, used: set[int], lenient: bool) -> Iterator[_Cell]:
    notes = []
    for column, heading in enumerate(table.header):
        if column in used or (column == 0 and not heading):
            continue
        cells = {row: cells[column] for row, cells in table.rows.items() if cells[column]}
        if (sensor := _sensor(heading, directory)) is not None:
            yield from (_Cell(row, column, sensor) for row in cells)
        elif (numeric := [row for row, cell in cells.items() if readings_of(cell)]) and lenient:
            yield from (_Cell(row, column, heading) for row in numeric)
        elif numeric:
            with table.reading(numeric[0], column):
                directory.index(heading)
        elif cells:
            notes.append(quoted(heading))
    if notes:
        warn(f"{table.path}: column {listed(notes)} names no sensor, holds text, and is ignored.")


def _find_table(path: Path, problem: "Problem", directory: Directory) -> Table:
    def is_header(cells: list[str]) -> bool:
        return has_column(cells, *TIME) and (
            _is_long(cells) or any(_sensor(cell, directory) is not None for cell in cells)
        )

    def has_time(cells: list[str]) -> bool:
        """Failing a header, this finds the row whose unknown sensors the message should name."""
        return (
            len(cells) > 1 and has_column(cells, *TIME) and not has_column(cells, "sensor", "value")
        )

    return read_table(path, problem.comm, [is_header, has_time], _HEADER)


class _Sums:
    """Gathers readings by reading time and sensor, and counts what it does to them."""

    def __init__(self, rules: ReadingRules, names: list[str]) -> None:
        self._rules, self._names = rules, names
        self._total = np.zeros((len(rules.time.reading_times), len(names)))
        self._count = np.zeros(self._total.shape, dtype=int)
        self._first: dict[tuple[float, int], tuple[float, int]] = {}
        self._repeats = self._moved = 0

    def add(self, position: int, moment: float, sensor: int, value: float, row: int) -> None:
        """Take a reading, unless the sensor has one of the same moment already."""
        reading_time = float(self._rules.time.reading_times[position])
        moved = abs(moment - reading_time) > self._rules.rounding
        key = moment if moved else reading_time, sensor
        if key in self._first:
            other, other_row = self._first[key]
            if other != value:
                raise InputError(
                    f"{value:.10g} conflicts with {other:.10g} in row {other_row}, for sensor "
                    f"{quoted(self._names[sensor])} at the same time. Keep one."
                )
            self._repeats += 1
            return
        self._first[key] = value, row
        self._moved += moved
        self._total[position, sensor] += value
        self._count[position, sensor] += 1

    def means(self, path: Path) -> Array:
        """The table, with NaN where there is no reading, after a warning for what was done."""
        if not self._count.any():
            warn(f"{path} holds no reading, so nothing is learnt from it.")
        if self._repeats:
            warn(f"{path}: {self._repeats} reading(s) repeat an earlier row, and count once.")
        if self._moved:
            several = self._count[self._count > 1]
            words = f"snap moved {self._moved} reading(s) to the nearest time"
            if len(several):
                words += f", and {several.sum()} were averaged into {len(several)}"
            warn(f"{path}: {words}.")
        return np.where(self._count, self._total / self._count.clip(1), np.nan)


def _passed_over(path: Path, strangers: list[_Cell], outside: int) -> None:
    names = listed(map(quoted, dict.fromkeys(cell.sensor for cell in strangers)), 6)
    counts = [f"{len(strangers)} reading(s) of unknown sensors ({names})"] * bool(strangers)
    counts += [f"{outside} reading(s) at times outside the run"] * bool(outside)
    if counts:
        warn(f"{path}: passed over {' and '.join(counts)}.")


def read_readings(
    path: str | Path,
    problem: "Problem",
    *,
    snap: Any = None,
    missing: Any = None,
    ignore_others: bool | None = None,
) -> Array:
    """A table's readings, shape (reading times, sites), with NaN where there is none. Collective.

    The keywords default to the case's [readings].

    Args:
        path: The table.
        problem: Its sensors and reading times.
        snap: A duration within which a reading moves to the nearest reading time. Several of one
            sensor there are averaged.
        missing: Further codes for no reading, such as [-9999, "err"].
        ignore_others: Whether to pass over unknown sensors, and times outside the run.
    """
    path, time, directory = Path(path), problem.time, Directory(problem.sensors)
    given = {"snap": snap, "missing": missing, "ignore_others": ignore_others}
    stated = problem.source.resolved.get("readings", {}) if problem.source else {}
    rules = ReadingRules.of(time, **stated | {k: v for k, v in given.items() if v is not None})
    with at(path):
        table = _find_table(path, problem, directory)
        names = table.column("sensor") if _is_long(table.header) else None
        if names is not None:
            table.holds_names(names)
        clock, measurements = Clock.of(time), Measurements(table)
        times, used = read_times(table, clock)
        if names is None:
            cells = _wide(table, directory, used, rules.ignore_others)
        else:
            cells = _long(table, directory, names, rules.ignore_others)
        filled = [
            cell for cell in cells if not rules.is_missing(table.rows[cell.row][cell.column], table)
        ]
        strangers = [cell for cell in filled if isinstance(cell.sensor, str)]
        known = [(row, column, each) for row, column, each in filled if isinstance(each, int)]

        positions, position = {}, cache(rules.position)
        timed = times.keys() & {row for row, _, _ in known}
        for row in timed:
            with table.reading(row, min(used)):
                positions[row] = position(times[row])
        inside = {row: place for row, place in positions.items() if place is not None}
        fit = len(positions) == len(timed) and bool(inside or not positions)
        check_day_numbers(table, time_column(table), clock, time.times[-1], fit)

        sums, outside = _Sums(rules, directory.names), 0
        for row, column, sensor in known:
            if row in positions and row not in inside:
                outside += 1
                continue
            with table.reading(row, column) as cell:
                value = measurements.value(row, cell)
                if value is not None and row in inside:
                    sums.add(inside[row], times[row], sensor, value, row)
        table.finish(may_be_empty=True)
    measurements.report()
    _passed_over(path, strangers, outside)
    return sums.means(path)
