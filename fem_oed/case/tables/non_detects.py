"""A laboratory's results below its limit of detection, such as <0.5 and ND."""

import re

from fem_oed.case.messages import listed, quoted
from fem_oed.case.tables.numerals import readings_of
from fem_oed.case.tables.table import Table
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError

_WORD = (
    r"(?:n[./]?d\.?|b\.?d\.?l\.?|bql|bl[oq]q?|blod|u|non?t?[ -]?detect(?:ed)?"
    r"|(?:< ?|below )(?:lod|loq|lor|[mr]?[dr]l|pql|detection(?: limit)?))"
)
_WITHOUT_LIMIT = re.compile(_WORD, re.IGNORECASE)
# As in "<0.5", "ND (<0.5)" and "0.5 U".
_WITH_LIMIT = re.compile(
    rf"(?:{_WORD} ?\(?[<≤]?|[<≤])=? ?(?P<after>[\d.,][^)u]*?)\)?(?: ?u)?|(?P<before>[\d.,].*?) ?u",
    re.IGNORECASE,
)


class Measurements:
    """Reads a table's measured values, and counts the non-detects among them.

    A non-detect with a limit is read as half the limit. One without a limit has no value.
    """

    def __init__(self, table: Table) -> None:
        self._table = table
        self._halved: list[int] = []
        self._left_out: list[int] = []

    def value(self, row: int, cell: str) -> float | None:
        """The number that a cell stands for, or None for a non-detect without a limit."""
        if _WITHOUT_LIMIT.fullmatch(cell):
            self._left_out.append(row)
            return None
        if cell.startswith((">", "≥")):
            raise InputError(
                f"{quoted(cell)} is only a lower bound. Write a number, or leave the cell empty."
            )
        match = _WITH_LIMIT.fullmatch(cell)
        limit = (match["after"] or match["before"]) if match else ""
        if not (match and readings_of(limit)):
            return self._table.number(cell)
        if (half := self._table.number(limit) / 2) <= 0:
            raise InputError(f"{quoted(cell)} needs a limit of detection above 0. Correct it.")
        self._halved.append(row)
        return half

    def report(self) -> None:
        """Warn of the non-detects, if there were any."""
        rules = {"read as half the limit": self._halved, "left out, with no limit": self._left_out}
        counts = [
            f"{len(rows)} {rule} (row {listed(sorted(set(rows)))})"
            for rule, rows in rules.items()
            if rows
        ]
        if counts:
            total = len(self._halved) + len(self._left_out)
            warn(
                f"{self._table.path}: {total} non-detect(s): {'; '.join(counts)}. "
                "For another rule, write numbers in their place."
            )
