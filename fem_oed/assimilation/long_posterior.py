"""The posterior of a long record: the MAP solve, with the filter as its preconditioner."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from fem_oed.assimilation.low_rank_variances import TOLERANCE
from fem_oed.assimilation.map_estimate import MapEstimate
from fem_oed.assimilation.prior_covariances import is_small, slot_covariances
from fem_oed.assimilation.variances import SAMPLES, VECTORS, Variances
from fem_oed.linalg.draws import normal, uniform
from fem_oed.linalg.iterative import conjugate_gradients
from fem_oed.linalg.operator import Operator
from fem_oed.operators.noise import SiteNoise
from fem_oed.operators.system import System
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.records.fields import FINE, Cut, Sampling
from fem_oed.records.kalman import Filter
from fem_oed.records.nodes import NodeVariances, seen_variances, with_rest
from fem_oed.records.sensed import Functionals
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.checks import integer, positive

_UNEXPLAINED = 1e-7  # of the largest innovation: a larger residual gets a second step
_COARSE = Cut(1e-4, 1.0)
_REMOVED_ERROR = 1e-6  # in the variance that the readings remove at a node, beside its prior one


def long_variances(
    system: System, slots: Sequence[int], samples: int = SAMPLES, *, seed: int, reduce: bool
) -> Variances:
    """Prior and posterior variances in some slots of the trajectory."""
    problem, last = system.problem, system.problem.time.windows
    where: dict[int, tuple[Uncertainty | None, int]] = {
        slot: (None, slot) for slot in slots if slot <= last
    }
    for unknown in problem.prior.unknowns.values():
        for window, slot in enumerate(system.window_slots(unknown).tolist()):
            where[slot] = unknown, window + 1
    times = sorted({where[slot][1] for slot in slots})
    # With no readings, any one candidate gives the chain something to start from.
    sites = system.sites or [0]
    taken = system.taken if system.sites else np.zeros((len(system.taken), 1), dtype=bool)
    functionals = Functionals(problem, sites, reduce=reduce, keep=True)
    # A variance that is found as a difference from the prior one needs the more digits.
    subtracts = is_small(problem.prior) or any(where[slot][0] for slot in slots)
    cut = FINE if subtracts else _COARSE
    seen = seen_variances(functionals, problem.noise.among(sites), taken, times, cut)

    def by_slot(found: NodeVariances) -> Variances:
        places = [(slot, where[slot][0], times.index(where[slot][1])) for slot in slots]
        prior, posterior = (
            {slot: functionals.part(each, np.sqrt(table[:, at])) ** 2 for slot, each, at in places}
            for table in (found.prior, found.posterior)
        )
        return Variances(prior, posterior, found.error)

    if functionals.reduction.is_whole:
        return by_slot(seen)
    if is_small(problem.prior):
        found = _from_whole_prior(system, by_slot(seen))
        if found.error <= TOLERANCE:
            return found
    parts, sampling = dict.fromkeys(where[slot][0] for slot in slots), Sampling(samples, seed)
    return by_slot(
        with_rest(functionals, seen, times, parts, sampling, TOLERANCE, VECTORS * samples)
    )


def _from_whole_prior(system: System, seen: Variances) -> Variances:
    """The exact prior variances less what the readings remove from the part that they see."""
    prior, left, ratio = {}, {}, 1.0
    for slot, covariance in slot_covariances(system, list(seen.prior)):
        prior[slot] = covariance.diagonal(system.states.parts[slot].owned.start).copy()
        left[slot] = prior[slot] - (seen.prior[slot] - seen.posterior[slot])
        uncertain = prior[slot] > 0
        shares = left[slot][uncertain] / prior[slot][uncertain]
        ratio = min(ratio, shares.min(initial=1))
    ratio = min(system.problem.comm.allgather(ratio))
    return Variances(prior, left, _REMOVED_ERROR / ratio if ratio > 0 else np.inf)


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
        pairs = (
            np.column_stack([innovation, residual]),
            np.column_stack([weights, inverse @ residual]),
        )
        first, left = np.sqrt(np.abs(readings.dots(*pairs)))
        largest = readings.largest(pairs[0])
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
        elif largest[1] > _UNEXPLAINED * largest[0]:
            # That norm forgives an error where the prior spread is huge, as in a growing mode.
            weights, iterations = pairs[1].sum(axis=1), 2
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
