"""A table file as rows of text, in each of the ways it might be meant."""

import csv
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from mpi4py import MPI

from fem_oed.case import limits
from fem_oed.case.messages import suggestion
from fem_oed.case.tables.workbooks import read_workbook
from fem_oed.case.text import Rows, decode, read_bytes, tidy
from fem_oed.runtime.errors import InputError

SEPARATORS = ("\t", ";", ",", "|", " ")


class QuoteError(InputError):
    """Quotes that do not pair up, as may happen with the wrong separator."""


def split(text: str, separator: str) -> Rows:
    """The cells of each row, with the line on which the row starts. `text` ends a line."""
    lines = (match[0] for match in re.finditer(r".*\n", text))
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    last = text.count("\n")
    try:
        for cells in reader:
            # A quote that is never closed swallows the rows after it.
            if cells and cells[-1].endswith("\n") and reader.line_num >= last:
                raise csv.Error("a quote is not closed")
            yield line, [tidy(cell) for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise QuoteError(f"row {line}: {error}. Check its quotes.") from None


def read_sheets(
    path: Path, comm: MPI.Comm, sheet: str | None
) -> tuple[dict[str, Callable[[], Rows]], bool]:
    """What starts the rows of each sheet, or for each separator; and whether it is a workbook."""
    data = read_bytes(path, comm, limits.TABLE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or encrypted Excel file. Save it as plain xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        sheets = read_workbook(data)
        if sheet is not None and sheet not in sheets:
            raise InputError(f"has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
        return {name: start for name, start in sheets.items() if sheet in (None, name)}, True
    if sheet is not None:
        raise InputError("is a text file, which has no sheets. Remove the key 'sheet'.")
    text = decode(data, path).removesuffix("\n") + "\n"
    return {separator: partial(split, text, separator) for separator in SEPARATORS}, False
