"""The posterior of a long record: the MAP solve, with the filter as its preconditioner."""

from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from fem_oed.assimilation.map_estimate import MapEstimate
from fem_oed.linalg.draws import normal, uniform
from fem_oed.linalg.iterative import conjugate_gradients
from fem_oed.linalg.operator import Operator
from fem_oed.operators.sensing.noise import SiteNoise
from fem_oed.operators.system import System
from fem_oed.records.kalman import Filter
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.checks import integer, positive

_UNEXPLAINED = 1e-7  # of the largest innovation: a larger residual gets a second step


class LongPosterior:
    """Updates and random errors of whole trajectories, given R + K as a filter.

    Args:
        system: The design and its readings.
        found: The filter on those readings.
    """

    draw_width = 1

    def __init__(self, system: System, found: Filter) -> None:
        self.system, self._filter = system, found
        self._noise: SiteNoise = system.problem.noise.among(system.sites)
        self._last: tuple[Array, Array] | None = None

    def _update(self, weights: Array) -> Array:
        """Γ_pr Oᵀ times one column. The last is kept, as it is often the one that is wanted."""
        comm = self.system.problem.comm
        if self._last is None or not comm.bcast(np.array_equal(self._last[0], weights)):
            self._last = None
            system, block = self.system, weights
            # Through `action`, no more than two trajectories are held at once.
            for factor in (system.O.T, system.L_inverse.T, system.covariance, system.L_inverse):
                block = factor.action(block)
            self._last = weights.copy(), block
        return self._last[1]

    @cached_property
    def _covariance(self) -> Operator:
        """R + K."""
        system, readings = self.system, self.system.readings

        def apply(block: Array) -> Array:
            table = np.zeros((*system.taken.shape, block.shape[1]))
            table[system.taken] = readings.gather(block)
            errors = self._noise.times_covariance(table)[system.taken]
            return errors[readings.owned] + system.O @ self._update(block)

        return Operator.symmetric(readings, apply, "R + K")

    def estimate(self, values: Array, tolerance: float, max_iterations: int) -> MapEstimate:
        """Minimise the cost for these readings, time-major, starting from the forecast."""
        system, readings = self.system, self.system.readings
        forecast = partial(system.with_means, system.problem.forecast)  # too large to keep twice
        if not readings.size:
            return MapEstimate(system.states.split(forecast()), 0, 0.0, np.zeros(0))
        innovation = values[readings.owned] - system.O @ forecast()
        inverse = Operator.symmetric(
            readings,
            lambda block: self._filter.solve(readings.gather(block))[readings.owned],
            "the filter",
        )
        tolerance = max(positive("tolerance", tolerance), self._least_tolerance)
        limit = integer("max_iterations", max_iterations, 1)
        # The filter's own answer is tested by the full model, and nearly always needs no more.
        weights, iterations = inverse @ innovation, 1
        residual = innovation - self._covariance @ weights
        correction = inverse @ residual
        # The innovation and the residual, measured in the filter's norm and by their largest entry.
        both = np.column_stack([innovation, residual])
        first, left = np.sqrt(np.abs(readings.dots(both, np.column_stack([weights, correction]))))
        largest_innovation, largest_residual = readings.largest(both)
        if left > tolerance * first:
            step, more = conjugate_gradients(
                self._covariance,
                residual,
                inverse,
                tolerance=tolerance * first / left,
                max_iterations=limit,
                prefix="fem_oed_map_",
            )
            weights, iterations = weights + step, 1 + more
        elif largest_residual > _UNEXPLAINED * largest_innovation:
            # That norm forgives an error where the prior spread is huge, as in a growing mode.
            weights, iterations = weights + correction, 2
        found = self._update(weights[:, None])[:, 0]
        found += forecast()
        self._last = None
        misfit = readings.dots(weights[:, None], innovation[:, None])[0] / 2
        return MapEstimate(system.states.split(found), iterations, float(misfit), weights)

    @property
    def _least_tolerance(self) -> float:
        """What rounding leaves of a product with K, whose sums run over the whole record."""
        return max(1e-8, 10 * self._filter.rounding / self.system.readings.size)

    def draws(self, columns: slice, seed: int) -> tuple[Array, Array]:
        """A zero-mean prior trajectory, as the part that readings explain and the rest."""
        system, shape = self.system, self.system.taken.shape
        prior = system.L_inverse @ (
            system.factor @ normal(system.factor.cols, columns, seed, "posterior")
        )
        if not system.readings.size:
            return np.zeros_like(prior), prior

        def stream(name: str) -> Array:
            rows = np.arange(system.taken.size)
            return ndtri(uniform(rows, columns, seed, f"posterior {name}")).reshape(shape)

        errors = self._noise.draw(stream)[system.taken][:, None]
        weights = self._filter.solve(system.readings.gather(system.O @ prior) + errors)
        explained = system.prior @ (system.O.T @ weights[system.readings.owned])
        return explained, prior - explained
