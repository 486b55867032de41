"""G from a handful of block solves, with the test that says when there have been enough."""

import math

import numpy as np

from fem_oed.criteria.blocks import DenseBlocks, Sites
from fem_oed.criteria.costs import Costs
from fem_oed.criteria.forms import GrowingForm
from fem_oed.criteria.sweep import Swept, active_terms, sweep
from fem_oed.operators.covariance import Covariance
from fem_oed.operators.problem import Problem
from fem_oed.operators.reduced import Reduced, Shift
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress

TOLERANCE = 5e-9  # on the estimated error of every test score, where 1e-8 is promised


class ReducedSpace(Reduced):
    """Adjoint states in a Krylov basis, with the covariances applied to that basis."""

    def __init__(self, problem: Problem, sites: Sites, shift: Shift, blocks: int) -> None:
        costs = Costs(problem)
        self.capacity = costs.capacity(0.4)
        super().__init__(problem.model, shift, problem.whitened(sites), self.capacity, True)
        covariances = dict.fromkeys(term.covariance for term in active_terms(problem))
        room = 0.25 * costs.room / max(1, sum(covariance.solves for covariance in covariances))
        expected = (blocks + 1) * len(sites)
        self._forms = {each: GrowingForm(each, room, expected) for each in covariances}
        self._cover(self.start)

    def _cover(self, states: Array) -> None:
        for form in self._forms.values():
            form.extend(states, self.project)

    def grow(self) -> Array:
        """Add a block."""
        states = super().grow()
        self._cover(states)
        return states

    def quadratic(self, covariance: Covariance, states: Array) -> Array:
        """XᵀΓX from coordinates."""
        return states.T @ self._forms[covariance].matrix @ states

    def finish(self) -> None:
        """Free what only further growth or sweeps would need."""
        self._forms.clear()


def _scores(gram: DenseBlocks) -> tuple[Array, Array]:
    """Φ of all sites, of each, of neighbours and of some larger sets; and each one's rounding."""
    sites, rng = np.arange(gram.sites), np.random.default_rng(0)
    designs = [sites, *sites[:, None], *np.array_split(sites, max(1, gram.sites // 2))]
    designs += np.array_split(rng.permutation(sites), max(1, gram.sites // 6))
    values, rounding = [], []
    for design in designs if gram.sites > 1 else designs[:1]:
        matrix = gram.submatrix(design) + np.eye(len(design) * gram.times)
        values.append(np.linalg.slogdet(matrix)[1])
        rounding.append(np.finfo(float).eps * np.trace(matrix))
    return np.array(values), np.array(rounding)


class _Convergence:
    """The history of the test scores as the basis grows."""

    def __init__(self) -> None:
        self._values: Array | None = None
        self._blocks = [0]
        self._changes: list[float] = []
        self.error = math.inf

    def record(self, swept: Swept, blocks: int) -> None:
        values, rounding = np.hstack([_scores(swept.weak), _scores(swept.strong)])
        if self._values is not None:
            beyond = np.maximum(np.abs(values - self._values) - 4 * rounding, 0)
            self._changes.append(max(np.max(beyond / np.maximum(np.abs(values), 1e-300)), 1e-16))
        self._values = values
        self._blocks.append(blocks)
        if len(self._changes) < 3:
            return
        first, second, last = self._changes[-3:]
        ratio = max(second / first, last / second)
        if ratio < 0.01 and blocks - self._blocks[-4] == 3:
            # The change is the error of the last basis but one, and each block gains 100 or more.
            self.error = last / 30
        else:
            # Slow convergence is erratic: distrust a change that is smaller than the trend.
            trend = max(last, second * min(second / first, 1) / 3)
            self.error = trend * min(max(1, 4 * ratio / max(1 - ratio, 0.01)), 10)

    def blocks_to_go(self) -> float:
        if not math.isfinite(self.error) or self._changes[-1] >= self._changes[-3]:
            return 2
        rate = math.log(self._changes[-1] / self._changes[-3]) / (
            self._blocks[-1] - self._blocks[-3]
        )
        return max(1, math.log(TOLERANCE / self.error) / rate)


def reduced_sweep(
    problem: Problem, sites: Sites, shift: Shift, expected: int, rival: float
) -> Swept | None:
    """G in about `expected` blocks, or None once a route that costs `rival` looks better."""
    costs, width = Costs(problem), len(sites)
    space, history = ReducedSpace(problem, sites, shift, expected), _Convergence()
    found, spent, untested, blocks = None, 0.0, 0.0, 0
    with progress("Reduced sweep", expected) as advance, np.errstate(all="ignore"):
        while found is None and spent < rival and space.size + width <= space.capacity:
            added, blocks = space.grow().shape[1], blocks + 1
            advance(blocks < expected)
            untested += costs.block(added, space.size)
            test = costs.test(width, space.size)
            if added and (blocks < expected // 4 or untested < test):
                continue
            spent, untested = spent + untested + test, 0.0
            try:
                swept = sweep(problem, space, width)
            except np.linalg.LinAlgError:
                break
            history.record(swept, blocks)
            if history.error <= TOLERANCE or not added:
                found = swept
            elif (
                blocks > expected + 1
                and costs.block_sweep(width, history.blocks_to_go(), space.size) > rival
            ):
                break
    space.finish()
    return found
