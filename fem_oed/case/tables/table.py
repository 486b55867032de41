"""Tables as people save them: finding the header, and reading cells by column."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import chain, islice, repeat
from pathlib import Path

from mpi4py import MPI

from fem_oed.case.messages import listed, quoted
from fem_oed.case.tables import numerals
from fem_oed.case.tables.sheets import QuoteError, read_sheets
from fem_oed.case.tables.workbooks import RECALCULATE, Stale, Uncomputed
from fem_oed.case.text import Rows, tidy
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError

_TITLE_ROWS = 200
_SHOWN = 100
# With the brackets of Chinese and Japanese keyboards.
_OPEN, _CLOSE = r"(\[（［【", r")\]）］】"
_UNIT = re.compile(rf"(?<=\S) ?[{_OPEN}]([^{_CLOSE}{_OPEN}]*)[{_CLOSE}]$")
_NO_UNIT = ("-", "--", "–", "—")
_BARE_UNIT = re.compile(
    rf"[{_OPEN}].*[{_CLOSE}]"  # anything in brackets
    r"|(?![nN]/)([^\W\d]+[23]?|1)/(?!\d+(/|$))\S+"  # a ratio, but not n/a or a date
    r"|[ckmµμ]?m[23²³]?|ft|[hkM]?Pa|m?bar|psi|[kmµμ]?g|[kM]?W|m?V|K|%|‰|°|pp[mbt]|[NF][TN]U|pH"
    r"|[$€£¥]|USD|EUR|GBP|ms|s|h|d"
    r"|(?i:(°|º|deg(rees)?[ _]?)[CF]|celsius|kelvin|met(er|re)s?|psu|m ?a\.?s\.?l\.?"
    r"|(sec|second|min|minute|hr|hour|day|week)s?|(utc|gmt)([+-][\d:]+)?|iso ?8601"
    r"|(yy|dd|mm|hh)[ymdhst ./:-]{3,}|units?:?|unitless|dimensionless|text)"
)


def without_unit(heading: str) -> str:
    """The heading "x (m)" as "x"."""
    return _UNIT.sub("", heading)


def _folded(heading: str) -> str:
    return re.sub(r"^# ?(?=\D)|[\s_-]", "", heading.casefold())


def _matches(header: Sequence[str], names: Sequence[str]) -> list[int]:
    """The columns headed by the first of `names` that occurs. An exact t or T beats the other."""
    for name in map(tidy, names):
        if (name != name.lower() or name == "t") and name in header:
            return [i for i, heading in enumerate(header) if heading == name]
        forms = [(_folded(heading), _folded(without_unit(heading))) for heading in header]
        if found := [i for i, pair in enumerate(forms) if _folded(name) in pair]:
            return found
    return []


def has_column(header: Sequence[str], *names: str) -> bool:
    """Whether a heading is one of `names`, but for case, spaces and a unit."""
    return bool(_matches(header, names))


def as_name(cell: str) -> str:
    """A name without the apostrophe that stops a spreadsheet from running it as a formula."""
    return re.sub(r"^'(?=[=+\-@])", "", cell)


def _are_units(cells: list[str]) -> bool:
    """Whether the filled cells of a row are units, as loggers write them under the header."""
    return all(cell in _NO_UNIT or _BARE_UNIT.fullmatch(cell) for cell in cells)


def _unit(heading: str) -> str:
    match = _UNIT.search(heading)
    return match[1].strip() if match else ""


def _with_unit(heading: str, cell: str) -> str:
    """A heading, with the unit from the row under it."""
    unit = cell.strip("()[]（）［］【】 ")
    return heading if unit in ("", *_NO_UNIT, _unit(heading)) else f"{heading} ({unit})"


class Table:
    """The rows under a header. It collects what is wrong with them until `finish`.

    Attributes:
        header: The headings.
        rows: The cells of each row that holds data, one a heading, by row number in the file.
    """

    def __init__(
        self, path: Path, header: list[str], rows: Rows, separator: str, most: float
    ) -> None:
        self.path, self.header, self._separator = path, header, separator
        self._headings = header  # without the units of the next row
        self.rows: dict[int, list[str]] = {}
        self._faults: list[tuple[int, str]] = []
        self._names: set[int] = set()
        self._grouped = self._stale = False
        for row, cells in rows:
            filled = [cell for cell in cells if cell]
            comment = len(filled) == 1 and re.match(r"#(?!\d)|```", cells[0])
            if not filled or comment or cells == header:
                continue
            if not (self.rows or self._faults) and self.header is header and _are_units(filled):
                self.header = list(map(_with_unit, header, chain(cells, repeat(""))))
            elif self._shifted(cells):
                self.fault(
                    row,
                    "its cells do not line up with the headings. Give every column a heading, and "
                    "put quotes round a name or number that holds the separator.",
                )
            else:
                self.rows[row] = (cells + [""] * len(header))[: len(header)]
            if len(self.rows) + len(self._faults) > most:
                raise InputError(f"has more rows than the limit of {most:,}. Thin it.")

    def _shifted(self, cells: list[str]) -> bool:
        if self._separator == " ":
            return len(cells) != len(self.header)
        if not self._separator:
            return False
        # A first column with no heading is a row number; a later one may be a split 0,15.
        pairs = zip(cells[1:], self._headings[1:], strict=False)
        stray = any(cell.isdigit() and not heading for cell, heading in pairs)
        return stray or any(cells[len(self.header) :])

    def column(self, *names: str) -> int | None:
        """The column with the first of these headings that there is."""
        found = _matches(self._headings, names)
        if len(found) > 1:
            twins = " and ".join(quoted(self.header[i]) for i in found)
            raise InputError(f"the columns {twins} mean the same. Rename or remove one.")
        if not found:
            return None
        heading, unit = self._headings[found[0]], self.unit(found[0])
        if _unit(heading) not in ("", unit) and not has_column([heading], *filter(_unit, names)):
            raise InputError(f"column {quoted(heading)} has the unit {unit!r} under it. Keep one.")
        return found[0]

    def unit(self, column: int) -> str:
        """The unit in a heading's brackets, or ""."""
        return _unit(self.header[column])

    def holds_names(self, column: int) -> None:
        """Keep a column of names, such as "3.1", from deciding the decimal mark."""
        self._names.add(column)

    @cached_property
    def _mark(self) -> str | None:
        rows = self.rows.values()
        cells = (cell for row in rows for i, cell in enumerate(row) if i not in self._names)
        return numerals.decimal_mark(cells, self._separator)

    def number(self, cell: str) -> float:
        """The number in a cell, with the decimal mark that the rest of the table uses."""
        if isinstance(cell, Stale) and not self._stale:
            self._stale = True
            warn(f"{self.path}: the saved values of its formulas may be stale. {RECALCULATE}")
        values = set(numerals.readings_of(cell).values())
        if len(values) == 1 and math.isfinite(value := values.pop()):
            return value
        value = numerals.to_number(cell, self._mark)
        if abs(value) >= 1000 and not self._grouped:
            self._grouped = True
            warn(
                f"{self.path}: numbers like {cell!r} are read as thousands ({value:g}), since "
                f"other cells have {self._mark!r} as the decimal mark."
            )
        return value

    def fault(self, row: int, message: str) -> None:
        """Note what is wrong with a row."""
        self._faults.append((row, message))

    @contextmanager
    def reading(self, row: int, column: int) -> Iterator[str]:
        """Yield a cell, and note an `InputError` from the block as its fault."""
        cell, cause = self.rows[row][column], ""
        try:
            yield cell
        except InputError as error:
            cause = str(error)
        if isinstance(cell, Uncomputed):
            cause = (
                f"{quoted(cell)} is not a number or text, but a formula that was never computed. "
                f"{RECALCULATE}"
            )
        if cause:
            self.fault(row, f"column {quoted(self.header[column])}: {cause}")

    def finish(self, may_be_empty: bool = False) -> None:
        """Report all bad rows at once."""
        lines = [f"row {row}: {message}" for row, message in sorted(self._faults)[:_SHOWN]]
        if rest := sorted({row for row, _ in sorted(self._faults)[_SHOWN:]}):
            lines.append(f"and more in rows {listed(rest, _SHOWN)}.")
        if len(lines) > 1:
            lines.insert(0, f"has {len(self._faults)} mistakes:")
        if lines:
            raise InputError("\n  ".join(lines))
        if not (self.rows or may_be_empty):
            raise InputError("has a header but no rows. Add some.")


