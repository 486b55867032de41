"""Matrices over readings that are too large to hold, computed a block at a time."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fem_oed.criteria.blocks import BlockMatrix, Sites
from fem_oed.criteria.sweep import Recalled, Swept, active_terms, sweep
from fem_oed.linalg.layout import chunks
from fem_oed.linalg.operator import Operator
from fem_oed.operators.problem import Problem
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.runtime.memory import rank_memory

_GROUP_ROWS = 900


def site_groups(problem: Problem) -> list[Sites]:
    """The candidates in groups whose own G is small. A scattered group converges fastest."""
    count = problem.sensors.count
    groups = len(chunks(count, _GROUP_ROWS / problem.observed.stop))
    shuffled = np.random.default_rng(0).permutation(count)
    return [np.sort(group) for group in np.array_split(shuffled, groups)]


def trajectories_that_fit(problem: Problem) -> float:
    """How many whole trajectories one block product may take. Collective."""
    trajectory = 8.0 * problem.layout.counts.max() * len(problem.time.times)
    return min(0.04 * rank_memory(problem.comm), 5e8) / trajectory


def applied(problem: Problem, operator: Operator, columns: Array) -> Array:
    """A shell matrix on readings times some columns, given and returned whole on every rank."""
    parts = chunks(columns.shape[1], trajectories_that_fit(problem))
    with progress(f"Applying {operator.name}", len(parts)) as advance:
        results = []
        for part in parts:
            results.append(operator.rows.gather(operator @ columns[operator.cols.owned, part]))
            advance()
    return np.hstack(results)


class ShellBlocks(BlockMatrix):
    """A shell matrix over all readings, with a faster way to its principal submatrices.

    Args:
        problem: The problem.
        operator: The matrix, time-major.
        dense: From some sites to their own matrix.
        diagonal: The diagonal blocks, if they are known already.
    """

    def __init__(
        self,
        problem: Problem,
        operator: Operator,
        dense: Callable[[Sites], BlockMatrix],
        diagonal: Array | None = None,
    ) -> None:
        self.problem, self.operator, self._dense = problem, operator, dense
        self.sites, self.times = problem.sensors.count, len(problem.observed)
        self._last: tuple[list[int], Array] = ([], np.zeros((0, 0)))
        if diagonal is not None:
            self._diagonal = diagonal

    @cached_property
    def _diagonal(self) -> Array:
        blocks = np.empty((self.sites, self.times, self.times))
        with progress("Diagonal blocks", self.sites) as advance:
            for group in site_groups(self.problem):
                blocks[group] = self._dense(group).diagonal()
                advance(len(group))
        return blocks

    def diagonal(self) -> Array:
        """Each site's own block."""
        return self._diagonal

    def column(self, site: int) -> Array:
        """One block product."""
        units = np.kron(np.eye(self.times), (np.arange(self.sites) == site)[:, None])
        column = applied(self.problem, self.operator, units)
        return column.reshape(self.times, self.sites, self.times).transpose(1, 0, 2)

    def submatrix(self, sites: Sites) -> Array:
        """One sweep for these sites. The last result is kept, as a design is asked for often."""
        if list(sites) != self._last[0]:
            self._last = list(sites), self._dense(sites).submatrix(np.arange(len(sites)))
        return self._last[1]


class Responses:
    """W_j for every site and lag, with which blocks of G need no more steps."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        shape = problem.layout.local, problem.observed.stop, problem.sensors.count
        self._store = np.empty(shape, order="F")

    @staticmethod
    def fit(problem: Problem) -> bool:
        """Whether the W_j exist and there is room for them. Collective."""
        size = 8.0 * problem.layout.counts.max() * problem.observed.stop * problem.sensors.count
        return problem.model.uniform and size <= 0.35 * rank_memory(problem.comm)

    def keep(self, sites: Sites, swept: Swept) -> None:
        """Store the states of a group's sweep."""
        assert swept.lagged is not None
        states, count = swept.space.lift(swept.lagged), len(sites)
        for lag in range(self._store.shape[1]):
            self._store[:, lag, sites] = states[:, lag * count : (lag + 1) * count]

    def sweep(self, problem: Problem, sites: Sites) -> Swept:
        """G for some sites, of this problem or of its strong-constraint twin."""
        states = self._store.transpose(0, 2, 1)[:, np.asarray(sites)]
        return sweep(problem, Recalled(problem, states), len(sites))

    def column(self, problem: Problem, site: int) -> Array:
        """A block column of G."""
        rows, lags, count = self._store.shape
        terms, first = active_terms(problem), problem.observed.start
        covariances = list(dict.fromkeys(term.covariance for term in terms))
        images = np.hstack([each.operator @ self._store[:, :, site] for each in covariances])
        # One pass over the store serves every covariance.
        forms = problem.layout.inner(self._store.reshape(rows, lags * count, order="F"), images)
        forms = forms.reshape(count, lags, len(covariances), lags)
        column = np.zeros((count, lags, lags))
        for term in terms:
            size, which = lags - term.time, covariances.index(term.covariance)
            column[:, -size:, -size:] += term.scale * forms[:, :size, which, :size]
        return column[:, first:, first:]


class StoredBlocks(ShellBlocks):
    """G from stored responses."""

    def __init__(
        self, problem: Problem, operator: Operator, responses: Responses, diagonal: Array
    ) -> None:
        super().__init__(
            problem, operator, lambda sites: responses.sweep(problem, sites).weak, diagonal
        )
        self._responses = responses

    def column(self, site: int) -> Array:
        """One product with the stored responses."""
        return self._responses.column(self.problem, site)
