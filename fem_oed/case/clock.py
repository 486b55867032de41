"""Dates and durations, as times of the model."""

from dataclasses import dataclass
from datetime import datetime

from fem_oed.case.date_text import MONTHS, SECONDS, to_date, to_duration
from fem_oed.case.messages import at, quoted
from fem_oed.operators.dates import Duration, model_time
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.errors import InputError


@dataclass(frozen=True)
class Clock:
    """Model time: so many seconds a unit from `start`, or the case's own unit without one."""

    start: datetime | None = None
    unit_seconds: float = 1.0

    @staticmethod
    def of(time: TimeGrid) -> "Clock":
        """That of a time grid."""
        return Clock(time.start, time.unit_seconds)

    def length(self, value: object) -> float | Duration:
        """A number as it is, or a duration such as "6h" whose months are not yet counted."""
        if isinstance(value, int | float):
            return float(value)
        found = to_duration(str(value))
        if found is None:
            raise InputError(
                f"{quoted(value)} is not a time. Write a number or, with time.start, a duration "
                "in s, min, h, d, w, mo or y (6h), or for an instant a date (2024-01-31 06:00)."
            )
        self._require_start(value)
        return found

    def _with_unit(self, number: float, unit: str) -> float | Duration:
        """Without a start, the unit is the case's own."""
        if self.start is None or unit in ("", "-"):
            return number
        if (unit := unit.lower()) not in SECONDS | MONTHS:
            raise InputError(f"the unit {unit!r} is unknown. Use s, min, h, d, w, mo or y.")
        return Duration(number * MONTHS.get(unit, 0), number * SECONDS.get(unit, 0))

    def _anywhere(self, length: float | Duration) -> float:
        return length.mean_seconds / self.unit_seconds if isinstance(length, Duration) else length

    def _from_start(self, length: float | Duration) -> float:
        return model_time("time", length, self.start, self.unit_seconds)

    def duration(self, value: object) -> float:
        """A number, or a duration that starts at no date, so that its months are mean ones."""
        return self._anywhere(self.length(value))

    def duration_in(self, number: float, unit: str) -> float:
        """The same for a number under a heading with this unit."""
        return self._anywhere(self._with_unit(number, unit))

    def in_unit(self, number: float, unit: str) -> float:
        """The time since the start that a number under a heading with this unit is."""
        return self._from_start(self._with_unit(number, unit))

    def time(self, value: object, day_leads: bool | None = None) -> float:
        """A number, a duration since the start, or a date. A bare date is in the start's zone."""
        moment = None if isinstance(value, int | float) else to_date(value, day_leads)
        if moment is None:
            return self._from_start(self.length(value))
        start = self._require_start(value)
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=start.tzinfo)
        elif start.tzinfo is None:
            raise InputError(
                f"{quoted(value)} has a time zone and time.start has none. End time.start with "
                "Z or an offset such as +01:00."
            )
        return (moment - start).total_seconds() / self.unit_seconds

    def _require_start(self, value: object) -> datetime:
        if self.start is None:
            raise InputError(
                f"{quoted(value)} needs time.start, which gives the time a unit. "
                "Set it to a date, or write a plain number."
            )
        return self.start


def duration(key: str, value: object, clock: Clock) -> float | None:
    """The value of `key` in model time, which is above 0; None if the key is left out."""
    if value is None:
        return None
    with at(key):
        length = clock.duration(value)
        if length <= 0:
            raise InputError(f"must be above 0, not {length:g}.")
    return length
