"""Relaxations of the criteria. Each turns fractional weights x on the sites into a valid cut.

A cut holds whatever x and the scalings are, so a solve may stop at any iteration. Below, C is
I + G conditioned on the chosen sites, and subscripts pick a site's block.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg.blas import dsyrk, dtrmm
from scipy.linalg.lapack import dpstrf

from fem_oed.criteria import information, variance
from fem_oed.criteria.conditioning import cholesky, logdet, root_factor, whitener
from fem_oed.criteria.criterion import State
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.selection.bounds import Cut

_MOST_ROWS = 2500  # beyond this, one iteration would overrun a usual time limit
_NEGLIGIBLE = 1e-5  # variance, beside the noise's 1, that a low-rank factor may leave out


class Relaxation(ABC):
    """Cuts on what m candidates can add to a state.

    Attributes:
        scalings: What each cut hands to the next, shape (m, ...); None to start afresh.
        scaling_axes: How many axes that has, which tells the kinds apart.
    """

    scalings: Array | None = None
    scaling_axes = 0

    @abstractmethod
    def cut(self, x: Array) -> Cut:
        """The cut at weights strictly between 0 and 1, shape (m,)."""

    @abstractmethod
    def ascent(self, cut: Cut) -> Array:
        """A step of sensible length for the logits of x."""


class Linx(Relaxation):
    """Anstreicher's linx bound on Φ, with two matrix scalings for each site.

    Let B have C's block columns for the sites in S and the identity's for the rest, so that
    det B = det C[S, S]. For any Θ ≻ 0, Fischer's inequality on BᵀΘB gives

        2 Φ(S) ≤ Σ_{i ∈ S} logdet P_i + Σ_{i ∉ S} logdet Q_i − logdet Θ,

    where P_i = (CΘC)_ii and Q_i = Θ_ii. Setting Θ⁻¹ = C diag(x_i P_i⁻¹) C + diag((1 − x_i) Q_i⁻¹)
    lowers the x-weighted right side, as in Sinkhorn's scaling.
    """

    scaling_axes = 4

    def __init__(self, matrix: Array, times: int) -> None:
        self.matrix, self.times = matrix, times

    def cut(self, x: Array) -> Cut:
        """Update Θ, then the Cholesky factors of P and Q."""
        shape = len(x), self.times, len(self.matrix)
        if self.scalings is None:
            inverse = whitener(self.matrix).T.reshape(shape)
            self.scalings = cholesky(np.stack([_blocks(self.matrix, len(x)), _gram(inverse)], 1))
        shares = np.sqrt(np.stack([x, 1 - x], axis=1))
        scaled = np.linalg.inv(self.scalings) * shares[:, :, None, None]
        rows = (scaled[:, 0] @ self.matrix.reshape(shape)).reshape(self.matrix.shape)
        mixture = dsyrk(1.0, rows.T, lower=True)
        _blocks(mixture.T, len(x))[...] += _gram(scaled[:, 1].mT)
        root = whitener(mixture)  # Θ = rootᵀ root
        sides = dtrmm(1.0, root, self.matrix.T, lower=True), root
        self.scalings = cholesky(np.stack([_gram(side.T.reshape(shape)) for side in sides], 1))
        inside, outside = logdet(self.scalings).T
        return Cut(float(outside.sum() - logdet(root)) / 2, (inside - outside) / 2)

    def ascent(self, cut: Cut) -> Array:
        """The gradient, per reading."""
        return cut.weights * 4 / self.times


class Factorization(Relaxation):
    """A bound on Φ for G = AᵀA of low rank, with a matrix scaling for each site.

    For any 0 ≺ Θ ⪯ I, Φ(S) ≤ Σ_{i ∈ S} logdet P_i − logdet Θ, where P_i = I + A_iᵀΘA_i: this is
    submodularity, given fictitious readings that leave the covariance Θ. The best Θ for fixed
    scalings is the inverse of Σ x_i A_i P_i⁻¹ A_iᵀ, with its eigenvalues capped at 1.

    Args:
        rows: The A_iᵀ, shape (m, T, rank).
        remainder: Each site's trace of G − AᵀA, which is the most that this part adds.
    """

    scaling_axes = 3

    def __init__(self, rows: Array, remainder: Array | float = 0.0) -> None:
        self.rows, self.remainder = rows, remainder

    def cut(self, x: Array) -> Cut:
        """Update Θ, then the Cholesky factors of P."""
        if self.scalings is None:
            self.scalings = root_factor(self.rows.mT).mT
        scaled = np.linalg.solve(self.scalings, self.rows) * np.sqrt(x)[:, None, None]
        scaled = scaled.reshape(-1, self.rows.shape[2])
        values, vectors = np.linalg.eigh(scaled.T @ scaled)
        values = np.maximum(values, 1)
        damped = self.rows.reshape(scaled.shape) @ (vectors / np.sqrt(values))
        self.scalings = root_factor(damped.reshape(self.rows.shape).mT).mT
        return Cut(float(np.log(values).sum()), logdet(self.scalings) + self.remainder)

    def ascent(self, cut: Cut) -> Array:
        """The gradient, per reading."""
        return cut.weights * 4 / self.rows.shape[1]


class Tangent(Relaxation):
    """Tangent planes of tr((X⁻¹ + G)⁻¹H), which is concave in x and the variance at 0-1 points."""

    def __init__(self, matrix: Array, target: Array) -> None:
        self.gram, self.target = matrix - np.eye(len(matrix)), target

    def cut(self, x: Array) -> Cut:
        """The tangent at x."""
        scale = np.repeat(np.sqrt(x), len(self.gram) // len(x))
        scale = np.outer(scale, scale)
        root = whitener(self.gram * scale + np.eye(len(scale)))
        inverse = root.T @ root
        product = inverse @ (self.target * scale)
        shares = np.sum((product * inverse).reshape(len(x), -1), axis=1)
        return Cut(float(np.trace(product) - shares.sum()), shares / x)

    def ascent(self, cut: Cut) -> Array:
        """The multiplicative update of optimal design, which needs no unit of variance."""
        return np.log(np.maximum(cut.weights, 1e-12 * cut.weights.max() + 1e-300)) / 2


def relaxation_of(state: State, places: Indices) -> Relaxation | None:
    """The relaxation that suits some of a state's candidates; None if none is cheap and safe."""
    if state.criterion.lazy:
        return None
    if isinstance(state, information.RootState):
        root = state.root[:, places].reshape(len(state.root), -1)
        if min(root.shape) > _MOST_ROWS:
            return None
        root = np.linalg.qr(root, mode="r") if len(root) > root.shape[1] else root
        return Factorization(root.T.reshape(len(places), -1, len(root)))
    if not isinstance(state, information.CholeskyState | variance.CholeskyState):
        return None
    count, times = len(places), state.blocks.shape[1]
    if count * times > _MOST_ROWS:
        return None
    if isinstance(state, variance.CholeskyState):
        return Tangent(*state.complements(places))
    matrix = state.complement(places)
    gram = matrix - np.eye(len(matrix))
    factor, pivots, rank, _ = dpstrf(gram, tol=_NEGLIGIBLE, lower=True)
    if not 0 < rank <= len(matrix) / 2 or gram.diagonal().max() <= _NEGLIGIBLE:
        return Linx(matrix, times)
    rows = np.tril(factor[:, :rank])[np.argsort(pivots)]
    remainder = np.maximum(gram.diagonal() - np.sum(rows**2, axis=1), 0)
    return Factorization(rows.reshape(count, times, rank), remainder.reshape(count, -1).sum(1))


def _gram(rows: Array) -> Array:
    return rows @ rows.mT


def _blocks(matrix: Array, count: int) -> Array:
    """A writable view of the diagonal blocks of a C-ordered matrix."""
    return np.einsum("iaib->iab", matrix.reshape((count, len(matrix) // count) * 2))
