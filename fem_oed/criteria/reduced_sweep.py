"""G from a handful of block solves, with the test that says when there have been enough."""

import math

import numpy as np

from fem_oed.criteria.blocks import DenseBlocks, Sites
from fem_oed.criteria.costs import Costs
from fem_oed.criteria.sweep import Swept, active_terms, sweep
from fem_oed.linalg.operator import Operator
from fem_oed.operators.covariance import Covariance
from fem_oed.operators.problem import Problem
from fem_oed.operators.reduced import Reduced
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress

TOLERANCE = 1e-9  # on the estimated error of every test score, a tenth of what is promised
_TRIAL = 0.12  # of the plain sweep's cost may be spent before convergence must be in sight
_EXPECTED_BLOCKS = 6


class _Form:
    """BᵀΓB for the states B that a growing space's coordinates stand for."""

    def __init__(self, covariance: Covariance, space: Reduced, room: float) -> None:
        self._covariance, self._space, self._room = covariance, space, room
        # Keeping halves saves one solve of two, for a copy of the basis.
        fits = covariance.solves and room >= _EXPECTED_BLOCKS * space.width
        self._halves: list[Array] | None = [] if fits else None
        self.matrix = np.zeros((0, 0))

    def extend(self, states: Array) -> None:
        known = len(self.matrix)
        if self._halves is not None and known + states.shape[1] <= self._room:
            left, right = self._covariance.halves(states)
            self._halves.append(left)
            columns = self._covariance.layout.sum(np.vstack([z.T @ right for z in self._halves]))
        else:
            self._halves = None
            columns = self._space.project(self._covariance.operator @ states)
        self.matrix = np.hstack([np.vstack([self.matrix, columns[:known].T]), columns])


class ReducedSpace(Reduced):
    """Adjoint states in a Krylov basis, with the covariances applied to that basis."""

    def __init__(self, problem: Problem, sites: Sites, inverse: Operator, costs: Costs) -> None:
        self.capacity = costs.capacity(0.4)
        super().__init__(problem.model, inverse, problem.whitened(sites), self.capacity, True)
        covariances = dict.fromkeys(term.covariance for term in active_terms(problem))
        room = 0.25 * costs.room / max(1, sum(covariance.solves for covariance in covariances))
        self._forms = {covariance: _Form(covariance, self, room) for covariance in covariances}
        self._cover(self.start)

    def _cover(self, states: Array) -> None:
        for form in self._forms.values():
            form.extend(states)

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
        self._blocks = 0
        self._change = math.inf
        self.rate = 1.0
        self.error = math.inf

    def record(self, swept: Swept, blocks: int) -> None:
        values, rounding = np.hstack([_scores(swept.weak), _scores(swept.strong)])
        if self._values is not None:
            beyond = np.maximum(np.abs(values - self._values) - 4 * rounding, 0)
            change = float(np.max(beyond / np.maximum(np.abs(values), 1e-300)))
            ratio = change / self._change if 0 < self._change < math.inf else 1.0
            # The change is the error of the last basis but one. Credit the newest with the
            # same progress again, but never with more than a factor 30.
            self.error = change * min(max(ratio, 1 / 30), 1.0)
            self.rate, self._change = ratio ** (1 / (blocks - self._blocks)), change
        self._values, self._blocks = values, blocks

    def blocks_to_go(self) -> float:
        if not 0 < self.rate < 1 or not math.isfinite(self.error):
            return math.inf
        return math.log(TOLERANCE / self.error) / math.log(self.rate)


def reduced_sweep(problem: Problem, sites: Sites, inverse: Operator) -> Swept | None:
    """G for some sites, or None as soon as plain stepping looks cheaper."""
    costs, width = Costs(problem), len(sites)
    plain = costs.plain_sweep(width)

    def ahead(blocks: float, size: int) -> float:
        if blocks * width + size > costs.capacity(0.4):
            return math.inf
        final = int(size + blocks * width)
        growth = blocks * costs.block(width, (size + final + width) // 2)
        return growth + 2 * costs.test(width, final)

    if ahead(_EXPECTED_BLOCKS, 0) > 0.6 * plain:
        return None
    space, history = ReducedSpace(problem, sites, inverse, costs), _Convergence()
    spent = untested = 0.0
    with progress("Reduced sweep", _EXPECTED_BLOCKS) as advance, np.errstate(all="ignore"):
        for blocks in range(1, space.capacity + 1):
            if space.size + width > space.capacity:
                break
            added = space.grow().shape[1]
            advance(max(0.0, min(1.0, (_EXPECTED_BLOCKS - 1) / blocks) ** 6))
            untested += costs.block(added, space.size)
            test = costs.test(width, space.size)
            if added and (blocks < 2 or untested < test):
                continue
            spent, untested = spent + untested + test, 0.0
            try:
                swept = sweep(problem, space, width)
            except np.linalg.LinAlgError:
                break
            history.record(swept, blocks)
            if history.error <= TOLERANCE or not added:
                space.finish()
                return swept
            # Convergence speeds up, so half the blocks that the last rate calls for are likely.
            to_go = max(1.0, history.blocks_to_go() / 2)
            promising = blocks < 5 or ahead(to_go, space.size) < plain
            if spent > plain or (spent > _TRIAL * plain and not promising):
                break
    space.finish()
    return None
