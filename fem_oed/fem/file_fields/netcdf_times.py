"""The times of a netCDF variable, as times of the model."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from fem_oed.fem.formats.netcdf import Variable, attribute, axis_values
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError

_SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "min": 60.0, "minute": 60.0}
_SECONDS |= {"h": 3600.0, "hr": 3600.0, "hour": 3600.0, "d": 86400.0, "day": 86400.0}
_RATE = re.compile(r"/ ?([a-z]+)$|\b([a-z]+)(?:\*\*|\^)?-1$")
_ROUNDING = 1e-6  # of the time between two frames


def _seconds(unit: str) -> float | None:
    return _SECONDS.get(unit) or _SECONDS.get(unit.removesuffix("s"))


@dataclass(frozen=True)
class Run:
    """From 0 to `end`, in units of so many seconds from `start`, or with none in the model's."""

    end: float
    start: datetime | None = None
    unit_seconds: float = 1.0

    def frames(self, variable: Variable) -> tuple[slice, Array]:
        """The frames that span the run, and their times. A steady variable has one."""
        time = variable.coordinates.get("time")
        if time is None or len(time) == 1:
            return slice(0, 1), np.zeros(1)
        times = self._times(variable)
        if (np.diff(times) <= 0).any():
            raise InputError(
                f"its {time.name!r} does not always rise. Sort it, with each time once."
            )
        slack = _ROUNDING * np.diff(times).min()
        if times[0] > slack or times[-1] < self.end - slack:
            raise InputError(
                f"its times do not cover the run: they go from {self.text(times[0])} to "
                f"{self.text(times[-1])}, and the model's from {self.text(0)} to "
                f"{self.text(self.end)}. Take a longer part of the data, or change [time]."
            )
        first = int(np.searchsorted(times, slack, "right")) - 1
        needed = slice(first, int(np.searchsorted(times, self.end - slack)) + 1)
        return needed, times[needed]

    def text(self, time: float) -> str:
        """A time, for a message."""
        if self.start is None:
            return f"{time:.10g}"
        date = self._origin() + timedelta(seconds=round(time * self.unit_seconds))
        return f"{date:%Y-%m-%d %H:%M:%S} UTC"

    def rate_factor(self, units: str) -> float:
        """What turns a rate with these units into one per unit of model time, if both are known."""
        match = _RATE.search(units.lower())
        seconds = _seconds(match[1] or match[2]) if match else None
        return self.unit_seconds / seconds if seconds and self.start else 1.0

    def _origin(self) -> datetime:
        assert self.start is not None
        return self.start.astimezone(UTC) if self.start.tzinfo else self.start.replace(tzinfo=UTC)

    def _times(self, variable: Variable) -> Array:
        if (dates := variable.dates()) is not None:
            if self.start is None:
                raise InputError(
                    f"its times are dates, from {dates[0]:%Y-%m-%d %H:%M} UTC on, and the run has "
                    "none. Set time.start."
                )
            origin = self._origin()
            return np.array([(date - origin).total_seconds() for date in dates]) / self.unit_seconds
        time = variable.coordinates["time"]
        units = attribute(time, "units").lower()
        if self.start is None or not units:
            return axis_values(time)
        if (seconds := _seconds(units)) is None:
            raise InputError(f'its times are in {units!r}. Give them as "hours since" a date.')
        return axis_values(time) * seconds / self.unit_seconds
