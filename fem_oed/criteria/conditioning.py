"""The block algebra of conditioning on a sensor's readings, shared by the criteria."""

from collections import OrderedDict

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from fem_oed.criteria.blocks import BlockMatrix, DenseBlocks, Sites
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.errors import ComputationError

EPS = float(np.finfo(float).eps)
_PRECISION_LOST = (
    "Precision is lost: the noise is so small beside the signal that rounding makes I + G "
    "indefinite. Raise noise_std."
)


def root_of(matrix: BlockMatrix) -> Array | None:
    """The matrix's root, shape (rows, n_s, T), if scores must come from one."""
    return matrix.root if isinstance(matrix, DenseBlocks) else None


def restrict(matrix: BlockMatrix, indices: Sites) -> DenseBlocks:
    """Some sites' rows and columns, from one call of `submatrix`."""
    root = root_of(matrix)
    array = matrix.submatrix(indices).reshape((len(indices), matrix.times) * 2)
    return DenseBlocks(array, None if root is None else root[:, np.asarray(indices, dtype=int)])


def largest_trace(matrix: BlockMatrix, size: int) -> float:
    """The largest trace of a submatrix of `size` sites."""
    return float(np.sort(np.einsum("iaa->i", matrix.diagonal()))[::-1][:size].sum())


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


def logdet(factors: Array) -> Array:
    """The log-determinants of matrices, given their triangular factors, shape (..., T, T)."""
    return 2 * np.log(np.abs(factors.diagonal(0, -2, -1))).sum(-1)


def above_identity(roots: Array) -> Array:
    """[R; I], whose QR factorises I + RᵀR without forming it; R has shape (..., rows, T)."""
    size = roots.shape[-1]
    identity = np.broadcast_to(np.eye(size), (*roots.shape[:-2], size, size))
    return np.concatenate([roots, identity], axis=-2)


def root_factor(roots: Array) -> Array:
    """Upper triangular U with UᵀU = I + RᵀR; R has shape (..., rows, T)."""
    return np.linalg.qr(above_identity(roots), mode="r")


def project_out(root: Array, place: int, rest: Indices) -> tuple[Array, Array, Array]:
    """Condition G = RᵀR on one site's readings, by a step of block Gram-Schmidt on [R; I].

    Returns:
        The root for the sites `rest`, shape (rows + T, m, T); the site's triangular factor,
        shape (T, T); and the coefficients of the projection, shape (T, mT).
    """
    rows, _, times = root.shape
    basis, factor = np.linalg.qr(above_identity(root[:, place]))
    others = root[:, rest].reshape(rows, len(rest) * times)
    coefficients = basis[:rows].T @ others
    remainder = basis @ -coefficients
    remainder[:rows] += others
    return remainder.reshape(rows + times, len(rest), times), factor, coefficients


def multiply(blocks: Array, matrix: Array) -> Array:
    """`blocks @ matrix` for blocks of shape (m, T, r), as a single matrix product."""
    count, times, width = blocks.shape
    return (blocks.reshape(count * times, width) @ matrix).reshape(count, times, matrix.shape[1])


class Columns:
    """A matrix's block columns. Costly ones are kept, about as many as a design has sensors."""

    def __init__(self, matrix: BlockMatrix) -> None:
        self._matrix = matrix
        self._kept: OrderedDict[int, Array] = OrderedDict()
        self._room = 0

    def get(self, site: int, rows: Indices, size: int) -> Array:
        """The blocks of the sites `rows` in a column, for a design of `size` sensors."""
        if isinstance(self._matrix, DenseBlocks):
            return self._matrix.column(site)[rows]
        if site not in self._kept:
            self._kept[site] = self._matrix.column(site)
        self._kept.move_to_end(site)
        self._room = max(self._room, size + 2)
        if len(self._kept) > self._room:
            self._kept.popitem(last=False)
        return self._kept[site][rows]
