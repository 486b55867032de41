"""The A-optimal criterion tr((I + G[S, S])⁻¹ H[S, S]): the target's variance that S removes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from fem_oed.criteria import conditioning as algebra
from fem_oed.criteria.blocks import BlockMatrix, DenseBlocks, Sites
from fem_oed.criteria.criterion import Criterion, State
from fem_oed.runtime.arrays import Array, Indices


class VarianceRemoved(Criterion):
    """Prior minus posterior variance of a target. It is monotone but not submodular.

    Args:
        gram: G.
        target: H = BᵀB, where B is the covariance of the weighted target with the readings.
    """

    monotone = True

    def __init__(self, gram: BlockMatrix, target: BlockMatrix) -> None:
        self.gram, self.target = gram, target
        self.sites = gram.sites
        self.lazy = not (isinstance(gram, DenseBlocks) and isinstance(target, DenseBlocks))
        self.root = algebra.root_of(gram)
        self.columns, self.target_columns = algebra.Columns(gram), algebra.Columns(target)

    @cached_property
    def _target_root(self) -> Array:
        """H's own root, or else one that leaves out what in H is only rounding."""
        root = algebra.root_of(self.target)
        if root is not None:
            return root
        matrix = self.target.submatrix(np.arange(self.sites))
        scale = np.sqrt(np.maximum(matrix.diagonal(), np.finfo(float).tiny))
        factor, pivots, rank, _ = dpstrf(matrix / scale / scale[:, None])
        root = np.triu(factor[: max(rank, 1)])[:, np.argsort(pivots)] * scale
        return root.reshape(-1, self.sites, self.gram.times)

    def score(self, indices: Sites) -> float:
        """The variance that a design removes."""
        if len(indices) == 0:
            return 0.0
        size = len(indices) * self.gram.times
        if self.root is None:
            whitener = algebra.whitener(self.gram.submatrix(indices) + np.eye(size))
            return float(np.sum(whitener @ self.target.submatrix(indices) * whitener))
        sites = np.asarray(indices)
        factor = algebra.root_factor(self.root[:, sites].reshape(-1, size))
        target = self._target_root[:, sites].reshape(-1, size)
        return float(np.sum(solve_triangular(factor, target.T, trans="T") ** 2))

    def start(self) -> State:
        """The empty design."""
        everyone, times = np.arange(self.sites), self.gram.times
        if self.root is not None:
            return RootState(self, (), 0.0, everyone, self.root, self._target_root)
        blocks, empty = self.gram.diagonal() + np.eye(times), np.empty((self.sites, times, 0))
        return CholeskyState(self, (), 0.0, everyone, blocks, empty, self.target.diagonal(), empty)

    def restricted(self, indices: Sites) -> "VarianceRemoved":
        """The criterion on some sites."""
        target = self.target
        if self.root is not None and isinstance(target, DenseBlocks):
            target = DenseBlocks(target.array, self._target_root)
        gram = algebra.restrict(self.gram, indices)
        return VarianceRemoved(gram, algebra.restrict(target, indices))

    def rounding(self, size: int, value: float) -> float:
        """First-order effects of rounding in G and H; unknown if G needs a root and H has none."""
        gram, target = (algebra.largest_trace(m, size) for m in (self.gram, self.target))
        if self.root is None:
            return algebra.EPS * (gram * abs(value) + target)
        if algebra.root_of(self.target) is None:
            return math.inf
        return 2 * algebra.EPS * (math.sqrt(gram) * abs(value) + math.sqrt(target * abs(value)))


@dataclass(eq=False)
class CholeskyState(State):
    """A block Cholesky factor L of I + G, with the same eliminations applied to H.

    They turn H into H − LWᵀ − WLᵀ.

    Attributes:
        blocks: Diagonal blocks of the Schur complement, shape (m, T, T).
        factor: The candidates' rows of L, shape (m, T, kT).
        target_blocks: Diagonal blocks of the eliminated H, shape (m, T, T).
        partner: The candidates' rows of W, shape (m, T, kT).
    """

    criterion: VarianceRemoved
    chosen: tuple[int, ...]
    value: float
    candidates: Indices
    blocks: Array
    factor: Array
    target_blocks: Array
    partner: Array

    @cached_property
    def gains(self) -> Array:
        """The criterion on each pair of blocks."""
        return np.einsum("iaa->i", np.linalg.solve(self.blocks, self.target_blocks))

    @cached_property
    def ceilings(self) -> Array:
        """Traces of the eliminated H, since the Schur complement is at least I."""
        return np.maximum(np.einsum("iaa->i", self.target_blocks), 0)

    def complements(self, places: Indices) -> tuple[Array, Array]:
        """The Schur complement and the eliminated H on the candidates at some places."""
        sites = self.candidates[places]
        shape = len(places) * self.blocks.shape[1], self.factor.shape[2]
        factor = self.factor[places].reshape(shape)
        cross = factor @ self.partner[places].reshape(shape).T
        return (
            self.criterion.gram.submatrix(sites) + np.eye(shape[0]) - factor @ factor.T,
            self.criterion.target.submatrix(sites) - cross - cross.T,
        )

    def _add(self, place: int, rest: Indices) -> "CholeskyState":
        site, candidates = int(self.candidates[place]), self.candidates[rest]
        chosen, whitener = (*self.chosen, site), algebra.whitener(self.blocks[place])
        factor, partner = self.factor[rest], self.partner[rest]

        column = self.criterion.columns.get(site, candidates, len(chosen))
        column -= algebra.multiply(factor, self.factor[place].T)
        panel = algebra.multiply(column, whitener.T)

        column = self.criterion.target_columns.get(site, candidates, len(chosen))
        column -= algebra.multiply(factor, self.partner[place].T)
        column -= algebra.multiply(partner, self.factor[place].T)
        removed = whitener @ self.target_blocks[place] @ whitener.T
        mate = algebra.multiply(column, whitener.T) - algebra.multiply(panel, removed / 2)
        cross = panel @ mate.mT
        return CholeskyState(
            self.criterion,
            chosen,
            self.value + float(np.trace(removed)),
            candidates,
            self.blocks[rest] - panel @ panel.mT,
            np.concatenate([factor, panel], axis=2),
            self.target_blocks[rest] - cross - cross.mT,
            np.concatenate([partner, mate], axis=2),
        )


@dataclass(eq=False)
class RootState(State):
    """The same eliminations by QR, on roots of G and H, each of shape (rows, m, T)."""

    criterion: Criterion
    chosen: tuple[int, ...]
    value: float
    candidates: Indices
    root: Array
    target_root: Array

    @cached_property
    def gains(self) -> Array:
        """The criterion on each site's columns."""
        factors = algebra.root_factor(self.root.transpose(1, 0, 2))
        whitened = self.target_root.transpose(1, 0, 2) @ np.linalg.inv(factors)
        return np.sum(whitened**2, axis=(1, 2))

    @cached_property
    def ceilings(self) -> Array:
        """Traces of the eliminated H, since the Schur complement is at least I."""
        return np.sum(self.target_root**2, axis=(0, 2))

    def _add(self, place: int, rest: Indices) -> "RootState":
        root, factor, coefficients = algebra.project_out(self.root, place, rest)
        whitened = solve_triangular(factor, self.target_root[:, place].T, trans="T").T
        target = self.target_root[:, rest]
        target -= (whitened @ coefficients).reshape(target.shape)
        chosen = (*self.chosen, int(self.candidates[place]))
        value = self.value + float(np.sum(whitened**2))
        return RootState(self.criterion, chosen, value, self.candidates[rest], root, target)
