"""The states that a run passes through within its windows, at which forms are linearised."""

from collections.abc import Callable

import numpy as np

from fem_oed.operators.models.scheme import Scheme, StageAction
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array


class StagePath:
    """The start and the result of every stage, by its number.

    Args:
        scheme: How stages make a step.
        time: The steps and windows.
        solve: From a stage's number and start to its result.
        starts: The initial state; or a column for each window, which then starts afresh from it,
            as it does after a model error.
        tick: Called after each stage.

    Attributes:
        results: The initial state, and then the result of every stage.
    """

    def __init__(
        self,
        scheme: Scheme,
        time: TimeGrid,
        solve: StageAction,
        starts: Array,
        tick: Callable[[], None],
    ) -> None:
        self._scheme = scheme
        stages_before = (scheme.stages * np.cumsum([0, *time.lengths])).tolist()
        given = [starts] if starts.ndim == 1 else list(starts.T)
        self._restarts = dict(zip(stages_before, given, strict=False))
        self.results = [given[0]]
        for number in range(1, stages_before[-1] + 1):
            self.results.append(solve(number, self.start(number)))
            tick()
        self._stages_before = stages_before

    def _old_state(self, number: int) -> Array:
        """What the step after this stage starts from."""
        return self._restarts[number] if number in self._restarts else self.results[number]

    def start(self, number: int) -> Array:
        """Where a stage starts."""
        before = (self._scheme.step_of(number) - 1) * self._scheme.stages
        earlier = {stage: self.results[stage] for stage in range(before + 1, number)}
        return self._scheme.start(number, earlier | {before: self._old_state(before)})

    def window_start(self, window: int) -> Array:
        """The state from which a window starts."""
        return self._old_state(self._stages_before[window])

    def window_end(self, window: int) -> Array:
        """The state at its end, before any model error."""
        return self.results[self._stages_before[window + 1]]
