"""Prior and posterior variances of whole fields, on a long record."""

from collections.abc import Sequence

import numpy as np

from fem_oed.assimilation.low_rank_variances import TOLERANCE
from fem_oed.assimilation.prior_covariances import is_small, slot_covariances
from fem_oed.assimilation.variances import SAMPLES, VECTORS, Variances
from fem_oed.operators.system import System
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.records.field_chain import FINE, Sampling, Truncation
from fem_oed.records.functionals import Functionals
from fem_oed.records.node_variances import NodeVariances, seen_variances, with_unseen
from fem_oed.runtime.arrays import Array

_COARSE = Truncation(1e-4, 1.0)
_REMOVED_ERROR = 1e-6  # in the variance that the readings remove at a node, beside its prior one


def long_variances(
    system: System, slots: Sequence[int], samples: int = SAMPLES, *, seed: int, reduce: bool
) -> Variances:
    """Prior and posterior variances in some slots of the trajectory."""
    problem, last = system.problem, system.problem.time.windows
    # For each slot, its unknown (None for the state) and the time at which the chain holds it.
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
    truncation = FINE if subtracts else _COARSE
    seen = seen_variances(functionals, problem.noise.among(sites), taken, times, truncation)

    def by_slot(found: NodeVariances) -> Variances:
        prior: dict[int, Array] = {}
        posterior: dict[int, Array] = {}
        for slot in slots:
            unknown, time = where[slot]
            column = times.index(time)
            for table, own in ((found.prior, prior), (found.posterior, posterior)):
                own[slot] = functionals.markov.extracted(unknown, np.sqrt(table[:, column])) ** 2
        return Variances(prior, posterior, found.error)

    if functionals.reduction.is_whole:
        return by_slot(seen)
    if is_small(problem.prior):
        found = _from_whole_prior(system, by_slot(seen))
        if found.error <= TOLERANCE:
            return found
    parts = dict.fromkeys(where[slot][0] for slot in slots)
    sampling = Sampling(samples, seed)
    return by_slot(
        with_unseen(functionals, seen, times, parts, sampling, TOLERANCE, VECTORS * samples)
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
