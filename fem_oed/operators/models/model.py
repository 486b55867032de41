"""What every model offers: window operators and an affine advance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_oed.linalg.layout import Layout
from fem_oed.linalg.matrices import from_rows
from fem_oed.linalg.operator import Operator
from fem_oed.linalg.solver import Solver
from fem_oed.operators.domain import Domain
from fem_oed.operators.models.scheme import scheme_of
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.console import progress
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import together

# Variables, each with this rank's rows of what is added to it: one column, or one for each window.
Changes = Sequence[tuple[Any, Array]]


@dataclass(frozen=True)
class Pencil:
    """The matrices of a model whose steps are made of stages (N + γΔt 𝒜)⁻¹N on its free nodes.

    Attributes:
        mass: N, with zero rows at constrained nodes.
        spatial: 𝒜.
        shifted: From τ to a solver for N + τ𝒜, whose constrained rows are diagonal.
        free: The local nodes that are not constrained.
        weights: Positive local numbers of the size of N's diagonal.
        symmetric: Whether N is symmetric on the free nodes.
        entries: About how many entries a factor has, which is what a solve costs.
    """

    mass: Operator
    spatial: Operator
    shifted: Callable[[float], Solver]
    free: Mask
    weights: Array
    symmetric: bool
    entries: float


@dataclass(frozen=True)
class Response:
    """How a model responds to a change in one of its variables, θ, that lasts for a window.

    Attributes:
        layout: θ's rows. A few numbers are held by rank 0.
        windows: For each window the operator B_ℓ, from a change in θ to the change that it has
            made in the state by the window's end. Windows that respond alike share one object.
            A field's has a transpose.
        mean: This rank's rows of the value that θ has in the model.
        domain: A field's mesh; None if θ is a few numbers.
        linearised: Whether B_ℓ is only a derivative, along the trajectory from the prior mean.
        on_constrained: Whether θ changes the state at constrained nodes.
        solves: The sparse solves that one column costs in a window, on average.
        key: What tells θ from the model's other variables, if it is one of them.
        depends_on: The keys of the variables whose values B_ℓ depends on.
    """

    layout: Layout
    windows: Sequence[Operator]
    mean: Array
    domain: Domain | None = None
    linearised: bool = False
    on_constrained: bool = False
    solves: float = 0
    key: int | None = None
    depends_on: frozenset[int] = frozenset()


def rows_of(layout: Layout, given: Any, noun: str) -> Array:
    """This rank's rows of a vector given as a number, or as an array of all or local rows."""
    with together(layout.comm):
        try:
            values = np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{given!r} is not a number or an array of numbers.") from None
        if values.shape == (layout.size,):
            values = values[layout.owned]
        if values.shape not in ((), (layout.local,)):
            raise InputError(f"A {noun} has shape ({layout.size},), not {values.shape}.")
        if not np.isfinite(values).all():
            raise InputError(f"The {noun} has values that are NaN or infinite.")
    return np.broadcast_to(values, layout.local).copy()


