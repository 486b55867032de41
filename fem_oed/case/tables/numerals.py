"""Numbers as spreadsheets in different countries write them."""

import math
import re
from collections.abc import Iterable

from fem_oed.case.messages import quoted
from fem_oed.case.text import Exact
from fem_oed.runtime.errors import InputError

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "–", "—"})
# Most cells: a decimal point that cannot be a thousands separator.
_PLAIN = re.compile(r"-?(0\.\d+|\d+\.(\d\d?|\d{4,}))", re.ASCII)
# The minus sign, and the full-width forms that East Asian keyboards type.
_TO_ASCII = str.maketrans("−０１２３４５６７８９．，＋－", "-0123456789.,+-")
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}(?P<gap>[{other} '’])\d{{3}}((?P=gap)\d{{3}})*|(?=[{mark}]\d))"
        rf"([{mark}]\d*)?([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


def readings_of(text: str) -> dict[str, float]:
    """The number that a cell holds, for each decimal mark that makes sense of it."""
    if isinstance(text, Exact):
        return dict.fromkeys(".,", float(text))
    if _PLAIN.fullmatch(text):
        return {".": float(text)}
    text = text.translate(_TO_ASCII).removeprefix("'")
    return {
        mark: float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", "."))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(text)
    }


def decimal_mark(cells: Iterable[str], separator: str) -> str | None:
    """The mark that a table uses, if its cells or its separator settle that."""
    marks = {next(iter(found)) for cell in set(cells) if len(found := readings_of(cell)) == 1}
    if len(marks) == 1:
        return marks.pop()
    # Semicolons are the sign of a country that writes 1.234 for a thousand and more.
    return None if marks or separator == ";" else ""


def to_number(text: str, mark: str | None) -> float:
    """A finite number. With `mark` "" only 1,234 is in doubt; with None, 1.234 is too."""
    found = readings_of(text)
    if not found:
        cause = f"{quoted(text)} is not a number" if text else "the cell is empty"
        raise InputError(f"{cause}. Write a plain number.")
    values = sorted(set(found.values()), key=abs)
    if len(values) > 1:
        if mark is None or (not mark and "," in text):
            raise InputError(
                f"{quoted(text)} may be {values[0]:g} or {values[1]:g}. Write {values[1]:g}, or "
                f"{text}0 for the decimal."
            )
        values = [found[mark or "."]]
    if not math.isfinite(values[0]):
        raise InputError(f"{quoted(text)} is too large. Check it.")
    return values[0]
