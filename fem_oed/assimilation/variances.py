"""Prior and posterior variances of whole fields, by the best route that the sizes allow."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fem_oed.assimilation.low_rank_variances import nodal_variances, suits_low_rank, traces
from fem_oed.assimilation.posterior import Posterior
from fem_oed.assimilation.prior_covariances import is_small, slot_covariances, weighted_trace
from fem_oed.linalg.draws import standard_error, worst_std_error
from fem_oed.linalg.layout import chunks
from fem_oed.linalg.operator import Operator
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.runtime.errors import CapabilityError

SAMPLES = 64
VECTORS = 16  # of a low-rank model at the most, for each sample that the user would pay for


@dataclass(frozen=True)
class Variances:
    """This rank's rows of the diagonal of T·Γ, for a weight T, by slot of the trajectory.

    Attributes:
        prior: For the prior.
        posterior: For the posterior.
        error: The relative error of a standard deviation at the worst node; 0 if they are exact.
        samples: How many they come from; 0 unless they are sampled.
    """

    prior: dict[int, Array]
    posterior: dict[int, Array]
    error: float
    samples: int = 0

    def deviations(self, slots: Sequence[int]) -> tuple[Array, Array]:
        """Prior and posterior standard deviations, with a column for each of some slots."""
        prior, posterior = (
            np.sqrt(np.column_stack([each[slot] for slot in slots]).clip(0))
            for each in (self.prior, self.posterior)
        )
        return prior, posterior


def _squares(weight: Operator | None, block: Array) -> Array:
    return block * (block if weight is None else weight @ block)


def _explained(
    posterior: Posterior, slots: Sequence[int], weight: Operator | None
) -> dict[int, Array]:
    """What the readings remove, exactly."""
    system = posterior.system
    removed = {slot: np.zeros(system.states.parts[slot].local) for slot in slots}
    factor = posterior.conditioning.inverse_factor()[system.readings.owned]
    for part in chunks(system.readings.size, posterior.width):
        explained = system.states.split(posterior.cross @ factor[:, part])
        for slot in slots:
            removed[slot] += _squares(weight, explained[slot]).sum(axis=1)
    return removed


def _exact(posterior: Posterior, slots: Sequence[int], weight: Operator | None) -> Variances:
    system, prior = posterior.system, {}
    for slot, covariance in slot_covariances(system, slots):
        weighted = covariance if weight is None else weight @ covariance
        prior[slot] = weighted.diagonal(system.states.parts[slot].owned.start).copy()
    removed = _explained(posterior, slots, weight)
    return Variances(prior, {slot: prior[slot] - removed[slot] for slot in slots}, 0.0)


def _sampling_error(posterior: Posterior, slots: Sequence[int], samples: int) -> float:
    parts = posterior.system.states.parts
    return worst_std_error(sum(parts[slot].size for slot in slots), samples)


def _sampled(
    posterior: Posterior, slots: Sequence[int], weight: Operator | None, samples: int, seed: int
) -> tuple[Variances, Array]:
    """Variances from posterior samples, and each sample's estimate of the sum of them all."""
    states = posterior.system.states
    totals = np.zeros(samples)
    prior, left = ({slot: np.zeros(states.parts[slot].local) for slot in slots} for _ in range(2))
    with progress("Posterior samples", samples) as tick:
        for part in chunks(samples, posterior.draw_width):
            explained, rest = map(states.split, posterior.draws(part, seed))
            for slot in slots:
                squares = _squares(weight, rest[slot])
                left[slot] += squares.sum(axis=1) / samples
                prior[slot] += (squares + _squares(weight, explained[slot])).sum(axis=1) / samples
                totals[part] += squares.sum(axis=0)
            tick(part.stop - part.start)
    error = _sampling_error(posterior, slots, samples)
    return Variances(prior, left, error, samples), states.sum(totals)


def field_variances(
    posterior: Posterior,
    slots: Sequence[int],
    weight: Operator | None = None,
    samples: int = SAMPLES,
    seed: int = 0,
) -> Variances:
    """Variances in some slots of the trajectory, in rising order. The default weight is I.

    A small state's are exact. A large one's come from a low-rank model, unless they are weighted or
    samples would do better. `samples` limits the effort of both.
    """
    if is_small(posterior.problem.prior):
        return _exact(posterior, slots, weight)
    if weight is None and suits_low_rank(posterior):
        with suppress(CapabilityError):  # of a covariance that has no diagonal
            prior, left, error = nodal_variances(posterior, slots, VECTORS * samples, seed)
            if error < _sampling_error(posterior, slots, samples):
                return Variances(prior, left, error)
    return _sampled(posterior, slots, weight, samples, seed)[0]


class _PriorTraces(dict[tuple[Operator, tuple[int, ...]], float]):
    """By weight and times. They are dear, and the same for every design."""


def region_variance(
    posterior: Posterior, times: Sequence[int], weight: Operator, seed: int, removed: float = np.inf
) -> tuple[float, float]:
    """The mean over some times of tr(TΓ) for the posterior's Γ, and its error.

    `removed` is what the readings remove of that mean, if it is known to eight digits.
    """
    prior = posterior.problem.prior
    if is_small(prior):
        known = posterior.problem.kept(_PriorTraces)
        key = (weight, tuple(times))
        if key not in known:
            known[key] = weighted_trace(posterior.system, times, weight)
        before = known[key] / len(times)
        if removed > 0.9 * before:  # then the difference needs all digits
            own = sum(map(np.sum, _explained(posterior, times, weight).values()))
            removed = prior.layout.comm.allreduce(own) / len(times)
        return before - removed, 0.0
    if suits_low_rank(posterior):
        total, error = traces(posterior, times, weight, VECTORS * SAMPLES, seed)
        if error < total * np.sqrt(2 / SAMPLES):  # which samples are sure to reach
            return total / len(times), error / len(times)
    totals = _sampled(posterior, times, weight, SAMPLES, seed)[1] / len(times)
    return float(totals.mean()), standard_error(totals)
