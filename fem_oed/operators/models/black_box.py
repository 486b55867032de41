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
from fem_oed.operators.models.model import Model
from fem_oed.operators.models.verification import check_adjoint
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.checks import integer
from fem_oed.runtime.errors import ComputationError, InputError
from fem_oed.runtime.ranks import on_root

Step = Callable[[Array, int], Any]
_TOLERANCE = 1e-5  # of linearity and of the adjoint; a solver in single precision passes


def call_on_columns(function: Step, what: str, window: int, states: Array) -> Array:
    """Apply a user's function to each column, and check what comes back."""
    results = np.empty_like(states, order="F")
    subject = f"The black box's {what} in window {window}"
    for column, state in enumerate(states.T):
        try:
            result = function(state.copy(), window)
        except (Exception, SystemExit) as error:
            raise ComputationError(f"{subject} raised {type(error).__name__}: {error}") from error
        results[:, column] = _checked(result, state, subject)
    return results


def _checked(returned: Any, state: Array, subject: str) -> Array:
    try:
        result = np.asarray(returned).astype(float, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        kind = getattr(returned, "dtype", type(returned).__name__)
        raise ComputationError(f"{subject} returned {kind}, not an array of reals.") from None
    if result.shape != state.shape:
        raise ComputationError(f"{subject} returned shape {result.shape}, not {state.shape}.")
    if not np.isfinite(result).all():
        raise ComputationError(f"{subject} returned NaN or infinite values.")
    return result


def _differ(first: Array, second: Array, argument: Array) -> bool:
    """Whether two images differ by more than the tolerance and their argument's rounding."""
    norm = np.linalg.norm
    return bool(norm(first - second) > _TOLERANCE * norm(first) + 1e-12 * norm(argument))


def _not_linear(window: int) -> InputError:
    return InputError(
        f"The black box is not linear in window {window}. Make it a NonlinearBlackBox, or write "
        "the model as a NonlinearModel."
    )


def require_own_steps(time: TimeGrid) -> None:
    """Refuse a time grid with a scheme."""
    if time.scheme != "euler":
        raise InputError("time has a scheme, and a black box takes its own steps. Remove it.")


class BlackBox(Model):
    """A linear solver known only by what it does to a state.

    Each rank calls the functions by itself, on whole states, so they must not communicate.

    Args:
        advance: From a state, shape (size,), and a window's number, counted from 0, to the state
            at that window's end. It must be linear, apart from a term that ignores the state.
            It may overwrite its argument, and return a buffer that it uses again.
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
        require_own_steps(time)
        if not callable(advance) or not (adjoint is None or callable(adjoint)):
            raise InputError("advance and adjoint must be functions of a state and a window.")
        self._advance, self._adjoint = advance, adjoint
        self._offsets = on_root(comm, partial(self._examine, time_invariant))
        count = time.windows
        self.windows = (
            [self._window(0)] * count if time_invariant else [self._window(i) for i in range(count)]
        )

    def _linear(self, window: int, offset: Array, states: Array) -> Array:
        # Every run is at the size at which linearity is tested. It is no less than the offset's,
        # so taking that away again loses no digits.
        scales = np.abs(states).max(axis=0) / max(np.abs(offset).max(), 1)
        moved = call_on_columns(
            self._advance, "advance", window, states / np.where(scales > 0, scales, 1)
        )
        return (moved - offset) * scales

    def _examine(self, time_invariant: bool) -> list[Array]:
        """Find each window's offset, and test what the user has promised."""
        size, offsets, firsts = self.layout.size, [], []
        x, y = (2 * uniform(np.arange(size), 2, 0, "black box") - 1).T
        for window in range(self.time.windows):
            offsets.append(call_on_columns(self._advance, "advance", window, np.zeros((size, 1))))
            images = self._linear(window, offsets[-1], np.c_[x, y, 2 * y - 3 * x])
            if _differ(images[:, 2], images[:, :2] @ [-3, 2], x):
                raise _not_linear(window)
            firsts.append(images[:, 0])
            if time_invariant and _differ(firsts[0], firsts[-1], x):
                raise InputError(
                    f"time_invariant is set, but window {window} differs from window 0."
                )
        return offsets

    def _follow(self, state: Array) -> None:
        """Test linearity along a trajectory, whose states may be of any size."""
        for window, offset in enumerate(self._offsets):
            expected = self._linear(window, offset, state) + offset
            before, state = state, call_on_columns(self._advance, "advance", window, state)
            if _differ(state, expected, before):
                raise _not_linear(window)

    def about(self, initial: Array) -> Model:
        """The box itself, once it has proved linear from `initial` on, and its adjoint right."""
        whole = self.layout.gather(initial)[:, None]
        on_root(self.layout.comm, partial(self._follow, whole))
        if self._adjoint is not None:
            check_adjoint(self, tolerance=_TOLERANCE)
        return self

    def _window(self, window: int) -> Operator:
        shared = partial(by_columns, self.layout, self.layout)
        return Operator(
            self.layout,
            self.layout,
            shared(partial(self._linear, window, self._offsets[window])),
            shared(partial(call_on_columns, self._adjoint, "adjoint", window))
            if self._adjoint
            else None,
            "the black box",
        )

    def advance(self, window: int, states: Array) -> Array:
        """A block of states one window later."""
        run = partial(call_on_columns, self._advance, "advance", window)
        return by_columns(self.layout, self.layout, run)(states)
