"""A table with a row for each scenario, such as a wind rose."""

import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_oed.case import limits
from fem_oed.case.messages import at, quoted, suggestion
from fem_oed.case.schema.case import Case
from fem_oed.case.schema.design import Scenario
from fem_oed.case.tables.numerals import readings_of
from fem_oed.case.tables.sites import read_names
from fem_oed.case.tables.table import Table, has_column, read_table, without_unit
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError

_HEADER = "a parameter's name or a key such as 'model.diffusivity', beside 'name' and 'weight'"


def _key(heading: str, parameters: Collection[str]) -> str | None:
    """The setting that a heading names, if any."""
    bare = heading if re.search(r"\[\d+\]$", heading) else without_unit(heading)
    table, dot, rest = bare.partition(".")
    if dot and table.lower() in Case.model_fields and not re.search("[,;\t|]", rest):
        return bare.lower() if table.isupper() else f"{table.lower()}.{rest}"
    named = [bare] if bare in parameters else [n for n in parameters if has_column([bare], n)]
    return f"parameters.{named[0]}" if len(named) == 1 else None


def _value(table: Table, cell: str, key: str) -> Any:
    """A number as the table writes them, a list or truth value as TOML does, or else text."""
    if readings_of(cell) or key.startswith("parameters."):
        return table.number(cell)
    if cell.lower() in ("true", "false"):
        return cell.lower() == "true"
    if cell[0] not in "[{":
        return str(cell)
    try:
        return tomllib.loads(f"value = {cell}")["value"]
    except (ValueError, RecursionError):
        raise InputError(f"{quoted(cell)} is no list or table as TOML writes them.") from None


def _weights(table: Table, column: int) -> dict[int, float]:
    weights = {}
    percent = all(cells[column].endswith("%") for cells in table.rows.values())
    for row in table.rows:
        with table.reading(row, column) as cell:
            weight = table.number(cell.removesuffix("%").strip() if percent else cell)
            if weight < 0:
                raise InputError(f"{cell} is negative. Write 0 or more.")
            weights[row] = weight
    return weights


def _keys(
    table: Table, used: Collection[int | None], parameters: Collection[str]
) -> dict[int, str]:
    """The setting of each further column. One that names none may hold only notes."""
    keys: dict[int, str] = {}
    for column, heading in enumerate(table.header):
        cells = [cells[column] for cells in table.rows.values() if cells[column]]
        if column in used or not cells or (column == 0 and not heading):
            continue
        if key := _key(heading, parameters):
            if key in keys.values():
                raise InputError(f"two columns set {key}. Remove one.")
            keys[column] = key
        elif any(readings_of(cell.removesuffix("%").strip()) for cell in cells):
            mend = suggestion(without_unit(heading), ["name", "weight", *parameters])
            raise InputError(
                f"column {quoted(heading)} is no parameter, and no key such as model.diffusivity. "
                f"{mend} Or remove it."
            )
        else:
            warn(f"{table.path}: column {quoted(heading)} names no setting, and is ignored.")
    return keys


def read_scenarios(
    path: Path, comm: MPI.Comm, sheet: str | None, parameters: Collection[str]
) -> list[Scenario]:
    """The scenarios of a table. An empty cell leaves the case's value. Collective."""

    def has_setting(cells: list[str]) -> bool:
        return any(_key(cell, parameters) for cell in cells)

    def has_weight(cells: list[str]) -> bool:
        return has_column(cells, "name", "weight")

    tests = [lambda cells: has_setting(cells) and has_weight(cells), has_weight, has_setting]
    with at(path):
        table = read_table(path, comm, tests, _HEADER, sheet, most=limits.SCENARIOS)
        name, weight = table.column("name"), table.column("weight")
        names = [str(number) for number in range(len(table.rows))]
        if name is not None:
            table.holds_names(name)
            names = read_names(table, name)
        weights = {} if weight is None else _weights(table, weight)
        keys = _keys(table, (name, weight), parameters)
        settings: dict[int, dict[str, Any]] = {row: {} for row in table.rows}
        for row in table.rows:
            for column, key in keys.items():
                with table.reading(row, column) as cell:
                    if cell:
                        settings[row][key] = _value(table, cell, key)
        table.finish()
        if not keys:
            raise InputError(f"its scenarios set nothing. Add a column with {_HEADER}.")
    return [
        Scenario(name=str(name), weight=weights.get(row, 1.0), set=settings[row])
        for name, row in zip(names, table.rows, strict=True)
    ]
