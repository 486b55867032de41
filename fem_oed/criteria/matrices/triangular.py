"""Triangular factors of I + G, from G itself or from a factor of it."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dpstrf, dtrtri

from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import ComputationError

EPS = float(np.finfo(float).eps)
_PRECISION_LOST = (
    "Precision is lost: the noise is so small beside the signal that rounding makes I + G "
    "indefinite. Raise noise_std."
)


def cholesky(matrices: Array) -> Array:
    """Lower factors of one matrix I + G, or of a stack of them."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise ComputationError(_PRECISION_LOST) from None


def whitener(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor of I + G."""
    factor, failed = dpotrf(matrix, lower=True)
    if failed:
        raise ComputationError(_PRECISION_LOST)
    return dtrtri(factor, lower=True, overwrite_c=True)[0]


def inverted(lower: Array) -> Array:
    """The inverse of a lower triangular factor."""
    return dtrtri(lower, lower=True)[0]


def by_site(matrix: Array, sites: int) -> Array:
    """A matrix's block columns, shape (sites, rows, T)."""
    return matrix.reshape(len(matrix), sites, -1).transpose(1, 0, 2)


def cholesky_in_place(matrix: Array) -> Array:
    """The lower factor of I + G, which overwrites a G that is C-ordered."""
    matrix.flat[:: len(matrix) + 1] += 1
    factor, failed = dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise ComputationError(_PRECISION_LOST)
    return factor


def pivoted_factor(matrix: Array, tolerance: float = -1.0) -> Array:
    """A factor F with few columns, such that FFᵀ is nearly a positive semidefinite matrix.

    Pivoted Cholesky stops once no diagonal entry that is left exceeds the tolerance. A negative
    one stands for rounding.
    """
    if not matrix.any():
        return matrix[:, :0]
    upper, pivots, rank, _ = dpstrf(matrix, tol=tolerance)
    return np.triu(upper[:rank]).T[np.argsort(pivots)]


def inverse_trace(lower: Array, other: Array) -> float:
    """tr((LLᵀ)⁻¹ other), for a symmetric `other`. It may overwrite L."""
    triangle = dpotri(lower, lower=True, overwrite_c=True)[0].T
    return float(2 * np.vdot(triangle, other) - triangle.diagonal() @ other.diagonal())


def logdet(factors: Array) -> Array:
    """The log-determinants of matrices, given their triangular factors, shape (..., T, T)."""
    return 2 * np.log(np.abs(factors.diagonal(0, -2, -1))).sum(-1)


def above_identity(factors: Array) -> Array:
    """[F; I], whose QR factorises I + FᵀF without forming it; F has shape (..., rows, T)."""
    size = factors.shape[-1]
    identity = np.broadcast_to(np.eye(size), (*factors.shape[:-2], size, size))
    return np.concatenate([factors, identity], axis=-2)


def cholesky_by_qr(factors: Array) -> Array:
    """Lower triangular L with LLᵀ = I + FᵀF; F has shape (..., rows, T)."""
    return np.linalg.qr(above_identity(factors), mode="r").mT
