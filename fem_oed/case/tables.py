"""Tables as people save them: finding the header, and reading cells by column."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from pathlib import Path

from mpi4py import MPI

from fem_oed.case import numerals
from fem_oed.case.messages import listed, quoted
from fem_oed.case.sheets import Rows, read_sheets
from fem_oed.case.text import tidy
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError

_TITLE_ROWS = 200
_SHOWN = 100
_UNIT = re.compile(r"(?<=\S) ?[(\[]([^()\[\]]*)[)\]]$")


def without_unit(heading: str) -> str:
    """The heading "x (m)" as "x"."""
    return _UNIT.sub("", heading)


def _folded(heading: str) -> str:
    return re.sub(r"^# ?(?=\D)|[\s_-]", "", heading.casefold())


def _matches(header: Sequence[str], names: Sequence[str]) -> list[int]:
    """The columns with the first of `names` that any has. A name with capitals prefers its case."""
    for name in map(tidy, names):
        if name != name.lower() and name in header:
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


class Table:
    """The rows under a header. It collects what is wrong with them until `finish`.

    Attributes:
        header: The headings.
        rows: The cells of each row that holds data, one a heading, by row number in the file.
    """

    def __init__(self, path: Path, header: list[str], rows: Rows, separator: str = "") -> None:
        self.path, self.header, self._separator = path, header, separator
        self.rows: dict[int, list[str]] = {}
        self._faults: list[tuple[int, str]] = []
        self._names: set[int] = set()
        self._grouped = False
        for row, cells in rows:
            filled = [cell for cell in cells if cell]
            comment = len(filled) == 1 and re.match(r"#(?!\d)", cells[0])
            if not filled or comment or cells == header:
                continue
            if self._shifted(cells):
                self.fault(
                    row,
                    "its cells do not line up with the headings. Give every column a heading, and "
                    "put quotes round a name or number that holds the separator.",
                )
            else:
                self.rows[row] = (cells + [""] * len(header))[: len(header)]

    def _shifted(self, cells: list[str]) -> bool:
        if self._separator == " ":
            return len(cells) != len(self.header)
        if not self._separator:
            return False
        # A first column with no heading is a row number; a later one may be a split 0,15.
        pairs = zip(cells[1:], self.header[1:], strict=False)
        stray = any(cell.isdigit() and not heading for cell, heading in pairs)
        return stray or any(cells[len(self.header) :])

    def column(self, *names: str) -> int | None:
        """The column with the first of these headings that there is."""
        found = _matches(self.header, names)
        if len(found) > 1:
            twins = " and ".join(quoted(self.header[i]) for i in found)
            raise InputError(f"the columns {twins} mean the same. Rename or remove one.")
        return found[0] if found else None

    def unit(self, column: int) -> str:
        """The unit in a heading's brackets, or ""."""
        match = _UNIT.search(self.header[column])
        return match[1].strip() if match else ""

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
        if len(set(numerals.readings_of(cell).values())) < 2:
            return numerals.to_number(cell, "")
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
        try:
            yield self.rows[row][column]
        except InputError as error:
            self.fault(row, f"column {quoted(self.header[column])}: {error}")

    def finish(self) -> None:
        """Report all bad rows at once."""
        lines = [f"row {row}: {message}" for row, message in sorted(self._faults)[:_SHOWN]]
        if rest := sorted({row for row, _ in sorted(self._faults)[_SHOWN:]}):
            lines.append(f"and more in rows {listed(rest, _SHOWN)}.")
        if len(lines) > 1:
            lines.insert(0, f"has {len(self._faults)} mistakes:")
        if lines:
            raise InputError("\n  ".join(lines))
        if not self.rows:
            raise InputError("has a header but no rows. Add some.")


def read_table(
    path: Path,
    comm: MPI.Comm,
    is_header: Callable[[list[str]], bool],
    wanted: str,
    sheet: str | None = None,
) -> Table:
    """The table under the first row that `is_header` accepts; `wanted` describes it. Collective."""
    sheets, workbook = read_sheets(path, comm, sheet)
    found, seen = {}, []
    for name, rows in sheets.items():
        try:
            for row, cells in islice(rows, _TITLE_ROWS):
                if is_header(cells):
                    found[name] = (row, cells)
                    break
                seen.append([cell for cell in cells if cell])
        except InputError:
            continue  # with the wrong separator, quotes need not pair up
    if len(found) > 1 and workbook:
        raise InputError(
            f"the sheets {listed(map(repr, found))} all have such a table. Keep one, or in a "
            "case file choose one with the key 'sheet'."
        )
    if len(found) > 1:
        found.pop(" ", None)  # or the words of a title could pass for a header
    if not found:
        words = [cells for cells in seen if not any(map(numerals.readings_of, cells))]
        widest = max(words, key=len, default=[])
        has = f" The nearest to one has {listed(map(quoted, widest))}." if widest else ""
        raise InputError(f"has no header row with {wanted}.{has} Add or rename the headings.")
    name = min(found, key=lambda name: (found[name][0], -len(found[name][1])))
    return Table(path, found[name][1], sheets[name], "" if workbook else name)
