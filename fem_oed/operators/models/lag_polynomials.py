"""Adjoint states many steps back, as polynomials in one shifted solve.

A block Krylov space needs fewer solves, but its dense work grows with the square of its size.
Where strong advection calls for a large space, polynomials cost less.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fem_oed.linalg.polynomials import Polynomials, fit
from fem_oed.operators.models.model import Model
from fem_oed.operators.models.reduced import Shift
from fem_oed.runtime.arrays import Array, Indices


class Lags:
    """Applies (stepᵀ)ᵏ for several k at once.

    Args:
        model: A model with a pencil.
        shift: Its shifted solve.
        lags: The k, rising from 1 or more.
    """

    def __init__(self, model: Model, shift: Shift, lags: Indices) -> None:
        assert model.pencil is not None
        self._pencil, self._layout, self.shift = model.pencil, model.layout, shift
        self._lags, self._scheme = lags, model.scheme
        self._ratio = model.scheme.fraction * model.time.dt / shift.tau

    def _solve(self, block: Array) -> Array:
        # `action` spares the copy of the block that a product through the shell matrix makes.
        solved = self.shift.inverse.T.action(block)
        solved[~self._pencil.free] = 0
        return solved

    def _T(self, block: Array, tick: Callable[[], None] = lambda: None) -> Array:
        tick()
        return self._solve(self._pencil.mass.T.action(block))

    def _steps(self, H: Array) -> Array:
        """With T = (N + τ𝒜)⁻¹N, a stage is (T + (γΔt/τ)(I − T))⁻¹T."""
        solve = np.linalg.inv(H + self._ratio * (np.eye(len(H)) - H))
        stage = solve @ H
        step = self._scheme.finish(stage, stage)
        gaps = np.diff(self._lags, prepend=1).tolist()
        powers = {gap: np.linalg.matrix_power(step, gap) for gap in set(gaps)}
        states = [self._scheme.finish(stage, solve[:, 0])]
        for gap in gaps:
            states.append(powers[gap] @ states[-1])
        return np.column_stack(states[1:])

    def fit(self, column: Array, tolerance: float, limit: float) -> Polynomials | None:
        """The polynomials for columns like this one, or None if they need more terms."""
        start, weights = self._solve(column[:, None])[:, 0], self._pencil.weights
        try:
            with np.errstate(all="ignore"):
                return fit(
                    self._layout, self._T, start, weights, self._steps, tolerance, int(limit)
                )
        except np.linalg.LinAlgError:
            return None

    def states(
        self, polynomials: Polynomials, block: Array, tolerances: Array, tick: Callable[[], None]
    ) -> Array | None:
        """The block and its image for each lag, shape (local rows, columns, 1 + lags), or None."""
        states = np.zeros((*block.shape, 1 + len(self._lags)), order="F")
        states[..., 0], T = block, partial(self._T, tick=tick)
        if not polynomials.apply(self._layout, T, self._solve(block), tolerances, states[..., 1:]):
            return None
        for lag in range(1, states.shape[2]):
            states[..., lag] = self._pencil.mass.T.action(states[..., lag])
        return states
