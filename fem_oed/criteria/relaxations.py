"""Relaxations of the criteria. Each turns fractional weights x on the sites into a valid cut.

A cut holds whatever x and the scalings are, so a solve may stop at any iteration. Below, C is
I + G conditioned on the chosen sites, and subscripts pick a site's block.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk, dtrmm

from fem_oed.criteria.matrices.blocks import BlockMatrix
from fem_oed.criteria.matrices.triangular import (
    cholesky,
    cholesky_by_qr,
    logdet,
    pivoted_factor,
    whitener,
)
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import ComputationError

MOST_ROWS = 2500  # beyond this, one iteration would overrun a usual time limit
_NEGLIGIBLE = 1e-5  # variance, beside the noise's 1, that a low-rank factor may leave out


class Cut(NamedTuple):
    """No feasible design S scores more than `constant + weights[S].sum()`."""

    constant: float
    weights: Array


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


def sound_cut(relaxation: Relaxation, x: Array) -> Cut | None:
    """A relaxation's cut, or None if a factorisation breaks down. Then it starts afresh."""
    try:
        cut = relaxation.cut(x)
        if np.isfinite(cut.constant + cut.weights.sum()):
            return cut
    except (ComputationError, np.linalg.LinAlgError):
        pass
    relaxation.scalings = None
    return None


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
            self.scalings = cholesky(
                np.stack([_diagonal_blocks(self.matrix, len(x)), _outer(inverse)], 1)
            )
        shares = np.sqrt(np.stack([x, 1 - x], axis=1))
        scaled = np.linalg.inv(self.scalings) * shares[:, :, None, None]
        rows = (scaled[:, 0] @ self.matrix.reshape(shape)).reshape(self.matrix.shape)
        mixture = dsyrk(1.0, rows.T, lower=True)
        _diagonal_blocks(mixture.T, len(x))[...] += _outer(scaled[:, 1].mT)
        half = whitener(mixture)  # Θ = halfᵀ half
        sides = dtrmm(1.0, half, self.matrix.T, lower=True), half
        self.scalings = cholesky(np.stack([_outer(side.T.reshape(shape)) for side in sides], 1))
        inside, outside = logdet(self.scalings).T
        return Cut(float(outside.sum() - logdet(half)) / 2, (inside - outside) / 2)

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
            self.scalings = cholesky_by_qr(self.rows.mT)
        scaled = np.linalg.solve(self.scalings, self.rows) * np.sqrt(x)[:, None, None]
        scaled = scaled.reshape(-1, self.rows.shape[2])
        values, vectors = np.linalg.eigh(scaled.T @ scaled)
        values = np.maximum(values, 1)
        damped = self.rows.reshape(scaled.shape) @ (vectors / np.sqrt(values))
        self.scalings = cholesky_by_qr(damped.reshape(self.rows.shape).mT)
        return Cut(float(np.log(values).sum()), logdet(self.scalings) + self.remainder)

    def ascent(self, cut: Cut) -> Array:
        """The gradient, per reading."""
        return cut.weights * 4 / self.rows.shape[1]


class _Concave(Relaxation):
    """Tangent planes of a criterion in which weight x_i divides site i's noise variance."""

    def ascent(self, cut: Cut) -> Array:
        """The multiplicative update of optimal design, which needs no unit."""
        return np.log(np.maximum(cut.weights, 1e-12 * cut.weights.max() + 1e-300)) / 2


def _weighting(x: Array, size: int) -> Array:
    """The factors that turn G into X^½ G X^½."""
    scale = np.repeat(np.sqrt(x), size // len(x))
    return np.outer(scale, scale)


class Tangent(_Concave):
    """Tangent planes of tr((X⁻¹ + G)⁻¹H), which is concave in x and the variance at 0-1 points."""

    def __init__(self, matrix: Array, target: Array) -> None:
        self.gram = matrix - np.eye(len(matrix))
        self.target = target

    def cut(self, x: Array) -> Cut:
        """The tangent at x."""
        scale = _weighting(x, len(self.gram))
        half = whitener(self.gram * scale + np.eye(len(scale)))
        inverse = half.T @ half
        product = inverse @ (self.target * scale)
        shares = np.sum((product * inverse).reshape(len(x), -1), axis=1)
        return Cut(float(np.trace(product) - shares.sum()), shares / x)


class DifferenceTangent(_Concave):
    """Tangent planes of logdet(X⁻¹ + G) − logdet(X⁻¹ + N), for G = N + YᵀY.

    That is logdet(I + Y(X⁻¹ + N)⁻¹Yᵀ), which is concave in x since the inverse is, as a matrix.
    """

    def __init__(self, gram: Array, nuisance: Array) -> None:
        size = gram.shape[0] * gram.shape[1]
        self.matrices = gram.reshape(size, size), nuisance.reshape(size, size)

    def cut(self, x: Array) -> Cut:
        """The tangent at x."""
        scale = _weighting(x, len(self.matrices[0]))
        whole, nuisance = (whitener(each * scale + np.eye(len(scale))) for each in self.matrices)
        value = float(logdet(nuisance) - logdet(whole))
        # The derivative in log x_i is the difference of the inverses' traces on site i.
        shares = np.sum(nuisance**2 - whole**2, axis=0).reshape(len(x), -1).sum(axis=1)
        return Cut(value - float(shares.sum()), shares / x)


def information_relaxation(gram: BlockMatrix) -> Relaxation:
    """The bound on Φ that suits the rank of a G that is held whole."""
    count, times = gram.sites, gram.times
    if gram.factor is not None:
        triangle = np.linalg.qr(gram.factor.reshape(len(gram.factor), -1), mode="r")
        return Factorization(triangle.T.reshape(count, times, -1))
    matrix = gram.dense().array.reshape(count * times, -1)
    rows = pivoted_factor(matrix, _NEGLIGIBLE)
    rank = rows.shape[1]
    if not 0 < rank <= len(matrix) / 2 or matrix.diagonal().max() <= _NEGLIGIBLE:
        return Linx(matrix + np.eye(len(matrix)), times)
    remainder = np.maximum(matrix.diagonal() - np.sum(rows**2, axis=1), 0)
    return Factorization(rows.reshape(count, times, rank), remainder.reshape(count, -1).sum(1))


def _outer(rows: Array) -> Array:
    """RRᵀ for each of a stack of matrices R."""
    return rows @ rows.mT


def _diagonal_blocks(matrix: Array, count: int) -> Array:
    """A writable view of the diagonal blocks of a C-ordered matrix."""
    return np.einsum("iaib->iab", matrix.reshape((count, len(matrix) // count) * 2))
