"""New values for a model's variables, which may differ from window to window."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_oed.fem.fields import Transient, current, set_time
from fem_oed.fem.models.variables import Variable
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array

_SLACK = 1e-9  # of a window: a stage at its end belongs to it, whatever rounding does


class Schedule:
    """Some variables' values in each window. Collective.

    Args:
        changes: For each variable, the rows to add to its mean: one column, or one a window.
        time: The windows.

    Attributes:
        varying: The keys of the variables whose values differ between windows.
    """

    def __init__(self, changes: Sequence[tuple[Variable, Array]], time: TimeGrid) -> None:
        self._values = {
            variable: [variable.local_array(variable.mean + column) for column in change.T]
            for variable, change in changes
        }
        self._varying = [variable for variable, values in self._values.items() if len(values) > 1]
        self.varying = frozenset(variable.key for variable in self._varying)
        self._ends = time.times[1:-1] + _SLACK * np.diff(time.times)[:-1]

    def start(self) -> None:
        """Give every variable its value in the first window."""
        for variable, values in self._values.items():
            variable.set(values[0])

    def applied_to(self, item: Any) -> Any:
        """A form, expression or condition, as a `Transient` if a variable in it varies."""
        held = [] if item is None else [one for one in self._varying if one.is_in(current(item))]
        if not held:
            return item

        def update(time: float) -> None:
            window = np.searchsorted(self._ends, time)
            for variable in held:
                variable.set(self._values[variable][window])
            set_time([item], time)

        return Transient(current(item), update)