def _seek(rows: Rows, is_header: Callable[[list[str]], bool]) -> tuple[int, list[str]] | None:
    """Advance `rows` past the header. With the wrong separator, quotes need not pair up."""
    with suppress(QuoteError):
        return next((row for row in islice(rows, _TITLE_ROWS) if is_header(row[1])), None)
    return None


def read_table(
    path: Path,
    comm: MPI.Comm,
    tests: Sequence[Callable[[list[str]], bool]],
    wanted: str,
    sheet: str | None = None,
    most: float = math.inf,
) -> Table:
    """The table under the first row that passes a test for a header. Collective.

    A test is tried only if no row passes those before it. `wanted` describes the header.
    A table is refused as soon as it has more than `most` rows.
    """
    sheets, workbook = read_sheets(path, comm, sheet)
    for test in tests:
        rest = {name: start() for name, start in sheets.items()}
        found = {name: header for name, rows in rest.items() if (header := _seek(rows, test))}
        if len(found) > 1 and workbook:
            raise InputError(
                f"the sheets {listed(map(repr, found))} all have such a table. Keep one, or in a "
                "case file choose one with the key 'sheet'."
            )
        if len(found) > 1:
            found.pop(" ", None)  # or the words of a title could pass for a header
        if found:
            name = min(found, key=lambda name: (found[name][0], -len(found[name][1])))
            return Table(path, found[name][1], rest[name], "" if workbook else name, most)
    firsts = [_seek(start(), lambda cells: sum(map(bool, cells)) > 1) for start in sheets.values()]
    first = next(filter(None, firsts), None)
    has = f" Row {first[0]} has {listed(map(quoted, first[1]))}." if first else ""
    raise InputError(f"has no header row with {wanted}.{has} Add or rename the headings.")
