"""Python's and NumPy's dates and durations, as times of the model."""

import calendar
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from fem_oed.runtime.errors import InputError

UNITS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}  # of the model's time, in seconds
MEAN_MONTH = 365.2425 * 86400 / 12  # seconds


class Duration(NamedTuple):
    """Calendar months, whose length depends on where they lie, and then seconds."""

    months: float
    seconds: float

    @property
    def mean_seconds(self) -> float:
        """Its length where it lies at no date in particular."""
        return self.months * MEAN_MONTH + self.seconds

    def seconds_from(self, start: datetime, repeats: float = 1) -> float:
        """The length of so many of it in a row. A day that a month lacks becomes its last."""
        whole, part = divmod(repeats * self.months, 1)
        seconds = _seconds_of_months(start, int(whole)) if whole else 0.0
        if part:
            seconds += part * (_seconds_of_months(start, int(whole) + 1) - seconds)
        return seconds + repeats * self.seconds


Time = float | datetime | date | timedelta | np.datetime64 | np.timedelta64 | Duration


def as_datetime(name: str, value: Any) -> datetime:
    """A date, with or without a time of day, from Python, NumPy or ISO 8601 text."""
    moment = value
    if isinstance(value, np.datetime64):
        moment = value.astype("datetime64[us]").item()
    elif isinstance(value, str):
        with suppress(ValueError):
            moment = datetime.fromisoformat(value)
    if not isinstance(moment, date) or moment != moment:  # pandas's NaT is a datetime
        raise InputError(f"{name} has {value!r}, which is no date such as 2024-01-31 06:00.")
    return moment if isinstance(moment, datetime) else datetime.combine(moment, time())


def as_duration(name: str, value: Any) -> Duration | None:
    """The duration that a value is, or None if it is something else."""
    if isinstance(value, Duration):
        return value
    if isinstance(value, timedelta):
        return Duration(0, value.total_seconds())
    if not isinstance(value, np.timedelta64):
        return None
    unit = np.datetime_data(value.dtype)[0]
    if np.isnat(value) or unit == "generic":
        raise InputError(f"{name} has {value}, which has no fixed length. Give days or seconds.")
    if unit in ("Y", "M"):
        return Duration(float(value / np.timedelta64(1, "M")), 0)
    return Duration(0, float(value / np.timedelta64(1, "s")))


def model_time(name: str, value: Any, start: datetime | None, unit: float = 1.0) -> float:
    """A number as it is, and a date or a duration as units of so many seconds from `start`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    # NumPy counts its durations among the integers.
    if (duration := as_duration(name, value)) is not None:
        return duration.seconds_from(_require_start(name, value, start)) / unit
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    if not isinstance(value, date | np.datetime64 | str):
        raise InputError(f"{name} has {value!r}; it takes numbers, dates or durations.")
    moment = as_datetime(name, value)
    return _seconds_between(name, _require_start(name, value, start), moment) / unit


def date_after(start: datetime, seconds: float) -> datetime:
    """The date so many seconds after `start`, even across a change of the clocks."""
    if start.tzinfo is None:
        return start + timedelta(seconds=seconds)
    return (start.astimezone(UTC) + timedelta(seconds=seconds)).astimezone(start.tzinfo)


def _require_start(name: str, value: Any, start: datetime | None) -> datetime:
    if start is None:
        raise InputError(
            f"{name} has {value}, which needs start: that gives the time a unit. "
            "Give the date of time 0, or plain numbers."
        )
    return start


def _seconds_of_months(start: datetime, months: int) -> float:
    year, month = divmod(12 * start.year + start.month - 1 + months, 12)
    if not 1 <= year <= 9999:
        raise InputError(f"{months} months from {start} leave the calendar. Check the duration.")
    day = min(start.day, calendar.monthrange(year, month + 1)[1])
    return _seconds_between("start", start, start.replace(year=year, month=month + 1, day=day))


def _seconds_between(name: str, start: datetime, moment: datetime) -> float:
    """A date with no time zone is in that of the start."""
    if start.tzinfo is None:
        if moment.tzinfo is not None:
            raise InputError(f"{name} has {moment}, with a time zone, and start has none.")
        return (moment - start).total_seconds()
    moment = moment if moment.tzinfo else moment.replace(tzinfo=start.tzinfo)
    # Within one zone Python would subtract the clocks' readings, and miss summer time.
    return (moment.astimezone(UTC) - start.astimezone(UTC)).total_seconds()
