"""Examining coefficients at every stage of a run, without making a long run slow to set up."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from fem_oed.fem.fields import Transient, set_time
from fem_oed.fem.snapshot import inputs_of, values_of
from fem_oed.operators.models.scheme import Scheme
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress

_SHORT_RUN = 1000  # stages, up to which all are examined at once
_SAMPLES = 200
_GOLDEN = (5**0.5 - 1) / 2  # its multiples fall in step with no daily or tidal cycle


def _writes_functions(comm: MPI.Comm, field: Transient, times: Array) -> bool:
    functions = [one for one in inputs_of(field.expression) if isinstance(one, fem.Function)]
    field.update(float(times[0]))
    first, differ = [values_of(one).copy() for one in functions], False
    for time in times[len(times) // 2], times[-1]:
        field.update(float(time))
        differ |= not all(map(np.array_equal, first, map(values_of, functions)))
    return any(comm.allgather(differ))


def _extremes(field: Transient, times: Array) -> list[int]:
    """Where in `times` each of the field's Constants, and the norm of them all, is extreme."""
    live = [one.value for one in inputs_of(field.expression) if isinstance(one, fem.Constant)]
    histories = [np.empty((len(times), *value.shape)) for value in live]
    pairs = list(zip(histories, live, strict=True))
    for place, time in enumerate(times.tolist()):
        field.update(time)
        for history, value in pairs:
            history[place] = value
    series = [one for history in histories for one in history.reshape(len(times), -1).T]
    series = [one for one in series if (one != one[0]).any()]
    if series:
        series.append(np.linalg.norm(series, axis=0))  # a wind's speed, from its components
    return [int(find(one)) for one in series for find in (np.argmin, np.argmax)]


class StageChecks:
    """Has each stage's coefficients examined once, before any result depends on them.

    A short run is examined whole by `begin`. Of a long one that takes a sample, and the stages at
    which tabulated values are extreme. The others wait for `require`, when they are assembled.

    Args:
        fields: The coefficients, which may be `Transient`s.
        examine: Looks at their present values, given words that say when, for its messages.
    """

    def __init__(
        self, fields: Sequence[Any], examine: Callable[[str], None], time: TimeGrid, scheme: Scheme
    ) -> None:
        self._changing = [field for field in fields if isinstance(field, Transient)]
        self._examine, self._grid = examine, time
        self._times = np.zeros(1)
        if self._changing:
            steps = np.arange(1, time.lengths.sum() + 1)[:, None]
            self._times = time.within(steps, np.array(scheme.ends)).ravel()
        self._seen = np.zeros(len(self._times), dtype=bool)

    @property
    def unseen(self) -> int:
        """How many stages still wait."""
        return int(np.sum(~self._seen))

    def begin(self, comm: MPI.Comm) -> None:
        """Examine the stages that need not wait, and leave the fields at the first. Collective."""
        count = len(self._times)
        places = set(range(count))
        if count > _SHORT_RUN:
            spread = count * (_GOLDEN * np.arange(_SAMPLES) % 1)
            places = {count - 1, *spread.astype(int).tolist()}
            for field in self._changing:
                if not _writes_functions(comm, field, self._times):
                    places.update(_extremes(field, self._times))
        with progress("Checking the coefficients", len(places)) as tick:
            for place in sorted(places):
                set_time(self._changing, float(self._times[place]))
                self.require(place + 1)
                tick()
        set_time(self._changing, float(self._times[0]))

    def require(self, stage: int) -> None:
        """Examine a stage, whose values are in place, unless that is done. Collective."""
        place = stage - 1 if self._changing else 0
        if not self._seen[place]:
            when = f"t = {self._times[place]:g}"
            if self._grid.start is not None:
                when += f" ({self._grid.date(self._times[place]):%Y-%m-%d %H:%M})"
            self._examine(when if self._changing else "")
            self._seen[place] = True
