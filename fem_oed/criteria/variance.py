"""The A-optimal criterion tr((I + G[S, S])⁻¹ H[S, S]): the target's variance that S removes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dtrmm

from fem_oed.criteria.criterion import Criterion, State
from fem_oed.criteria.matrices.blocks import BlockMatrix, DenseBlocks, FactoredBlocks
from fem_oed.criteria.matrices.elimination import ColumnCache, Elimination, Pivot, start_elimination
from fem_oed.criteria.matrices.panels import Panels, multiply
from fem_oed.criteria.matrices.triangular import EPS, by_site, inverse_trace, inverted
from fem_oed.criteria.relaxations import MOST_ROWS, Relaxation, Tangent
from fem_oed.criteria.virtual_noise import plus_identity, virtual_noise
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.arrays import Array, Indices


class VarianceRemoved(Criterion):
    """Prior minus posterior variance of a target. It is monotone but not submodular.

    Args:
        gram: G.
        target: H = XᵀX, where X is the covariance of the weighted target with the readings.
        precise: Whether H, if it is held as a factor, was found as one.
    """

    monotone = True

    def __init__(self, gram: BlockMatrix, target: BlockMatrix, precise: bool = True) -> None:
        if gram.factor is not None and target.factor is None:
            # Beside so small a noise, what in H is only rounding would swamp the scores.
            target = target.dense().factored()
            precise = False
        self.gram, self.target, self._precise = gram, target, precise
        self.sites = gram.sites
        self.lazy = gram.lazy or target.lazy
        self.readings_each = gram.times
        self._columns, self._target_columns = ColumnCache(gram), ColumnCache(target)

    def score(self, indices: Sites) -> float:
        """The variance that a design removes."""
        if len(indices) == 0:
            return 0.0
        size = len(indices) * self.gram.times
        if self.target.factor is None:
            return inverse_trace(self.gram.cholesky(indices), self.target.submatrix(indices))
        cross = self.target.factor[:, np.asarray(indices)].reshape(-1, size)
        explained = solve_triangular(self.gram.cholesky(indices), cross.T, lower=True)
        return float(np.sum(explained**2))

    def start(self) -> State:
        """The empty design."""
        elimination = start_elimination(self._columns)
        target = self.target
        if target.factor is not None:
            return _VarianceState(self, (), 0.0, elimination, _FactorLeft(target.factor))
        left = _MatrixLeft(self._target_columns, target.diagonal(), elimination.panels)
        return _VarianceState(self, (), 0.0, elimination, left)

    def restricted(self, indices: Sites) -> "VarianceRemoved":
        """The criterion on some sites."""
        gram, target = self.gram.restricted(indices), self.target.restricted(indices)
        return VarianceRemoved(gram, target, self._precise)

    def losses(self, indices: Sites) -> Array:
        """From one factorisation LLᵀ = I + G.

        Of the whitened readings L⁻¹y, a site alone gives the part in the span of its block column
        of L⁻¹. Its loss is the variance that this part removes.
        """
        inverse = inverted(self.gram.cholesky(indices))
        bases = np.linalg.qr(by_site(inverse, len(indices)))[0]
        bases = bases.transpose(1, 0, 2).reshape(inverse.shape)
        if self.target.factor is None:
            weights = dtrmm(1.0, inverse, bases, lower=True, trans_a=True)
            removed = weights * (self.target.submatrix(indices) @ weights)
        else:
            cross = self.target.factor[:, np.asarray(indices)].reshape(-1, len(inverse))
            removed = (cross @ inverse.T @ bases) ** 2
        return by_site(removed, len(indices)).sum(axis=(1, 2))

    def rounding(self, size: int, value: float) -> float:
        """First-order effects of rounding in G and H; unknown if only G was found as a factor."""
        gram, target = self.gram.largest_trace(size), self.target.largest_trace(size)
        if self.gram.factor is None:
            return EPS * (gram * abs(value) + target)
        if not self._precise:
            return math.inf
        return 2 * EPS * (math.sqrt(gram) * abs(value) + math.sqrt(target * abs(value)))


@dataclass(eq=False)
class _MatrixLeft:
    """H after the eliminations that made the factor L of I + G. They turn it into H − LWᵀ − WLᵀ.

    Attributes:
        columns: Those of H.
        blocks: The diagonal blocks, shape (m, T, T).
        partners: The candidates' rows of W, shape (m, T, kT).
    """

    columns: ColumnCache
    blocks: Array
    partners: Panels

    def traces(self) -> Array:
        return np.maximum(np.einsum("iaa->i", self.blocks), 0)

    def gains(self, elimination: Elimination) -> Array:
        return np.einsum("iaa->i", np.linalg.solve(elimination.blocks, self.blocks))

    def remainder(self, elimination: Elimination, places: Indices) -> BlockMatrix:
        cross = elimination.panels.rows(places) @ self.partners.rows(places).T
        matrix = self.columns.matrix.submatrix(elimination.candidates[places]) - cross - cross.T
        return DenseBlocks(matrix.reshape((len(places), self.blocks.shape[1]) * 2))

    def after(
        self, before: Elimination, pivot: Pivot, place: int, rest: Indices
    ) -> tuple[float, "_MatrixLeft"]:
        """The variance that the pivot removes, and what is left of H."""
        size = self.partners.sensors + 1
        column = self.columns.get(int(before.candidates[place]), pivot.after.candidates, size)
        column -= before.panels.products(rest, self.partners.rows(place))
        column -= self.partners.products(rest, before.panels.rows(place))
        removed = pivot.whitener @ self.blocks[place] @ pivot.whitener.T
        partner = multiply(column, pivot.whitener.T) - multiply(pivot.panel, removed / 2)
        cross = pivot.panel @ partner.mT
        blocks = self.blocks[rest] - cross - cross.mT
        left = _MatrixLeft(self.columns, blocks, self.partners.appended(rest, partner))
        return float(np.trace(removed)), left


@dataclass(eq=False)
class _FactorLeft:
    """The same for H = XᵀX, as X given the chosen sites' readings, shape (rows, m, T)."""

    cross: Array

    def traces(self) -> Array:
        return np.sum(self.cross**2, axis=(0, 2))

    def gains(self, elimination: Elimination) -> Array:
        explained = self.cross.transpose(1, 0, 2) @ np.linalg.inv(elimination.lower.mT)
        return np.sum(explained**2, axis=(1, 2))

    def remainder(self, elimination: Elimination, places: Indices) -> BlockMatrix:
        return FactoredBlocks(self.cross[:, places])

    def after(
        self, before: Elimination, pivot: Pivot, place: int, rest: Indices
    ) -> tuple[float, "_FactorLeft"]:
        explained = self.cross[:, place] @ pivot.whitener.T
        cross = self.cross[:, rest] - np.tensordot(explained, pivot.panel, (1, 2))
        return float(np.sum(explained**2)), _FactorLeft(cross)


