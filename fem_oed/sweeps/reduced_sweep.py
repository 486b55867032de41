"""K from a handful of block solves, with the test that says when there have been enough."""

import math

import numpy as np

from fem_oed.criteria.matrices.blocks import BlockMatrix
from fem_oed.criteria.matrices.triangular import EPS
from fem_oed.operators.covariances.covariance import Covariance
from fem_oed.operators.models.reduced import Reduced, Shift
from fem_oed.operators.prior import Prior
from fem_oed.operators.sensing.readings import Readout
from fem_oed.operators.uncertainty import BACKGROUND, MODEL_ERROR
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.runtime.memory import Share
from fem_oed.sweeps.effort import Effort
from fem_oed.sweeps.parts import HeldCovariance
from fem_oed.sweeps.quadratic_forms import GrowingForm
from fem_oed.sweeps.rounding import resolved
from fem_oed.sweeps.sweep import SweepResult, sweep

TOLERANCE = 5e-9  # on the estimated error of every test score, where 1e-8 is promised


class ReducedSpace(Reduced):
    """Adjoint states in a Krylov basis, with the covariances applied to that basis."""

    def __init__(self, prior: Prior, readout: Readout, shift: Shift, blocks: int) -> None:
        effort = Effort(prior, readout.times)
        self.capacity = effort.capacity(Share.ADJOINT_BASIS)
        super().__init__(prior.model, shift, readout.block(), self.capacity, True)
        covariances = prior.state_covariances(readout.times.stop)
        halved = sum(covariance.solves > 0 for covariance in covariances)
        room = Share.BASIS_HALVES * effort.room / max(1, halved)
        expected = (blocks + 1) * readout.count
        self._forms = {each: GrowingForm(each, room, expected) for each in covariances}
        self._projections: dict[int, tuple[Array, Array]] = {}
        self._cover(self.start)

    def _cover(self, states: Array) -> None:
        self._projections.clear()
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

    def inner(self, vectors: Array, states: Array) -> Array:
        """Inner products from coordinates. Windows that are alike pass the same vectors."""
        if id(vectors) not in self._projections:
            self._projections[id(vectors)] = vectors, self.project(vectors)
        return self._projections[id(vectors)][1].T @ states

    def finish(self) -> None:
        """Free what only further growth or sweeps would need."""
        self._forms.clear()


def _design_scores(gram: BlockMatrix, floor: float) -> Array:
    """Φ of all sites, of each, of neighbours and of some larger sets.

    Returns:
        For each its value, its rounding, and the size beside which its change is judged: its
        own, but no less than `floor` or the Φ of all sites, whichever is smaller.
    """
    sites = np.arange(gram.sites)
    rng = np.random.default_rng(0)
    designs = [sites, *sites[:, None], *np.array_split(sites, max(1, gram.sites // 2))]
    designs += np.array_split(rng.permutation(sites), max(1, gram.sites // 6))
    values, rounding = [], []
    for design in designs if gram.sites > 1 else designs[:1]:
        matrix = gram.submatrix(design) + np.eye(len(design) * gram.times)
        values.append(np.linalg.slogdet(matrix)[1])
        rounding.append(EPS * np.trace(matrix))
    sizes = np.maximum(np.abs(values), min(floor, abs(values[0])))
    return np.array([values, rounding, np.maximum(sizes, 1e-300)])


def _loading_scores(loadings: Array, readout: Readout) -> Array:
    """The same for the size of each site's response to a few numbers, which Φ may hide."""
    signals = np.linalg.norm(loadings, axis=(0, 2)) / readout.resolution
    values = np.log1p(signals**2)
    return np.array([values, EPS * values, 10 + values])


def _test_scores(covariance: HeldCovariance) -> Array:
    """Scores of the whole of K, without model error, and without or of the few numbers."""
    prior, readout = covariance.prior, covariance.readout
    numbers = [each.name for each in prior.numbers]
    omissions: list[list[str]] = [[]]
    if MODEL_ERROR in prior.names:
        omissions.append([MODEL_ERROR])
    if numbers:
        omissions.append(numbers)
    # With no background, a site may see next to nothing, and its Φ has no digits to settle.
    floor = float(BACKGROUND not in prior.names)
    totals = (resolved(covariance.total(names), readout) for names in omissions)
    scores = [_design_scores(total, floor) for total in totals]
    return np.hstack(scores + [_loading_scores(covariance.loadings(n), readout) for n in numbers])


class _Convergence:
    """The history of the test scores as the basis grows."""

    def __init__(self) -> None:
        self._values: Array | None = None
        self._blocks = [0]
        self._changes: list[float] = []
        self.error = math.inf

    def add(self, scores: Array, blocks: int) -> None:
        """Take the scores after so many blocks, and estimate the `error` that is left in them."""
        values, rounding, sizes = scores
        if self._values is not None:
            beyond = np.maximum(np.abs(values - self._values) - 4 * rounding, 0)
            self._changes.append(max(np.max(beyond / sizes), 1e-16))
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
        """How many more reach the tolerance, if the changes keep falling as they have."""
        if not math.isfinite(self.error) or self._changes[-1] >= self._changes[-3]:
            return 2
        fall = math.log(self._changes[-1] / self._changes[-3])
        rate = fall / (self._blocks[-1] - self._blocks[-3])
        return max(1, math.log(TOLERANCE / self.error) / rate)


def reduced_sweep(
    prior: Prior, readout: Readout, shift: Shift, expected: int, rival: float
) -> SweepResult | None:
    """K in about `expected` blocks, or None once a sweep of effort `rival` looks better."""
    effort = Effort(prior, readout.times)
    width = readout.count
    space = ReducedSpace(prior, readout, shift, expected)
    history = _Convergence()
    found, spent, untested, blocks = None, 0.0, 0.0, 0
    with progress("Reduced sweep", expected) as tick, np.errstate(all="ignore"):
        while found is None and spent < rival and space.size + width <= space.capacity:
            added = space.grow().shape[1]
            blocks = blocks + 1
            tick(blocks < expected)
            untested += effort.block(added, space.size)
            test = effort.test(width, space.size)
            # A test is put off until the blocks since the last have taken as much effort.
            if added and (blocks < expected // 4 or untested < test):
                continue
            spent, untested = spent + untested + test, 0.0
            try:
                swept = sweep(prior, readout, space)
            except np.linalg.LinAlgError:
                break
            trial = HeldCovariance(prior, readout, "", None, swept.parts)
            history.add(_test_scores(trial), blocks)
            if history.error <= TOLERANCE or not added:
                found = swept
            elif (
                blocks > expected + 1
                and effort.block_sweep(width, history.blocks_to_go(), space.size) > rival
            ):
                break
    space.finish()
    return found
