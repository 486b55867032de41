"""[readings]: which reading time a row belongs to, and what in a table is no reading."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np

from fem_oed.case.clock import Clock, duration
from fem_oed.case.tables.numerals import MISSING, readings_of
from fem_oed.case.tables.table import Table
from fem_oed.operators.dates import as_duration
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.errors import InputError


@dataclass(frozen=True)
class ReadingRules:
    """How a readings table is taken.

    Attributes:
        time: The reading times.
        snap: The model time within which a reading moves to the nearest of them; 0 for none.
        texts: The cells that mean a missing value, in lower case.
        numbers: The numbers that do.
        ignore_others: Whether unknown sensors and times outside the run are passed over.
    """

    time: TimeGrid
    snap: float
    texts: frozenset[str]
    numbers: frozenset[float]
    ignore_others: bool

    @staticmethod
    def of(
        time: TimeGrid, snap: Any = None, missing: Any = (), ignore_others: bool = False
    ) -> "ReadingRules":
        """From the keys of [readings], or their values in Python."""
        listed = isinstance(missing, Iterable) and not isinstance(missing, str)
        codes = list(missing) if listed else [missing]
        if not all(isinstance(code, str | Real) for code in codes):
            raise InputError(f"missing is {missing!r}; list numbers or texts, such as [-9999].")
        texts = [code.strip().casefold() for code in codes if isinstance(code, str)]
        numbers = [float(code) for code in codes if not isinstance(code, str)]
        numbers += [readings_of(text)["."] for text in texts if "." in readings_of(text)]
        if (length := as_duration("snap", snap)) is not None:
            snap = f"{length.mean_seconds!r}s"
        reach = duration("readings.snap", snap, Clock.of(time)) or 0.0
        return ReadingRules(time, reach, MISSING | set(texts), frozenset(numbers), ignore_others)

    def is_missing(self, cell: str, table: Table) -> bool:
        """Whether a cell of a table holds no reading."""
        if cell.casefold() in self.texts:
            return True
        if not self.numbers or self.numbers.isdisjoint(readings_of(cell).values()):
            return False
        # 9.999 is the code 9999 only in a table with decimal commas.
        with suppress(InputError):
            return table.number(cell) in self.numbers
        return False

    @property
    def rounding(self) -> float:
        """A saved time is rounded, so a millionth of the run counts as no difference."""
        return min(1e-6 * self.time.times[-1], 1e-3 * self.time.dt)

    def position(self, moment: float) -> int | None:
        """Which reading time a row belongs to; None if it is outside the run and passed over."""
        time, times = self.time, np.asarray(self.time.reading_times)
        # Of two that are equally near, the earlier.
        nearest = int(np.abs(times - moment).argmin())
        if abs(times[nearest] - moment) <= self.snap + self.rounding:
            return nearest
        is_outside = not times[0] <= moment <= times[-1]
        if is_outside and self.ignore_others:
            return None
        shown = f"{times[nearest]:.10g}"
        if time.start is not None:
            seconds = float(times[nearest]) * time.unit_seconds
            shown = f"{time.start + timedelta(seconds=seconds)} ({shown} {time.unit})"
        key = "ignore_others = true" if is_outside else "a longer snap" if self.snap else "snap"
        raise InputError(
            f"this is no reading time; the nearest is {shown}. Correct or remove the row, change "
            f"the case's [time], or give [readings] {key}."
        )
