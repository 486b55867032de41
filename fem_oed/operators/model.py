"""What every model offers: window operators and an affine advance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_oed.linalg.layout import Layout
from fem_oed.linalg.operator import Operator
from fem_oed.linalg.solver import Solver
from fem_oed.operators.domain import Domain
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.console import progress
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import together


@dataclass(frozen=True)
class Pencil:
    """The matrices of a model whose every step is (N + Δt 𝒜)⁻¹N on its free nodes.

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


class Model:
    """A linear or linearised evolution, u_{ℓ+1} = M_ℓ u_ℓ + b_ℓ.

    Attributes:
        layout: The state's rows.
        time: The windows and reading times.
        windows: The operators M_ℓ. Equal windows of a model that does not change in time share
            one object, which lets a single adjoint sweep serve all reading times.
        pencil: The matrices behind the steps, if the model has them and they do not change.
        domain: The mesh, if there is one.
        constrained: The local nodes whose values a boundary condition sets.
        pinned: Whether the covariances leave those nodes out.
        linearised: Whether the windows are tangents of a nonlinear model.
        concerns: What may spoil a result, in words.
    """

    windows: Sequence[Operator]
    pencil: Pencil | None = None
    domain: Domain | None = None
    pinned = False
    linearised = False

    def __init__(self, layout: Layout, time: TimeGrid) -> None:
        if not isinstance(time, TimeGrid):
            raise InputError(f"time is {time!r}; it must be a TimeGrid.")
        self.layout, self.time = layout, time
        self.constrained = np.zeros(layout.local, dtype=bool)
        self.concerns: list[str] = []

    @property
    def uniform(self) -> bool:
        """Whether every window has the same operator."""
        return all(window is self.windows[0] for window in self.windows)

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

    def state(self, field: Any) -> Array:
        """This rank's rows of a state given as a number, or as an array of all or local rows."""
        with together(self.layout.comm):
            try:
                values = np.array(field, dtype=float)
            except (TypeError, ValueError):
                raise InputError(f"{field!r} is not a number or an array of numbers.") from None
            if values.shape == (self.layout.size,):
                values = values[self.layout.owned]
            if values.shape not in ((), (self.layout.local,)):
                raise InputError(f"A state has shape ({self.layout.size},), not {values.shape}.")
            if not np.isfinite(values).all():
                raise InputError("The state has values that are NaN or infinite.")
        return np.broadcast_to(values, self.layout.local).copy()

    def trajectory(self, initial: Any) -> Array:
        """The states at 0 and at each window's end, shape (local rows, n_T + 1)."""
        states = [self.state(initial)[:, None]]
        with progress("Running the model", self.time.windows) as advance:
            for window in range(self.time.windows):
                states.append(self.advance(window, states[-1]))
                advance()
        return np.hstack(states)

    def facts(self) -> dict[str, float]:
        """Figures about the discretisation, for `fem-oed check`."""
        return {}
