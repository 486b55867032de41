"""The sites table."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_oed.case import limits
from fem_oed.case.clock import Clock
from fem_oed.case.messages import at, quoted, suggestion
from fem_oed.case.places import Places
from fem_oed.case.tables.numerals import readings_of
from fem_oed.case.tables.site_groups import GroupColumns
from fem_oed.case.tables.table import Table, as_name, has_column, read_table, without_unit
from fem_oed.operators.sensing.grouping import Grouping
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError

_OPTIONAL = ("name", "noise_std", "bias_std", "bias_time", "cost", "status")
_DEVIATIONS = ("noise_std", "bias_std")
_DEGREES = {"lon": ("lon", "longitude", "long", "lng"), "lat": ("lat", "latitude")}
_NO_START = Clock()
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")
_STATUS = {"": "", "fixed": "fixed", "forbidden": "forbidden"}
# The column `fixed` of the sensors.csv that `place` writes.
_FLAGS = dict.fromkeys(("", "false", "no", "0"), "") | dict.fromkeys(("true", "yes", "1"), "fixed")


@dataclass
class Sites:
    """Candidate sites, and what their table says of them.

    Attributes:
        points: Shape (sites, dimension).
        noise_std: Shape (sites,), NaN where a cell is empty.
        bias_std: The standard deviation of each site's bias, likewise.
        bias_time: The bias's correlation time, in model time, likewise.
        grouping: How the rows are grouped into candidates.
    """

    points: Array
    names: list[str] | None = None
    noise_std: Array | None = None
    costs: Array | None = None
    status: list[str] | None = None
    bias_std: Array | None = None
    bias_time: Array | None = None
    grouping: Grouping = field(default_factory=Grouping)


def _numbers(table: Table, column: int, key: str) -> Array:
    values = np.full(len(table.rows), np.nan)
    for i, row in enumerate(table.rows):
        with table.reading(row, column) as cell:
            if key in _DEVIATIONS and not cell:
                continue
            bare = cell.strip("$€£¥ ")
            values[i] = table.number(bare if key == "cost" and bare != cell else cell)
            if key == "noise_std" and values[i] <= 0:
                raise InputError(f"{cell} is not above 0. Give the noise's standard deviation.")
            if key in ("cost", "bias_std") and values[i] < 0:
                raise InputError(f"{cell} is negative. Write 0 or more.")
    return values


def _durations(table: Table, column: int, clock: Clock) -> Array:
    values = np.full(len(table.rows), np.nan)
    for i, row in enumerate(table.rows):
        with table.reading(row, column) as cell:
            if not cell:
                continue
            if readings_of(cell):
                values[i] = clock.duration_in(table.number(cell), table.unit(column))
            else:
                values[i] = clock.duration(cell)
            if values[i] <= 0:
                raise InputError(f"{cell} is not above 0. Give a length of time.")
    return values


def read_names(table: Table, column: int) -> list[str]:
    """A name of its own for each row; its number from 0, if the cell is empty."""
    names: list[str] = []
    first: dict[str, int] = {}
    for i, row in enumerate(table.rows):
        with table.reading(row, column) as cell:
            names.append(name := as_name(cell) or str(i))
            if first.setdefault(name, row) != row:
                raise InputError(f"{quoted(name)} is repeated from row {first[name]}. Rename one.")
            if re.fullmatch(r"#\d+", name) and name != f"#{i}":
                raise InputError(f"{quoted(name)} would be taken for an index. Remove the #.")
    if names and names[-1].casefold().rstrip(":") in _SUMMARIES:
        table.fault(row, f"{quoted(names[-1])} looks like a summary. Remove or rename it.")
    return names


def _status(table: Table, column: int, words: dict[str, str]) -> list[str]:
    status = []
    for row in table.rows:
        with table.reading(row, column) as cell:
            if cell.casefold() not in words:
                choice = suggestion(cell, filter(None, words))
                raise InputError(f"{quoted(cell)} is unknown. {choice} A free site has none.")
            status.append(words[cell.casefold()])
    return status


def _check_units(table: Table, axes: str, used: dict[str, int]) -> None:
    for key, column in used.items():
        unit, heading = table.unit(column), quoted(table.header[column])
        if key in _DEVIATIONS and "%" in unit:
            raise InputError(f"column {heading} is relative. Give it in the readings' unit.")
        if key in axes and unit.lower() not in ("", "m", "metres", "meters", "-"):
            warn(f"{table.path}: column {heading} is not converted; it must be in the mesh's unit.")


def _notice_ignored(table: Table, axes: str, used: dict[str, int], named: Collection[int]) -> None:
    """Warn of columns that seem to say something, but are not heeded."""
    for column, heading in enumerate(table.header):
        cells = {cells[column] for cells in table.rows.values()} - {""}
        if column in used.values() or column in named or not cells:
            continue
        meant = get_close_matches(without_unit(heading).lower(), set(_OPTIONAL) - set(used), 1, 0.7)
        if meant:
            mend = f"Head it {meant[0]!r} if that is what it holds."
            warn(f"{table.path}: column {quoted(heading)} is ignored. {mend}")
        elif has_column([heading], *"xyz") and any(any(readings_of(c).values()) for c in cells):
            cause = f"the mesh is {len(axes)}D"
            if "lon" in used and has_column([heading], *axes):
                cause = "longitudes and latitudes give the positions"
            warn(f"{table.path}: column {quoted(heading)} is ignored, as {cause}.")


def _read(
    path: Path,
    comm: MPI.Comm,
    sheet: str | None,
    axes: str,
    optional: tuple[str, ...],
    columns: dict[str, str],
    setting: str,
) -> tuple[Table, dict[str, int]]:
    """A table of points, and the column of each axis and of each optional key that is filled in.

    `setting` is what the user calls `columns`.
    """
    headings = {key: (key,) for key in (*axes, *optional)} | _DEGREES
    headings |= {key: (heading,) for key, heading in columns.items()}
    # The sets of keys that may give the positions, the preferred one first.
    systems = [] if columns.keys() & _DEGREES else [list(axes)]
    if len(axes) > 1 and not columns.keys() & {"x", "y"}:
        systems.append([*_DEGREES, *axes[2:]])
    if not systems:
        raise InputError(f"longitudes and latitudes have no place on a 1D mesh. Correct {setting}.")

    def is_header(system: list[str], cells: list[str]) -> bool:
        return all(has_column(cells, *headings[key]) for key in (*system, *columns))

    needed = [headings[key][0] for key in dict.fromkeys([*systems[0], *columns])]
    others = ", or with mesh.crs 'lon' and 'lat'" * (len(systems) > 1)
    wanted = f"the columns {', '.join(map(repr, needed))} ({setting} sets others){others}"
    tests = [partial(is_header, system) for system in systems]
    table = read_table(path, comm, tests, wanted, sheet, most=limits.CANDIDATES)
    is_plain = systems[0][0] == "x" and all(table.column(*headings[k]) is not None for k in axes)
    system = systems[0 if is_plain else -1]
    found = {key: table.column(*headings[key]) for key in (*system, *optional)}
    used = {
        key: column
        for key, column in found.items()
        if column is not None and (key in system or any(c[column] for c in table.rows.values()))
    }
    if len(set(used.values())) < len(used):
        raise InputError(f"one column is given two meanings. Correct {setting}.")
    if "name" in used:
        table.holds_names(used["name"])
    return table, used


def _points(table: Table, axes: str, used: dict[str, int]) -> tuple[Array, list[str] | None]:
    keys = [*_DEGREES, *axes[2:]] if "lon" in used else list(axes)
    points = np.column_stack([_numbers(table, used[key], key) for key in keys])
    return points, read_names(table, used["name"]) if "name" in used else None


def _on_map(points: Array, used: dict[str, int], places: Places | None) -> Array:
    """A table's points in the mesh's coordinates."""
    if "lon" not in used:
        return points
    if places is None:
        raise InputError("has longitudes and latitudes, and there is no map. Give x and y.")
    return np.column_stack([places.projected(points[:, :2]), points[:, 2:]])


def read_points(
    path: Path,
    dimension: int,
    comm: MPI.Comm = MPI.COMM_WORLD,
    sheet: str | None = None,
    columns: dict[str, str] | None = None,
    places: Places | None = None,
) -> tuple[Array, list[str] | None]:
    """The points of a table, and their names if it has any. Other columns are free. Collective."""
    axes = "xyz"[:dimension]
    with at(path):
        table, used = _read(path, comm, sheet, axes, ("name",), columns or {}, "the key 'columns'")
        points, names = _points(table, axes, used)
        table.finish()
        _check_units(table, axes, used)
        return _on_map(points, used, places), names


def read_sites(
    path: Path,
    dimension: int,
    comm: MPI.Comm = MPI.COMM_WORLD,
    sheet: str | None = None,
    columns: dict[str, str] | None = None,
    clock: Clock = _NO_START,
    groups: GroupColumns | None = None,
    places: Places | None = None,
) -> Sites:
    """Read a sites table; `columns` gives the headings that are not the usual ones. Collective."""
    axes = "xyz"[:dimension]
    with at(path):
        table, used = _read(path, comm, sheet, axes, _OPTIONAL, columns or {}, "sensors.columns")
        named = groups.find(table) if groups else {}
        sites = Sites(*_points(table, axes, used))
        if groups:
            sites.grouping = groups.read(table, named)
        if "noise_std" in used:
            sites.noise_std = _numbers(table, used["noise_std"], "noise_std")
        if "bias_std" in used:
            sites.bias_std = _numbers(table, used["bias_std"], "bias_std")
        if "bias_time" in used:
            sites.bias_time = _durations(table, used["bias_time"], clock)
        if "cost" in used:
            sites.costs = _numbers(table, used["cost"], "cost")
        if "status" in used:
            sites.status = _status(table, used["status"], _STATUS)
        elif (flags := table.column("fixed")) is not None:
            sites.status = _status(table, flags, _FLAGS)
        table.finish()
        sites.points = _on_map(sites.points, used, places)
        _check_units(table, axes, used)
        _notice_ignored(table, axes, used, named.values())
    return sites
