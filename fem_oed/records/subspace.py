"""The few directions in which the powers of an operator take a block."""

from typing import NamedTuple

import numpy as np

from fem_oed.linalg.basis import Basis
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.operator import Operator
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.memory import Share, rank_memory

ROUNDING = 1e-13  # of the largest direction; nothing smaller can be resolved
MOST_GROWTH = 1e3  # that counts in a direction's importance
_LEAST_PROBES = 24


class Subspace(NamedTuple):
    """An orthonormal basis V, and the operator's projection VᵀAV."""

    vectors: Array
    projection: Array


def singular_directions(layout: Layout, block: Array, tolerance: float) -> tuple[Array, Array]:
    """A tall block's singular values above the tolerance, and their right vectors as columns."""
    if not block.shape[1]:
        return np.zeros(0), np.zeros((0, 0))
    _, values, directions = np.linalg.svd(layout.triangular_factor(block))
    kept = values > max(tolerance, ROUNDING * values[0])
    return values[kept], directions[kept].T


class _Growing:
    """A basis with the operator's image of it."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self._layout = operator, operator.rows
        layout = self._layout
        room = Share.ADJOINT_BASIS * rank_memory(layout.comm) / (16.0 * layout.counts.max())
        self._capacity = int(min(room, layout.size))
        self._basis = Basis(layout, np.ones(layout.local), self._capacity)
        self._images = np.empty((layout.local, self._capacity), order="F")
        self.projection = np.zeros((0, 0))

    @property
    def vectors(self) -> Array:
        return self._basis.vectors

    def defect(self, coordinates: Array) -> Array:
        """What the projection misses of the image of some vectors."""
        images = self._images[:, : len(coordinates)] @ coordinates
        return images - self.vectors @ (self.projection @ coordinates)

    def take_up(self, missing: Array, tolerance: float) -> bool:
        """Add the leading directions of a block, and say whether any was above the tolerance."""
        layout = self._layout
        known = len(self.projection)
        values, directions = np.linalg.eigh(layout.inner(missing, missing))
        # Squares resolve only a few digits, so the rest waits for another round.
        leading = directions[:, values > max(tolerance**2, 1e-12 * values[-1])][:, ::-1]
        leading = leading[:, : layout.size - known]
        if known + leading.shape[1] > self._capacity:
            raise InputError(
                "The filter's basis does not fit in memory. Use fewer sensors or more nodes."
            )
        if not leading.shape[1] or not (new := self._basis.extend(missing @ leading)).shape[1]:
            return False
        size = known + new.shape[1]
        self._images[:, known:size] = self._operator @ new
        rows = layout.inner(new, self._images[:, :known])
        columns = layout.inner(self.vectors, self._images[:, known:size])
        self.projection = np.hstack([np.vstack([self.projection, rows]), columns])
        return True


def _run(
    projection: Array, block: Array, length: int, limit: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Random mixtures of a block's images over some lags, and the image that follows them."""
    width = max(_LEAST_PROBES, block.shape[1])
    mixtures = np.zeros((len(block), width))
    for _ in range(length):
        mixtures += block @ rng.standard_normal((block.shape[1], width))
        block = projection @ block
        block *= min(1.0, limit / (np.linalg.norm(block) or 1.0))
    return mixtures / np.sqrt(width), block


def dominant_subspace(operator: Operator, start: Array, lags: int, tolerance: float) -> Subspace:
    """A space in which Aʲ·start follows the projection of A, to a tolerance, for all j ≤ lags.

    The projection is marched through runs of lags. What it misses of a run joins the basis, and
    the run is repeated. A defect counts by the lags over which it can pile up.
    """
    layout = operator.rows
    space = _Growing(operator)
    rng = np.random.default_rng(0)
    size = float(np.sqrt(layout.dots(start, start).sum()))
    tolerance = max(tolerance, ROUNDING * size)
    while space.take_up(start - space.vectors @ layout.inner(space.vectors, start), tolerance):
        pass
    block = layout.inner(space.vectors, start)
    lag = 0
    while lag < lags and block.size:
        length = min(max(1, lag // 3), lags - lag)
        while True:
            block = np.pad(block, ((0, len(space.projection) - len(block)), (0, 0)))
            mixtures, following = _run(space.projection, block, length, MOST_GROWTH * size, rng)
            allowed = max(tolerance / np.sqrt(length), ROUNDING * np.linalg.norm(mixtures))
            if not space.take_up(space.defect(mixtures), allowed):
                break
        left, values, _ = np.linalg.svd(following, full_matrices=False)
        block = (left * values)[:, values > tolerance / 100]
        lag = lag + length
    return Subspace(space.vectors, space.projection)
