"""Adjoint states many steps back, from a Krylov space for each column.

One space for a whole block needs the fewest solves, but its dense work grows with the square of
its size. Where strong advection calls for a large space, a small one for each column costs less.
"""

from collections.abc import Callable

import numpy as np

from fem_oed.linalg.arnoldi import arnoldi
from fem_oed.linalg.layout import chunks
from fem_oed.operators.model import Model
from fem_oed.operators.reduced import Shift
from fem_oed.runtime.arrays import Array, Indices

WIDTH = 8  # columns a rank that advance together


class Lags:
    """Applies (stepᵀ)ᵏ for several k at once.

    Args:
        model: A model with a pencil.
        shift: Its shifted solve.
        lags: The k, rising from 1 or more.
        limit: The most iterations for a column.
    """

    def __init__(self, model: Model, shift: Shift, lags: Indices, limit: int) -> None:
        assert model.pencil is not None
        self._pencil, self._layout, self._shift = model.pencil, model.layout, shift
        self._lags, self._limit, self._ratio = lags, limit, model.time.dt / shift.tau
        self._scale = (np.sqrt(self._pencil.weights) * self._pencil.free)[:, None]
        self._unscale = 1 / np.sqrt(self._pencil.weights)[:, None]

    def _steps(self, H: Array) -> Array:
        """With T = (N + τ𝒜)⁻¹N, a step is (T + (Δt/τ)(I − T))⁻¹T."""
        solve = np.linalg.inv(H + self._ratio * (np.eye(H.shape[1]) - H))
        gaps = np.diff(self._lags, prepend=1).tolist()
        powers = {gap: np.linalg.matrix_power(solve @ H, gap) for gap in set(gaps)}
        state, states = solve[:, :, :1], []
        for gap in gaps:
            state = powers[gap] @ state
            states.append(state[:, :, 0])
        return np.stack(states, axis=1)

    def _run(self, block: Array, tolerances: Array, basis: Array, first: int) -> Array | None:
        solve, N = self._shift.inverse.T, self._pencil.mass.T

        def apply(vectors: Array) -> Array:
            return self._scale * (solve @ (N @ (self._unscale * vectors)))

        starts = self._scale * (solve @ block)
        try:
            with np.errstate(all="ignore"):
                return arnoldi(self._layout, apply, starts, self._steps, tolerances, basis, first)
        except np.linalg.LinAlgError:
            return None

    def iterations(self, column: Array, tolerance: float) -> int | None:
        """How many one column takes, or None if it takes more than the limit."""
        basis = np.empty((1, self._limit + 1, self._layout.local))
        found = self._run(column[:, None], np.array([tolerance]), basis, 6)
        return None if found is None else found.shape[2]

    def states(
        self, block: Array, tolerances: Array, expected: int, advance: Callable[[float], None]
    ) -> Array | None:
        """The block and its image for each lag, shape (local rows, 1 + lags, columns), or None."""
        rows, count = block.shape
        parts = chunks(count, WIDTH * self._layout.comm.size)
        basis = np.empty((parts[0].stop, self._limit + 1, rows))
        states = np.empty((rows, 1 + len(self._lags), count), order="F")
        states[:, 0] = block
        for part in parts:
            found = self._run(block[:, part], tolerances[part], basis, max(6, int(0.75 * expected)))
            if found is None:
                return None
            for column, c, V in zip(range(count)[part], found, basis, strict=False):
                solved = self._unscale * (c @ V[: c.shape[1]]).T
                states[:, 1:, column] = self._pencil.mass.T @ solved
            advance(part.stop - part.start)
        return states
