"""The variances at many sites that are not read, from the chain of the few that are.

A chain for all the sites would have several coordinates for each. Here the part that the sensors
see is smoothed as a field, and the unseen part needs no filter, as no reading changes it.
"""

import numpy as np
from scipy import sparse

from fem_oed.linalg.layout import Layout
from fem_oed.operators.sensing.noise import SiteNoise
from fem_oed.records.field_chain import Sampling, Truncation, field_chain, seen_basis
from fem_oed.records.functionals import Functionals
from fem_oed.records.sensor_chain import SensorChain
from fem_oed.records.subspace import singular_directions
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.console import progress

_TRUNCATION = Truncation(1e-8, 1.0)
_FADED = 1e-9  # of the functionals' size: a smaller direction of their adjoint states is dropped


def _convolved(by_lag: Array, weights: Array) -> Array:
    """For each time t, the sum over the times s ≤ t of weights[s] × by_lag[t − s]."""
    total = np.zeros((len(weights), by_lag.shape[1]))
    # From some time on the weights are usually equal, and then one running sum serves.
    settled = int(np.flatnonzero(weights != weights[-1]).max(initial=-1)) + 1
    total[settled:] = weights[-1] * np.cumsum(by_lag[: len(weights) - settled], axis=0)
    for time in np.flatnonzero(weights[:settled]):
        total[time:] += weights[time] * by_lag[: len(weights) - time]
    return total


def _unseen_variances(functionals: Functionals, columns: sparse.csc_array) -> Array:
    """Those of the unseen part, shape (times, sites), from one adjoint sweep through all lags."""
    markov, reduction = functionals.markov, functionals.reduction
    layout = markov.layout
    times = len(markov.injections)
    count = columns.shape[1]
    recurrences = markov.recurrences(times - 1)
    operators = [markov.injections[time][number].operator for time, number in recurrences]
    seen = [
        seen_basis(operator, reduction.adjoints[0], reduction.seen[time][number])
        for operator, (time, number) in zip(operators, recurrences, strict=True)
    ]
    # The adjoint states are block @ mixing, and need ever fewer columns as the model damps them.
    block = markov.embedded(None, columns.toarray())
    mixing = np.eye(count)
    least = _FADED * np.sqrt(layout.dots(block, block).max())
    by_lag = np.zeros((len(operators), times, count))
    with progress("Sites that are not read", times) as tick:
        for lag in range(times):
            for operator, basis, variances in zip(operators, seen, by_lag, strict=True):
                loads = operator.T @ block
                known = operator.cols.inner(basis, loads)
                form = operator.cols.inner(loads, loads) - known.T @ known
                variances[lag] = np.sum(form @ mixing * mixing, axis=0)
            block = markov.transitions[0].T @ block
            _, directions = singular_directions(layout, block, least)
            block = block @ directions
            mixing = directions.T @ mixing
            if not block.shape[1]:
                break
            tick()
    return sum(map(_convolved, by_lag.clip(0), recurrences.values()), np.zeros((times, count)))


def unread_variances(
    functionals: Functionals, noise: SiteNoise, taken: Mask, columns: sparse.csc_array
) -> tuple[Array, Array]:
    """Prior and posterior variances, each of shape (times, sites). Collective.

    Args:
        functionals: The sensors, with a uniform chain whose adjoint states are kept.
        noise: Their errors.
        taken: Which of their readings exist.
        columns: This rank's rows of the sites' functionals.
    """
    markov = functionals.markov
    layout = markov.layout
    times = range(len(markov.injections))
    shares = Layout.even(layout.comm, columns.shape[1])  # each rank smooths some of the sites

    def read(basis: Array) -> list[Array]:
        return [layout.sum(columns.T @ markov.extracted(None, basis))[shares.owned]]

    carried = field_chain(markov, functionals.reduction, times, Sampling(0, 0), read, _TRUNCATION)
    sensor_chain = SensorChain(carried.chain, range(len(noise.bias_std)), noise)
    wanted = {time: carried.readers[time][0] for time in times}
    unseen = _unseen_variances(functionals, columns)

    def whole(mask: Mask) -> Array:
        variances = sensor_chain.filter(mask).smooth([wanted])[0].variances.clip(0)
        return shares.gather(variances.reshape(len(times), shares.local).T).T + unseen

    return whole(np.zeros_like(taken)), whole(taken)
