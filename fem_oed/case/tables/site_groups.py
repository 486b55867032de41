"""The columns of a sites table that group its rows: bundles, times of visits, and labels."""

from collections.abc import Sequence
from dataclasses import dataclass

from fem_oed.case.clock import Clock
from fem_oed.case.messages import listed, quoted
from fem_oed.case.tables.day_numbers import check_day_numbers
from fem_oed.case.tables.series import read_times
from fem_oed.case.tables.table import Table, as_name, without_unit
from fem_oed.operators.sensing.candidates import reading_place
from fem_oed.operators.sensing.grouping import Grouping
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError


def _texts(table: Table, column: int) -> tuple[str, ...]:
    texts = []
    for row in table.rows:
        with table.reading(row, column) as cell:
            texts.append(as_name(cell))
    spellings: dict[str, str] = {}
    for text in dict.fromkeys(texts):
        if (first := spellings.setdefault(text.casefold(), text)) != text:
            heading = f"column {quoted(table.header[column])}"
            warn(f"{table.path}: {quoted(first)} and {quoted(text)} in {heading} count as two.")
    return tuple(texts)


@dataclass(frozen=True)
class GroupColumns:
    """The headings that a case names.

    Attributes:
        time: The case's time grid.
        bundle: That of `sensors.bundle`.
        when: That of `sensors.when`.
        limits: Those of `design.limits`.
        choose_times: Whether "time" and "site" need be no column.
    """

    time: TimeGrid
    bundle: str | None
    when: str | None
    limits: Sequence[str]
    choose_times: bool

    def find(self, table: Table) -> dict[str, int]:
        """Their columns, by heading. Those of names are kept from deciding the decimal mark."""
        keys = dict.fromkeys(self.limits, "design.limits")
        keys |= {self.bundle or "": "sensors.bundle"} | {self.when or "": "sensors.when"}
        found = {}
        for heading in filter(None, keys):
            column, key = table.column(heading), keys[heading]
            if column is not None:
                found[heading] = column
                if heading != self.when:
                    table.holds_names(column)
            elif not (key == "design.limits" and self.choose_times and heading in ("time", "site")):
                raise InputError(
                    f"has no column {quoted(heading)}, which {key} names. Its columns are "
                    f"{listed(map(quoted, filter(None, table.header)), 30)}."
                )
        return found

    def _times(self, table: Table, column: int) -> tuple[float | None, ...]:
        clock, on_grid = Clock.of(self.time), 0
        times = read_times(table, clock, column)[0]
        for row, moment in times.items():
            with table.reading(row, column):
                reading_place(moment, self.time)
                on_grid += 1
        check_day_numbers(table, column, clock, self.time.times[-1], fit=on_grid == len(times))
        return tuple(times.get(row) for row in table.rows)

    def read(self, table: Table, columns: dict[str, int]) -> Grouping:
        """The grouping, from the columns that `find` gave. Every column is a label."""
        labels = {
            without_unit(heading): tuple(as_name(cells[column]) for cells in table.rows.values())
            for column, heading in enumerate(table.header)
            if heading
        }
        labels |= {name: _texts(table, columns[name]) for name in self.limits if name in columns}
        return Grouping(
            _texts(table, columns[self.bundle]) if self.bundle else None,
            self._times(table, columns[self.when]) if self.when else None,
            self.choose_times,
            labels,
        )
