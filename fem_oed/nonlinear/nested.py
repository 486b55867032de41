"""The information gain of a nonlinear model, with nothing linearised, by nested Monte Carlo.

The gain is the mean of log p(y | x) − log p(y) over trajectories x and their noisy readings y,
where p(y) is itself a mean of p(y | x′) over trajectories. If that mean leaves out the x that made
y, the estimate is too high on average. If it includes it, the estimate is too low, and at most the
logarithm of the number of runs. The two meet as that number grows.
"""

import numpy as np
from mpi4py import MPI
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtri

from fem_oed.linalg.draws import standard_error, uniform
from fem_oed.linalg.layout import Layout, chunks
from fem_oed.nonlinear.held_out import Bracket
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress

_PAIRS = 2**22  # of runs, whose likelihoods are held at once


def nested_phi(readings: Array, seed: int, comm: MPI.Comm) -> Bracket:
    """Twice the gain, from a row of clean readings for each run, in units of noise. Collective."""
    count, size = readings.shape
    mine = Layout.even(comm, count)
    terms = np.empty((mine.local, 2))
    with progress("Nested Monte Carlo", mine.local) as tick:
        for part in chunks(mine.local, _PAIRS / count):
            runs = mine.ids[part]
            noisy = readings[runs] + ndtri(uniform(runs, size, seed, "nested noise"))
            likelihoods = -cdist(noisy, readings, "sqeuclidean") / 2
            own = likelihoods[np.arange(len(runs)), runs]
            likelihoods[np.arange(len(runs)), runs] = -np.inf
            others = logsumexp(likelihoods, axis=1)
            terms[part, 0] = own - np.logaddexp(own, others) + np.log(count)
            terms[part, 1] = own - others + np.log(count - 1)
            tick(len(runs))
    low, high = 2 * mine.gather(terms).T
    return Bracket(float(low.mean()), float(high.mean()), standard_error((low + high) / 2))
