"""The model's own time steps, taken in a small block Krylov space.

Every step is a rational function of (N + τ𝒜)⁻¹N, so the evolution of a block U lies close to a
Krylov space of that one operator, whatever the number of steps.
"""

from functools import cached_property

import numpy as np

from fem_oed.linalg.basis import Basis, combined
from fem_oed.linalg.operator import Operator
from fem_oed.operators.models.model import Model
from fem_oed.runtime.arrays import Array


class Shift:
    """The solve (N + τ𝒜)⁻¹, for a τ of so many windows. Its factor lives as long as this does."""

    def __init__(self, model: Model, windows: float) -> None:
        assert model.pencil is not None
        lengths = model.time.lengths
        self.tau = windows * float(np.sqrt(lengths.min() * lengths.mean())) * model.time.dt
        self.inverse = model.pencil.shifted(self.tau).inverse


class Reduced:
    """The evolution of a block U of p states, forward or adjoint, by Galerkin projection.

    A state is held as coordinates: p for U itself, then one for each basis vector.

    Args:
        model: A model with a pencil.
        shift: Its shifted solve.
        start: U.
        capacity: The most basis vectors.
        adjoint: Whether to evolve by the transposed windows.
    """

    def __init__(
        self, model: Model, shift: Shift, start: Array, capacity: int, adjoint: bool
    ) -> None:
        assert model.pencil is not None
        self._pencil, self._time, self._layout = model.pencil, model.time, model.layout
        self._scheme = model.scheme
        self.start, self.width, self._adjoint = start, start.shape[1], adjoint
        self._inverse, self._N, self._A = (
            operator.T if adjoint else operator
            for operator in (shift.inverse, self._pencil.mass, self._pencil.spatial)
        )
        self._basis = Basis(model.layout, self._pencil.weights, capacity)
        # The adjoint of a step solves first and multiplies by Nᵀ last.
        self._source = self._next = start if adjoint else self._N @ start
        self._mass: Array = np.zeros((0, 0))
        self._spatial: Array = np.zeros((0, 0))
        self._entry = np.zeros((0, self.width))

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return self._basis.vectors.shape[1]

    def grow(self) -> Array:
        """Add a block, and return the states that its coordinates stand for (perhaps none)."""
        block = self._inverse @ self._next
        block[~self._pencil.free] = 0
        new = self._basis.extend(block)
        del block
        self._next = self._N @ new
        self._mass = self._bordered(self._mass, self._N, new, self._next, self._pencil.symmetric)
        self._spatial = self._bordered(self._spatial, self._A, new, self._A @ new, False)
        self._entry = np.vstack([self._entry, self._layout.inner(new, self._source)])
        vars(self).pop("_windows", None)
        return self._next if self._adjoint else new

    def _bordered(
        self, old: Array, operator: Operator, new: Array, image: Array, symmetric: bool
    ) -> Array:
        """The operator's projection, with rows and columns for the new vectors."""
        vectors, known = self._basis.vectors, len(old)
        columns = self._layout.inner(vectors, image)
        if symmetric or not known:
            rows = columns[:known].T
        else:
            rows = self._layout.inner(operator.T @ new, vectors[:, :known])
        return np.hstack([np.vstack([old, rows]), columns])

    @cached_property
    def _windows(self) -> dict[int, Array]:
        """For each length of window, the basis's rows of its matrix on coordinates."""
        system = self._mass + self._scheme.fraction * self._time.dt * self._spatial
        stage = np.linalg.solve(system, np.hstack([self._entry, self._mass]))
        step = self._scheme.finish(stage[:, self.width :], stage)
        return {
            length: np.linalg.matrix_power(step[:, self.width :], length - 1) @ step
            for length in set(self._time.lengths.tolist())
        }

    def origin(self) -> Array:
        """The coordinates of U."""
        return np.eye(self.width + self.size, self.width)

    def step(self, window: int, coordinates: Array) -> Array:
        """The coordinates across one window."""
        moved = self._windows[self._time.lengths[window]] @ coordinates
        return np.vstack([np.zeros((self.width, moved.shape[1])), moved])

    def lift(self, coordinates: Array) -> Array:
        """The states that coordinates stand for."""
        own, rest = coordinates[: self.width], coordinates[self.width :]
        states = combined(self._basis.vectors, rest)
        if self._adjoint:
            states = self._N @ states
        used = own.any(axis=0)
        states[:, used] += combined(self.start, own[:, used])
        return states

    def project(self, block: Array) -> Array:
        """The transpose of `lift`, on every rank."""
        rest = self._N.T @ block if self._adjoint else block
        inner = self._layout.inner
        return np.vstack([inner(self.start, block), inner(self._basis.vectors, rest)])
