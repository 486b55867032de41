"""The sheets of an xlsx workbook, as rows of text."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from itertools import islice
from typing import Any
from xml.etree import ElementTree

from fem_oed.case import limits
from fem_oed.case.text import Exact, Rows, tidy
from fem_oed.runtime.errors import InputError

RECALCULATE = "Open the workbook, recalculate all of it, and save it."
_BATCH = 200  # rows; a sheet is parsed only as far as it is needed


class Uncomputed(str):
    """The text of a formula that has no value yet."""


class Stale(Exact):
    """A formula's saved number, in a workbook that says its formulas are out of date."""


def read_workbook(data: bytes) -> dict[str, Callable[[], Rows]]:
    """What starts the rows of each sheet."""
    import openpyxl

    with _parsing():
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limits.TABLE_BYTES:
                raise ValueError(f"it unpacks to more than {limits.TABLE_BYTES / 1e6:g} MB")
            stale = _awaits_calculation(archive)
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
            for computed in (True, False)
        )
        for sheet in (*values.worksheets, *formulas.worksheets):
            sheet.reset_dimensions()  # some programs state them wrongly
    return {
        sheet.title: partial(_rows, sheet, formulas[sheet.title], stale)
        for sheet in values.worksheets
    }


@contextmanager
def _parsing() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:  # a damaged workbook fails in many ways
        raise InputError(f"cannot be read as xlsx ({error}). Save it as xlsx or CSV.") from None


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Whether formulas were saved without being computed. openpyxl says so of any workbook."""
    for name in archive.namelist():
        if not name.endswith("workbook.xml"):
            continue
        for settings in ElementTree.fromstring(archive.read(name)).findall("{*}calcPr"):
            on = {key for key, value in settings.items() if value in ("1", "true")}
            off = {key for key, value in settings.items() if value in ("0", "false")}
            by_hand = settings.get("calcMode") == "manual" and "calcOnSave" in off
            return "fullCalcOnLoad" in on or "calcCompleted" in off or by_hand
    return False


def _rows(values: Any, formulas: Any, stale: bool) -> Rows:
    twins = enumerate(zip(values.rows, formulas.rows, strict=True), 1)
    text = partial(_text, stale=stale)
    while True:
        with _parsing():
            batch = [(row, list(map(text, *cells))) for row, cells in islice(twins, _BATCH)]
        if not batch:
            return
        yield from batch


def _text(cell: Any, formula: Any, stale: bool) -> str:
    value, computed = cell.value, formula.data_type == "f"
    if computed:
        # Programs that cannot compute a formula save nothing for it, or a zero.
        unsaved = value is None and cell.data_type == "n"
        if unsaved or (stale and _is_placeholder(cell)):
            return Uncomputed(getattr(formula.value, "text", formula.value))
    if value is None:
        return ""
    if isinstance(value, timedelta):
        return f"{value.total_seconds()}s"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return tidy(str(value))
    kind = Stale if computed and stale else Exact
    if re.fullmatch("00+", cell.number_format) and value == int(value):
        return kind(f"{int(value):0{len(cell.number_format)}}")
    return kind(repr(value).removesuffix(".0"))


def _is_placeholder(cell: Any) -> bool:
    """Whether a cell holds nothing or zero. Formatted as a date, zero is a midnight."""
    return not cell.value or str(cell.value) == "00:00:00"
