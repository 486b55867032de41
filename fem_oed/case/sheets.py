"""A table file as rows of text, in each of the ways it might be meant."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_oed.case import limits
from fem_oed.case.messages import suggestion
from fem_oed.case.text import decode, read_bytes, tidy
from fem_oed.runtime.errors import InputError

type Rows = Iterator[tuple[int, list[str]]]
SEPARATORS = ("\t", ";", ",", "|", " ")


class Exact(str):
    """A number that a workbook stored as a number, so that its decimal mark is not in doubt."""


def split(text: str, separator: str) -> Rows:
    """The cells of each row, with the line on which the row starts."""
    text = text.removesuffix("\n") + "\n"
    lines: Any = io.StringIO(text)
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
        raise InputError(f"row {line}: {error}. Check its quotes.") from None


def _text(cell: Any, formula: Any) -> str:
    value = cell.value
    if value is None:
        # A formula that no spreadsheet has computed has no value, and must not pass for empty.
        return str(formula.value) if formula.data_type == "f" and cell.data_type == "n" else ""
    if isinstance(value, timedelta):
        return f"{value.total_seconds()}s"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return tidy(str(value))
    if re.fullmatch("00+", cell.number_format) and value == int(value):
        return Exact(f"{int(value):0{len(cell.number_format)}}")
    return Exact(repr(value).removesuffix(".0"))


def _workbook(data: bytes) -> dict[str, list[list[str]]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limits.TABLE_BYTES:
                raise ValueError(f"it unpacks to more than {limits.TABLE_BYTES / 1e6:g} MB")
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            for sheet in (*values.worksheets, *formulas.worksheets):
                sheet.reset_dimensions()  # some programs state them wrongly
            return {
                sheet.title: [
                    list(map(_text, row, twin))
                    for row, twin in zip(sheet.rows, formulas[sheet.title].rows, strict=True)
                ]
                for sheet in values.worksheets
            }
    except Exception as error:  # a damaged workbook fails in many ways
        raise InputError(f"cannot be read as xlsx ({error}). Save it as xlsx or CSV.") from None


def read_sheets(
    path: Path, comm: MPI.Comm, sheet: str | None
) -> tuple[dict[str, Callable[[], Rows]], bool]:
    """What starts the rows of each sheet, or for each separator; and whether it is a workbook."""
    data = read_bytes(path, comm, limits.TABLE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or encrypted Excel file. Save it as plain xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        sheets = _workbook(data)
        if sheet is not None and sheet not in sheets:
            raise InputError(f"has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
        return {
            k: partial(enumerate, rows, 1) for k, rows in sheets.items() if sheet in (None, k)
        }, True
    if sheet is not None:
        raise InputError("is a text file, which has no sheets. Remove the key 'sheet'.")
    text = decode(data, path)
    return {separator: partial(split, text, separator) for separator in SEPARATORS}, False