class Model:
    """A linear or linearised evolution, u_{ℓ+1} = M_ℓ u_ℓ + b_ℓ.

    Attributes:
        layout: The state's rows.
        time: The windows and reading times.
        windows: The operators M_ℓ. Equal windows of a model that does not change in time share
            one object, which lets a single adjoint sweep serve all reading times.
        pencil: The matrices behind the steps, if the model has them and they do not change.
        kept_bytes: The memory that a rank will give to matrices that do change.
        scheme: How those matrices make a step.
        domain: The mesh, if there is one.
        constrained: The local nodes whose values a boundary condition sets.
        pinned: Whether the covariances leave those nodes out.
        is_linear: False for a nonlinear model, which has no windows until it is linearised.
        linearised: Whether the windows are tangents of a nonlinear model.
        members: The size of the ensemble that stands for the model, if it is not to be linearised.
        is_given_runs: Whether it stands for given runs, whose members carry all that is uncertain.
        concerns: What may spoil a result, in words.
    """

    windows: Sequence[Operator]
    pencil: Pencil | None = None
    kept_bytes = 0.0
    domain: Domain | None = None
    pinned = False
    is_linear = True
    linearised = False
    members: int | None = None
    is_given_runs = False

    def __init__(self, layout: Layout, time: TimeGrid) -> None:
        self.scheme, self.layout, self.time = scheme_of(time), layout, time
        self.constrained = np.zeros(layout.local, dtype=bool)
        self.concerns: list[str] = []

    @property
    def uniform(self) -> bool:
        """Whether every window has the same operator."""
        return all(window is self.windows[0] for window in self.windows)

    @property
    def field_model(self) -> "Model":
        """That of the state's first rows, which are all of them unless there are site effects."""
        return self

    @property
    def full_model(self) -> "Model":
        """The nonlinear model of which this one is a tangent; any other is itself."""
        return self

    @property
    def has_adjoint(self) -> bool:
        """Whether every window operator has a transpose."""
        return all(window.has_transpose for window in self.windows)

    def advance(self, window: int, states: Array) -> Array:
        """A block of states one window later, with sources and boundary values."""
        return self.windows[window] @ states

    def about(self, initial: Array) -> "Model":
        """The model linearised about its trajectory from `initial`; a linear one is itself."""
        return self

    def along(self, starts: Array) -> "Model":
        """The same, with each window linearised about its own column of `starts`."""
        return self

    def response(self, variable: Any, initial: Array) -> Response:
        """The response to one of the model's variables, along the trajectory from `initial`.

        That is the initial state, or as for `along`, a column for each window.

        Any model takes a matrix of shape (state, q) for a variable: what each of q numbers adds
        to the state in a window. A list gives one matrix for each window.
        """
        listed = isinstance(variable, list | tuple)
        if listed and len(variable) != self.time.windows:
            raise InputError(f"it has {len(variable)} matrices for {self.time.windows} windows.")
        matrices = [self._columns(matrix) for matrix in (variable if listed else [variable])]
        if len({matrix.shape[1] for matrix in matrices}) > 1:
            raise InputError("its matrices differ in their number of columns.")
        numbers = Layout.on_root(self.layout.comm, matrices[0].shape[1])
        windows = [from_rows(self.layout, numbers, matrix, "the response") for matrix in matrices]
        touched = any(matrix[self.constrained].any() for matrix in matrices)
        return Response(
            numbers,
            windows if listed else windows * self.time.windows,
            np.zeros(numbers.local),
            on_constrained=any(self.layout.comm.allgather(touched)),
        )

    def moved(self, changes: Changes) -> "Model":
        """The model built again, with these rows added to some variables of its forms."""
        raise InputError(
            "it must be a Constant or Function of the model's forms. An array is its own response, "
            "which leaves nothing to test."
        )

    def _columns(self, matrix: Any) -> Array:
        if not isinstance(matrix, np.ndarray) or matrix.ndim not in (1, 2) or not matrix.size:
            raise InputError(
                "its variable must be a Constant or Function of the model's forms, or an array "
                "with what it adds to the state in a window."
            )
        return np.column_stack([self.state(column) for column in np.atleast_2d(matrix.T)])

    def state(self, field: Any) -> Array:
        """This rank's rows of a state given as a number, or as an array of all or local rows."""
        return rows_of(self.layout, field, "state")

    def trajectory(self, initial: Any) -> Array:
        """The states at 0 and at each window's end, shape (local rows, n_T + 1)."""
        states = [self.state(initial)[:, None]]
        with progress("Running the model", self.time.windows) as tick:
            for window in range(self.time.windows):
                states.append(self.advance(window, states[-1]))
                tick()
        return np.hstack(states)

    def start_concerns(self, initial: Array) -> list[str]:
        """What may spoil a result that starts from this mean, in words. Collective."""
        return []

    def facts(self) -> dict[str, float]:
        """Figures about the discretisation, for `fem-oed check`."""
        return {}