class _VarianceState(State):
    """I + G with the chosen sites eliminated, and H with the same eliminations applied."""

    criterion: VarianceRemoved

    def __init__(
        self,
        criterion: VarianceRemoved,
        chosen: tuple[int, ...],
        value: float,
        elimination: Elimination,
        target: _MatrixLeft | _FactorLeft,
    ) -> None:
        super().__init__(criterion, chosen, value, elimination.candidates)
        self._elimination, self._target = elimination, target

    @cached_property
    def gains(self) -> Array:
        return self._target.gains(self._elimination)

    @cached_property
    def ceilings(self) -> Array:
        """Traces of what is left of H, since the Schur complement is at least I."""
        return self._target.traces()

    def relaxation(self, places: Indices) -> Relaxation | None:
        gram = self.criterion.gram
        if self.criterion.lazy or gram.factor is not None or len(places) * gram.times > MOST_ROWS:
            return None
        left = self._elimination.remainder(places).dense()
        target = self._target.remainder(self._elimination, places)
        whiteners = virtual_noise(left)
        size = len(places) * gram.times
        matrix = plus_identity(left).whitened(whiteners).array.reshape(size, size)
        return Tangent(matrix, target.dense().whitened(whiteners).array.reshape(size, size))

    def extended(self, place: int, rest: Indices) -> State:
        pivot = self._elimination.pivot(place, rest)
        removed, target = self._target.after(self._elimination, pivot, place, rest)
        chosen = (*self.chosen, int(self.candidates[place]))
        return _VarianceState(self.criterion, chosen, self.value + removed, pivot.after, target)
