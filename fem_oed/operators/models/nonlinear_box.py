"""A nonlinear model that is a Python function of NumPy states."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_oed.linalg.draws import uniform
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.matrices import by_columns, from_rows
from fem_oed.linalg.operator import Operator
from fem_oed.operators.models.black_box import Step, call_on_columns, require_own_steps
from fem_oed.operators.models.model import Model
from fem_oed.operators.models.verification import check_adjoint
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.checks import integer
from fem_oed.runtime.console import progress
from fem_oed.runtime.errors import ComputationError, InputError
from fem_oed.runtime.memory import require_memory
from fem_oed.runtime.ranks import on_root

Derivative = Callable[[Array, int, Array], Any]
FEWEST_MEMBERS = 20  # half of them are held out, and must give a standard error
_MOST_DIFFERENCES = 1000  # entries of a state, each of which costs two runs of every window
_MOST_HELD = 200  # entries, up to which a long record's Jacobians are matrices despite an adjoint
_MEMBERS = 200
_STEP = 6e-6  # of an entry's size: the cube root of rounding, best for a central difference
_LEAST_SIZE = 1e-3  # of the largest entry; a smaller step is lost in the rounding of the others
_ROUGH, _WRONG = 1e-4, 0.1  # relative errors of a tangent


class NonlinearBlackBox(Model):
    """A nonlinear solver known only by what it does to a state.

    It is linearised by your `tangent` and `adjoint`; or by differences, if the state has at most
    1,000 entries; or else it is run as an ensemble, and the results are estimates. Each rank calls
    the functions by itself, on whole states, so they must not communicate.

    Args:
        advance: From a state, shape (size,), and a window's number, counted from 0, to the state
            at that window's end. To estimate a parameter, keep it as an entry of the state.
        size: The state's length.
        time: The windows.
        tangent: From the state at a window's start, the window's number and a small change of that
            state, to the change at the window's end: the Jacobian times the change.
        adjoint: The same for the Jacobian's transpose.
        members: The runs of an ensemble, which is then used whatever else is given. Default: 200,
            if one is needed.
        scale: The typical size of each entry, which sets the steps of differences. Give it if the
            entries have very different units. Default: from the state itself.
        comm: The ranks that share out the runs.
    """

    is_linear = False

    def __init__(
        self,
        advance: Step,
        size: int,
        time: TimeGrid,
        *,
        tangent: Derivative | None = None,
        adjoint: Derivative | None = None,
        members: int | None = None,
        scale: Any = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        super().__init__(Layout.even(comm, integer("size", size, 1)), time)
        require_own_steps(time)
        if not callable(advance):
            raise InputError("advance must be a function of a state and a window.")
        if not all(each is None or callable(each) for each in (tangent, adjoint)):
            raise InputError(
                "tangent and adjoint must be functions of a state, a window and a change."
            )
        self._advance, self._tangent, self._adjoint = advance, tangent, adjoint
        self._scale = None if scale is None else self.layout.gather(self.state(scale))
        if self._scale is not None and not (self._scale > 0).all():
            raise InputError("scale must be positive.")
        if members is not None:
            self.members = integer("members", members, FEWEST_MEMBERS)
        elif adjoint is None and size > _MOST_DIFFERENCES:
            self.members = _MEMBERS

    def advance(self, window: int, states: Array) -> Array:
        """A block of states one window later."""
        return by_columns(self.layout, self.layout, partial(self._run, window))(states)

    def _run(self, window: int, states: Array) -> Array:
        return call_on_columns(self._advance, "advance", window, states)

    def _sizes(self, state: Array) -> Array:
        if self._scale is not None:
            return self._scale
        return np.maximum(np.abs(state), _LEAST_SIZE * np.abs(state).max() or 1.0)

    def _differences(self, window: int, state: Array, changes: Array, step: float = _STEP) -> Array:
        """The Jacobian times some whole columns, from two runs for each."""
        reach = np.abs(changes / self._sizes(state)[:, None]).max(axis=0)
        lengths = step / np.where(reach > 0, reach, 1)
        up, down = (self._run(window, state[:, None] + h * changes) for h in (lengths, -lengths))
        return (up - down) / (2 * lengths)

    def _derivative(self, what: str, window: int, state: Array, changes: Array) -> Array:
        """The "tangent" or the "adjoint" at a whole state, times some whole columns."""
        function = self._adjoint if what == "adjoint" else self._tangent
        if function is None:
            return self._differences(window, state, changes)
        return call_on_columns(
            lambda x, _: function(state.copy(), window, x), what, window, changes
        )

    def _window(self, window: int, state: Array) -> Operator:
        """A window's Jacobian, which calls the functions whenever it is applied."""
        layout = self.layout
        tangent, adjoint = (
            by_columns(layout, layout, partial(self._derivative, what, window, state))
            for what in ("tangent", "adjoint")
        )
        transpose = adjoint if self._adjoint else None
        return Operator(layout, layout, tangent, transpose, "the black box's tangent")

    @property
    def _holds_matrices(self) -> bool:
        """Whether the Jacobians are tabulated: for a transpose, or to save calls.

        A sweep calls each window's adjoint for every later reading, and a table takes one call of
        the tangent for each entry.
        """
        is_cheaper = self.layout.size <= min(self.time.windows, _MOST_HELD)
        return self.members is None and (self._adjoint is None or is_cheaper)

    def _as_matrix(self, window: Operator) -> Operator:
        layout = self.layout
        return from_rows(layout, layout, window.action(layout.identity()), window.name)

    def along(self, starts: Array) -> Model:
        """The tangent model, with each window linearised about its column of `starts`."""
        layout, windows = self.layout, []
        if self._holds_matrices:
            size = 8.0 * layout.counts.max() * layout.size * self.time.windows
            mend = "Give members for an ensemble" + ", or an adjoint" * (not self._adjoint) + "."
            require_memory(layout.comm, size, "The black box's Jacobians", mend)
        with progress("Linearising the black box", self.time.windows) as tick:
            for window, state in enumerate(layout.gather(starts).T):
                jacobian = self._window(window, state)
                windows.append(self._as_matrix(jacobian) if self._holds_matrices else jacobian)
                tick()
        return _Tangent(self, starts, windows)

    def about(self, initial: Array) -> Model:
        """The tangent model along the trajectory from `initial`, once it has passed its tests."""
        try:
            starts = self.trajectory(initial)[:, :-1]
        except ComputationError as error:
            raise ComputationError(f"The run from the prior mean failed. {error}") from error
        linear = self.along(starts)
        if self.members is None:
            whole = self.layout.gather(starts)
            errors = on_root(self.layout.comm, partial(self._tangent_errors, whole))
            linear.concerns = self._verdict(errors)
            if self._adjoint is not None:
                windows = [self._window(*each) for each in enumerate(whole.T)]
                check_adjoint(_Tangent(self, starts, windows), tolerance=_ROUGH)
        return linear

    def _tangent_errors(self, starts: Array) -> list[float]:
        """Each window's relative error, against differences with longer steps than its own."""
        pattern, errors = 2 * uniform(np.arange(len(starts)), 1, 0, "black box") - 1, []
        for window, state in enumerate(starts.T):
            change = pattern * self._sizes(state)[:, None]
            found = self._derivative("tangent", window, state, change)
            references = [self._differences(window, state, change, h) for h in (3e-5, 1e-3, 1e-2)]
            gaps = (
                np.linalg.norm(found - each) / max(*np.linalg.norm([found, each], axis=1), 1e-300)
                for each in references
            )
            errors.append(float(np.min(list(gaps))))
        return errors

    def _verdict(self, errors: list[float]) -> list[str]:
        window, error = int(np.argmax(errors)), max(errors)
        if error <= _ROUGH:
            return []
        if self._tangent is None:
            words = (
                f"Differences of the black box depend on their step, by {error:.2g} of their size "
                f"in window {window}: it is not smooth, or is solved to few digits. Give scale, or "
                "a tangent, or members for an ensemble."
            )
        else:
            words = (
                f"The black box's tangent differs from differences of its advance by {error:.2g} "
                f"of their size in window {window}. It must be the Jacobian of the discrete window."
            )
        if error > _WRONG:
            raise ComputationError(words)
        return [words]


class _Tangent(Model):
    """The affine model that follows a box's trajectory to first order."""

    linearised = True

    def __init__(self, box: NonlinearBlackBox, starts: Array, windows: list[Operator]) -> None:
        super().__init__(box.layout, box.time)
        self._box, self._starts, self.windows = box, starts, windows

    @property
    def full_model(self) -> Model:
        return self._box

    def advance(self, window: int, states: Array) -> Array:
        start = self._starts[:, [window]]
        return self._box.advance(window, start) + self.windows[window] @ (states - start)
