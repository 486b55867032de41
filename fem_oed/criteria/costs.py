"""A model of what sweeps cost, in sparse solves of one column, to choose between routes.

It uses sizes and never a clock, so the route is the same on every run and any number of ranks.
"""

import numpy as np

from fem_oed.linalg.sizing import DENSE_LIMIT
from fem_oed.operators.problem import Problem
from fem_oed.runtime.memory import rank_memory

_FLOPS_PER_ENTRY = 40  # dense operations that take as long as one entry of a factor in a solve
_CALL = 3e6  # dense operations that take as long as the overhead of one block product


def can_reduce(problem: Problem) -> bool:
    """Whether the model has a pencil, and is too large for dense windows to be faster."""
    return problem.model.pencil is not None and problem.layout.size > DENSE_LIMIT


class Costs:
    """Costs for a problem whose model has a pencil."""

    def __init__(self, problem: Problem) -> None:
        assert problem.model.pencil is not None
        self._problem, self._size = problem, problem.layout.size
        self._solve = _FLOPS_PER_ENTRY * problem.model.pencil.entries
        self._halves = [covariance.solves for covariance in problem.covariances]
        self._lengths = problem.time.lengths[: problem.observed[-1]]
        self.room = rank_memory(problem.comm) / (8.0 * problem.layout.counts.max())

    def capacity(self, share: float) -> int:
        """The most basis vectors that this share of memory allows, and that make any sense."""
        return int(min(share * self.room, self._size / 2))

    def plain_sweep(self, sites: int) -> float:
        """G by plain stepping."""
        times = len(self._lengths) + 1
        columns = sites * times
        if self._problem.model.uniform:
            steps, halves = float(sites * self._lengths.sum()), float(sum(self._halves))
            forms = float(len(self._halves))
        else:
            steps = float(sites * self._lengths @ np.arange(times - 1, 0, -1))
            halves = sum(term.covariance.solves for term in self._problem.terms) / 2
            forms = len(self._problem.terms) / 3
        dense = 2 * self._size * columns**2 * forms + _CALL * self._lengths.sum()
        return float(steps + columns * halves + dense / self._solve)

    def block(self, width: int, size: int, covariances: bool = True) -> float:
        """One more block of this width, on a basis that then has this size."""
        halves = self._halves if covariances else []
        dense = 2 * self._size * width * (size * (7 + len(halves)) + 2 * width) + 15 * _CALL
        return width * (1 + sum(halves)) + dense / self._solve

    def windows(self, size: int) -> float:
        """The window matrices on a basis of this size."""
        lengths = np.unique(self._problem.time.lengths)
        return float(size**3 * (3 + 3 * np.log2(lengths + 1).sum()) / self._solve)

    def test(self, sites: int, size: int) -> float:
        """G from a basis of this size, and the scores that test it."""
        times = len(self._lengths) + 1
        columns, size = sites * times, size + sites
        forms = len(self._halves) if self._problem.model.uniform else times / 2
        dense = 2 * columns * size * (size + forms * (size + columns)) + columns**3
        return self.windows(size) + (dense + columns**2 * (30 * times + 1000)) / self._solve
