"""The time axis: steps, windows and reading times."""

import math
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from fem_oed.operators.dates import UNITS, Time, as_datetime, as_duration, date_after, model_time
from fem_oed.operators.given_arrays import frozen
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.checks import integer, one_of, positive
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError

_MATCH = 1e-6  # of a step: what typing a time with a few digits too few costs
_ROUNDING = 1e-9  # the relative difference between lengths that are meant to be equal
_MOST_WINDOWS, _MOST_STEPS = 10**6, 10**8  # that a duration may make


class TimeGrid:
    """Steps from 0 to `end`, grouped into windows, at whose ends sensors read.

    With `start`, any time may also be a date or a duration, of Python's or NumPy's. NumPy's months
    and years are the calendar's. A grid cannot be changed, since models keep matrices that were
    made for its steps.

    Args:
        end: The last time.
        steps: The number of equal steps, or a list with each window's number.
            A black box needs none.
        windows: The number of equal windows, n_T.
        times: The windows' ends, instead of `windows`.
        every: The windows' length, instead of `windows`.
        step: Instead of `steps`: each window takes the fewest equal steps no longer than this.
        observe_initial: Whether sensors read at time 0 too.
        read_until: No reading is taken after it, so later states are forecasts.
        start: The date and time of 0.
        unit: With `start`, that of plain numbers and of all rates: "s", "min", "h" or "d".
        scheme: How a step is taken: "euler", backward; "sdirk2", of second order at twice the
            cost; or "steady", which solves without ∂u/∂t at each window's end. That has no steps,
            and no state or reading at 0. With nothing else it means one reading time.

    Attributes:
        times: 0 and each window's end.
        states: Positions in `times` at which there is a state.
        observed: Positions in `times` at which sensors read.
        lengths: The number of steps in each window.
        dt: The length of the longest step.
        even: Whether all steps have that length.
        unit_seconds: The seconds in the unit.
    """

    _frozen = False

    def __init__(
        self,
        end: Time | None = None,
        steps: int | Sequence[int] | None = None,
        windows: int | None = None,
        *,
        times: Sequence[Time] | Array | None = None,
        every: Time | None = None,
        step: Time | None = None,
        observe_initial: bool = True,
        read_until: Time | None = None,
        start: date | np.datetime64 | None = None,
        unit: str = "s",
        scheme: str = "euler",
    ) -> None:
        self.start = None if start is None else as_datetime("start", start)
        self.unit, self.unit_seconds = unit, UNITS[one_of("unit", unit, UNITS)]
        if unit != "s" and start is None:
            raise InputError("unit has no effect without start. Give the date of time 0.")
        self.scheme = one_of("scheme", scheme, ("euler", "sdirk2", "steady"))
        steady = scheme == "steady"
        if steady:
            if steps is not None or step is not None:
                raise InputError('steps have no effect with scheme "steady". Remove them.')
            if windows is None and times is None and every is None:
                windows = 1
            if end is None:
                end = times[-1] if times is not None and len(times) else windows
            observe_initial = False
        self.end = positive("end", self._number("end", end))
        if sum(given is not None for given in (windows, times, every)) != 1:
            raise InputError("windows or times must be given, or every, and only one of them.")
        if step is not None and steps is not None:
            raise InputError("step contradicts steps. Keep one of the two.")
        by_window = np.ndim(steps) == 1  # type: ignore[arg-type]
        self.steps = None if steps is None or by_window else integer("steps", steps, 1)
        if windows is not None:
            ends = self._equal(windows)
        else:
            ends = self._listed(self._numbers(times) if every is None else self._multiples(every))
        self.times: Array = frozen(np.concatenate([[0.0], ends]))
        self.windows = len(ends)
        self.states = range(1 if steady else 0, self.windows + 1)
        if steady:
            self._set_steps(np.ones(self.windows, dtype=int))
        elif step is not None:
            self._set_steps(self._fewest_steps(step))
        else:
            self._set_steps(self._counted(steps) if by_window else None)
        self.observed = self._observed(observe_initial, read_until)
        self._frozen = True

    def _set_steps(self, counts: Indices | None) -> None:
        """Cut each window into so many steps; with None, the whole run into equal ones."""
        spans = np.diff(self.times)
        if counts is None:
            self.dt = self.end / self.steps if self.steps else float(spans.min())
            self.even = True
            counts = np.rint(spans / self.dt).astype(int)
        else:
            self.steps = int(counts.sum())
            shortest, longest = (spans / counts).min(), (spans / counts).max()
            self.even = bool(shortest >= (1 - _ROUNDING) * longest)
            self.dt = float(self.times[-1] / self.steps if self.even else longest)
        self.lengths: Indices = frozen(counts)
        self._steps_before = np.concatenate([[0], np.cumsum(counts)])
        # Lengths that differ by rounding are made equal, so that their steps share a matrix.
        self._step_lengths = np.array([float(f"{each:.10g}") for each in spans / counts.clip(1)])

    def _observed(self, observe_initial: bool, read_until: Time | None) -> range:
        limit = self.end if read_until is None else self._number("read_until", read_until)
        slack = _MATCH * min(self.dt, float(np.diff(self.times).min()))
        if not 0 <= limit <= self.end + slack:
            raise InputError(f"read_until is {limit:g}; it must lie from 0 to end, {self.end:g}.")
        observed = range(0 if observe_initial else 1, int(np.sum(self.times <= limit + slack)))
        if not observed:
            raise InputError(
                f"read_until is {limit:g}, before the first reading at {self.times[1]:g}."
            )
        return observed

    def __setattr__(self, name: str, value: Any) -> None:
        if self._frozen:
            raise AttributeError(f"A time grid's {name} cannot be set; build a new TimeGrid.")
        super().__setattr__(name, value)

    def _number(self, name: str, value: Any) -> float:
        return model_time(name, value, self.start, self.unit_seconds)

    def date(self, time: float) -> datetime:
        """The date of a time, in a grid that has a start."""
        assert self.start is not None
        return date_after(self.start, float(time) * self.unit_seconds)

    def _named(self, time: float) -> str:
        """A time for a message, with its date if there is one."""
        if self.start is None or not abs(time) * self.unit_seconds < 1e10:
            return f"{time:.10g}"
        return f"{time:.10g} ({self.date(time).isoformat()})"

    def _multiples(self, every: Time) -> Array:
        """Those of a duration, up to the end."""
        length = positive("every", self._number("every", every))
        if self.end / length > _MOST_WINDOWS:
            raise InputError(f"every makes {self.end / length:,.0f} windows. Make it longer.")
        duration = as_duration("every", every)
        if duration is None or self.start is None or not duration.months:
            ends = length * np.arange(1, self.end // length + 2)
        else:
            counts = range(1, int(self.end * self.unit_seconds / duration.mean_seconds) + 3)
            seconds = [duration.seconds_from(self.start, count) for count in counts]
            ends = np.array(seconds) / self.unit_seconds
        ends = ends[ends <= self.end * (1 + _ROUNDING)]
        if not len(ends):
            raise InputError(f"every is {length:g}, which is longer than the run, {self.end:g}.")
        return np.minimum(ends, self.end)

    def _counted(self, steps: Any) -> Indices:
        if len(steps) != self.windows:
            raise InputError(f"steps has {len(steps)} entries for {self.windows} windows.")
        return np.array([integer("steps", count, 1) for count in steps])

    def _fewest_steps(self, step: Time) -> Indices:
        length, spans = positive("step", self._number("step", step)), np.diff(self.times)
        if self.end / length > _MOST_STEPS:
            raise InputError(f"step makes {self.end / length:,.0f} steps. Make it longer.")
        duration = as_duration("step", step)
        if duration is None or not duration.months:
            return np.ceil(spans / length * (1 - _ROUNDING)).astype(int)
        counts = []
        for first, seconds in zip(self.times, spans * self.unit_seconds, strict=False):
            # A window from a month's last day, 28 February, may last to the next one's.
            count = max(math.floor(seconds / duration.mean_seconds) - 1, 1)
            while seconds * (1 - _ROUNDING) > max(
                duration.seconds_from(self.date(first), count),
                -duration.seconds_from(self.date(first + seconds / self.unit_seconds), -count),
            ):
                count += 1
            counts.append(count)
        return np.array(counts)

    def _equal(self, windows: int) -> Array:
        windows = integer("windows", windows, 1)
        if self.steps and self.steps % windows:
            raise InputError(
                f"windows is {windows}, which does not divide {self.steps} steps; "
                f"use {math.ceil(self.steps / windows) * windows} steps."
            )
        return self.end * np.arange(1, windows + 1) / windows

    def _numbers(self, times: Any) -> Array:
        # A list stays a list, since NumPy would turn numbers beside durations into durations.
        entries = times if isinstance(times, list | tuple) else np.asarray(times)
        if isinstance(entries, np.ndarray) and entries.ndim != 1:
            raise InputError("times must be a list of the windows' ends.")
        return np.array([self._number("times", entry) for entry in entries])

    def _listed(self, times: Array) -> Array:
        if not len(times) or not (np.diff(times, prepend=0) > 0).all():
            raise InputError(
                "times must rise strictly from above 0; observe_initial gives the reading at 0."
            )
        dt = self.end / (self.steps or 1)
        if times[-1] > self.end + _MATCH * dt:
            late, end = self._named(times[-1]), self._named(self.end)
            raise InputError(f"times has {late}, which is after end, {end}.")
        if times[-1] < self.end - _MATCH * dt:
            warn(f"The last window ends at {times[-1]:g}; the time from there to end is unused.")
        if not self.steps:
            return times.astype(float)
        nearest = self.end * np.maximum(np.rint(times / dt), 1) / self.steps
        for time, step in zip(times, nearest, strict=True):
            if abs(time - step) > _MATCH * dt:
                raise InputError(
                    f"times has {self._named(time)}, which is not at the end of a step of "
                    f"{dt:.10g}; the nearest is {self._named(step)}."
                )
        if not (np.diff(nearest) > 0).all():
            raise InputError("times has two entries at the end of the same step.")
        return nearest

    @property
    def reading_times(self) -> Array:
        """The times at which sensors read."""
        return self.times[self.observed.start : self.observed.stop]

    def index(self, time: Time) -> int:
        """The position of a time in `times`."""
        time = self._number("time", time)
        nearest = int(np.argmin(np.abs(self.times - time)))
        if not abs(self.times[nearest] - time) <= _MATCH * np.diff(self.times).min():
            raise InputError(
                f"{self._named(time)} is not 0 or a window's end; "
                f"the nearest is {self._named(self.times[nearest])}."
            )
        if nearest not in self.states:
            raise InputError("a steady model has no state at 0. Give a window's end.")
        return nearest

    def step_numbers(self, window: int) -> range:
        """A window's steps. Those of the whole run count from 1."""
        return range(self._steps_before[window] + 1, self._steps_before[window + 1] + 1)

    def _window_of(self, step: Any) -> Any:
        return np.searchsorted(self._steps_before, step) - 1

    def step_length(self, step: int) -> float:
        """The length of a step."""
        return self.dt if self.even else float(self._step_lengths[self._window_of(step)])

    def within(self, step: Any, part: Any) -> Any:
        """The time at which a part of a step has passed. Both may be arrays."""
        if self.even:
            return (step - 1 + part) * self.dt
        window = self._window_of(step)
        share = (step - 1 - self._steps_before[window] + part) / self.lengths[window]
        return self.times[window] + share * (self.times[window + 1] - self.times[window])


def time_name(time: TimeGrid, moment: float) -> str:
    """A time for a name or a table: a number, or a date as short as it can be."""
    if time.start is None:
        return f"{moment:.10g}"
    date = time.date(moment).replace(tzinfo=None)
    if time.dt * time.unit_seconds >= 1:
        date = (date + timedelta(seconds=0.5)).replace(microsecond=0)
    return date.isoformat().removesuffix(":00").removesuffix("T00:00")
