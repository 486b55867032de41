"""A model that is a Python function of NumPy states."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_oed.linalg.draws import uniform
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.matrices import by_columns
from fem_oed.linalg.operator import Operator
from fem_oed.operators.model import Model
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.checks import integer
from fem_oed.runtime.errors import ComputationError, InputError
from fem_oed.runtime.ranks import on_root

Step = Callable[[Array, int], Any]


def _call(function: Step, what: str, window: int, states: Array) -> Array:
    """Apply a user's function to each column, and check what comes back."""
    results = np.empty_like(states, order="F")
    subject = f"The black box's {what} in window {window}"
    for column, state in enumerate(states.T):
        try:
            result = np.asarray(function(state.copy(), window), dtype=float)
        except (Exception, SystemExit) as error:
            raise ComputationError(f"{subject} raised {type(error).__name__}: {error}") from error
        if result.shape != state.shape:
            raise ComputationError(f"{subject} returned shape {result.shape}, not {state.shape}.")
        if not np.isfinite(result).all():
            raise ComputationError(f"{subject} returned NaN or infinite values.")
        results[:, column] = result
    return results


class BlackBox(Model):
    """A solver known only by what it does to a state.

    Each rank calls the functions by itself, on whole states, so they must not communicate.

    Args:
        advance: From a state, shape (size,), and a window's number, counted from 0, to the state
            at that window's end. It must be linear, apart from a term that ignores the state.
        size: The state's length.
        time: The windows.
        adjoint: The transpose of the linear part, with the same arguments.
        time_invariant: Whether the linear part is the same in every window. That saves runs.
        comm: The ranks that share out the runs.
    """

    def __init__(
        self,
        advance: Step,
        size: int,
        time: TimeGrid,
        *,
        adjoint: Step | None = None,
        time_invariant: bool = False,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        super().__init__(Layout.even(comm, integer("size", size, 1)), time)
        self._advance, self._adjoint = advance, adjoint
        self._offsets = on_root(comm, partial(self._examine, time_invariant))
        count = time.windows
        self.windows = (
            [self._window(0)] * count if time_invariant else [self._window(i) for i in range(count)]
        )

    def _linear(self, window: int, offset: Array, states: Array) -> Array:
        run = partial(_call, self._advance, "advance", window)
        if not offset.any():
            return run(states)
        # At the offset's own size, taking it away again loses no digits.
        scales = np.abs(states).max(axis=0) / np.abs(offset).max()
        return (run(states / np.where(scales > 0, scales, 1)) - offset) * scales

    def _examine(self, time_invariant: bool) -> list[Array]:
        """Find each window's offset, and test what the user has promised."""
        size, windows = self.layout.size, range(self.time.windows)
        offsets = [_call(self._advance, "advance", i, np.zeros((size, 1))) for i in windows]
        x, y = (2 * uniform(np.arange(size), 2, 0, "black box") - 1).T

        def differ(first: Array, second: Array) -> bool:
            return bool(np.linalg.norm(first - second) > 1e-5 * np.linalg.norm(first))

        images = self._linear(0, offsets[0], np.c_[x, y, 3 * x - 2 * y])
        if differ(images[:, 2], images[:, :2] @ [3, -2]):
            raise InputError(
                "The black box is not linear in window 0. Give it the tangent linear model, "
                "or write the model as a NonlinearModel."
            )
        for i in windows[1:] if time_invariant else ():
            if differ(images[:, :1], self._linear(i, offsets[i], x[:, None])):
                raise InputError(f"time_invariant is set, but window {i} differs from window 0.")
        return offsets

    def _window(self, window: int) -> Operator:
        shared = partial(by_columns, self.layout, self.layout)
        return Operator(
            self.layout,
            self.layout,
            shared(partial(self._linear, window, self._offsets[window])),
            shared(partial(_call, self._adjoint, "adjoint", window)) if self._adjoint else None,
            "the black box",
        )

    def advance(self, window: int, states: Array) -> Array:
        """A block of states one window later."""
        run = partial(_call, self._advance, "advance", window)
        return by_columns(self.layout, self.layout, run)(states)
