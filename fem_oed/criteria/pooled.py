"""What several experiments tell together about a few numbers θ ~ N(0, I) that they share.

Experiment e reads B_e θ plus errors of covariance I + N_e, which are its own. So the precision of θ
is I + Σ B_eᵀ(I + N_e)⁻¹B_e, over the rows of the design's sites.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import orth

from fem_oed.criteria.criterion import Criterion, State
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.arrays import Array


class Pooled(Criterion):
    """Twice the information about a target Mθ, or the sum of its variances that is removed.

    Args:
        nuisance: N, shape (experiments, sites, T, sites, T).
        responses: B, shape (experiments, sites, T, q).
        target: M, with q columns.
        by_variance: Which of the two.
    """

    monotone = True

    def __init__(self, nuisance: Array, responses: Array, target: Array, by_variance: bool) -> None:
        self.nuisance, self.responses, self._by_variance = nuisance, responses, by_variance
        self.sites = nuisance.shape[1]
        # Information depends only on the span of the target's rows.
        self._target = target if by_variance else orth(target.T).T

    def values(self, information: Array) -> Array:
        """The criterion for any stack of sums Bᵀ(I + N)⁻¹B."""
        target = self._target
        left = target @ np.linalg.inv(information + np.eye(target.shape[1])) @ target.T
        if self._by_variance:
            return np.sum(target**2) - np.trace(left, axis1=-2, axis2=-1)
        return -np.linalg.slogdet(left)[1]

    def rows(self, sites: Sites) -> tuple[Array, Array, Array]:
        """Some sites' rows of N, their own I + N, and their rows of B, for each experiment."""
        sites = np.asarray(sites, dtype=int)
        count, _, times, numbers = self.responses.shape
        size = len(sites) * times
        across = self.nuisance[:, sites].reshape(count, size, self.sites, times)
        own = across[:, :, sites].reshape(count, size, size) + np.eye(size)
        return across, own, self.responses[:, sites].reshape(count, size, numbers)

    def score(self, indices: Sites) -> float:
        """The value of a design."""
        if not len(indices):
            return 0.0
        _, own, responses = self.rows(indices)
        return float(self.values((responses.mT @ np.linalg.solve(own, responses)).sum(axis=0)))

    @cached_property
    def most(self) -> float:
        """The value of all sites together."""
        return self.score(range(self.sites))

    def start(self) -> State:
        """The empty design."""
        return _PooledState(self, (), 0.0, np.arange(self.sites))

    def restricted(self, indices: Sites) -> "Pooled":
        """The criterion on some sites."""
        sites = np.asarray(indices, dtype=int)
        nuisance = self.nuisance[:, sites][:, :, :, sites]
        return Pooled(nuisance, self.responses[:, sites], self._target, self._by_variance)


class _PooledState(State):
    """It keeps no matrix, since a search with failures holds many states."""

    criterion: Pooled

    @cached_property
    def gains(self) -> Array:
        """From each candidate's errors and responses, given the design's readings."""
        pooled = self.criterion
        across, own, responses = pooled.rows(self.chosen)
        count, size, sites, times = across.shape
        inverse = np.linalg.inv(own)
        weights = (inverse @ across.reshape(count, size, sites * times)).reshape(across.shape)
        across, weights = (
            each[:, :, self.candidates].transpose(0, 2, 3, 1) for each in (across, weights)
        )
        errors = np.einsum("eiaib->eiab", pooled.nuisance)[:, self.candidates] + np.eye(times)
        errors -= weights @ across.mT
        new = pooled.responses[:, self.candidates] - weights @ responses[:, None]
        known = (responses.mT @ inverse @ responses).sum(axis=0)
        added = (new.mT @ np.linalg.solve(errors, new)).sum(axis=0)
        return pooled.values(known + added) - self.value

    @property
    def ceilings(self) -> Array:
        """For each, all that is left to gain."""
        return np.full(len(self.candidates), max(self.criterion.most - self.value, 0.0))
