"""Symmetric matrices over readings, such as K and G, seen one site's block at a time.

Rows are *site-major* here: row i·T + a is site i at time a. Sweeps are *time-major*, a·n_s + i.
Where candidates are groups of readings, a "site" is such a group (see `grouped`).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np

from fem_oed.criteria.matrices.triangular import (
    cholesky,
    cholesky_by_qr,
    cholesky_in_place,
    pivoted_factor,
)
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.arrays import Array


def _left(whiteners: Array, blocks: Array) -> Array:
    """Each site's W times its block, shape (sites, T, any). A W may be given by its diagonal."""
    return whiteners[:, :, None] * blocks if whiteners.ndim == 2 else whiteners @ blocks


def _both_sides(left: Array, blocks: Array, right: Array) -> Array:
    return _left(right, _left(left, blocks).mT).mT


def _rows(sites: Sites, times: int, kept: slice = slice(None)) -> Array:
    """The site-major rows of some sites."""
    return (np.asarray(sites, dtype=int)[:, None] * times + np.arange(times)[kept]).ravel()


class BlockMatrix(ABC):
    """A positive semidefinite matrix with a row for each site and reading time.

    Attributes:
        sites: The number of candidates, n_s.
        times: The number of readings of each, T.
        lazy: Whether it is too large to hold. Then each call costs PDE solves and is collective.
        factor: An F with FᵀF equal to the matrix, shape (rows, n_s, T), if it is held as that.
    """

    sites: int
    times: int
    lazy = True
    factor: Array | None = None

    @abstractmethod
    def diagonal(self) -> Array:
        """Each site's own block, shape (n_s, T, T). Callers must not write to it."""

    @abstractmethod
    def column(self, site: int) -> Array:
        """Entry [i, a, b] couples site i at time a to `site` at time b; shape (n_s, T, T)."""

    @abstractmethod
    def submatrix(self, sites: Sites) -> Array:
        """Rows and columns of k sites, site-major, shape (kT, kT)."""

    def applied(self, vectors: Array) -> Array:
        """The matrix times m vectors that are zero at most sites; shapes (n_s, T, m)."""
        sites = np.flatnonzero(vectors.any(axis=(1, 2))).tolist()
        return sum((self.column(site) @ vectors[site] for site in sites), np.zeros(vectors.shape))

    def dense(self) -> "DenseBlocks":
        """The matrix entry by entry."""
        return DenseBlocks(self.submatrix(range(self.sites)).reshape((self.sites, self.times) * 2))

    def restricted(self, sites: Sites) -> "BlockMatrix":
        """Some sites' rows and columns, held whole."""
        return DenseBlocks(self.submatrix(sites).reshape((len(sites), self.times) * 2))

    def cropped(self, sites: int, times: slice) -> "BlockMatrix":
        """The rows and columns of the first so many sites, at some of the times."""

        def submatrix(some: Sites) -> Array:
            rows = _rows(range(len(some)), self.times, times)
            return self.submatrix(some)[np.ix_(rows, rows)]

        def applied(vectors: Array) -> Array:
            padded = np.zeros((self.sites, self.times, vectors.shape[2]))
            padded[:sites, times] = vectors
            return self.applied(padded)[:sites, times]

        return LazyBlocks(
            (sites, len(range(self.times)[times])),
            lambda: self.diagonal()[:sites, times, times],
            lambda site: self.column(site)[:sites, times, times],
            submatrix,
            applied,
        )

    def whitened(self, whiteners: Array) -> "BlockMatrix":
        """WKWᵀ for a W with a block for each site: shape (n_s, T, T), or (n_s, T) if diagonal."""

        def submatrix(sites: Sites) -> Array:
            own = self.restricted(sites).whitened(whiteners[np.asarray(sites)])
            return own.submatrix(range(len(sites)))

        transposed = whiteners if whiteners.ndim == 2 else whiteners.mT
        return LazyBlocks(
            (self.sites, self.times),
            lambda: _both_sides(whiteners, self.diagonal(), whiteners),
            lambda site: _both_sides(whiteners, self.column(site), whiteners[[site]]),
            submatrix,
            lambda vectors: _left(whiteners, self.applied(_left(transposed, vectors))),
        )

    def cholesky(self, sites: Sites) -> Array:
        """The lower triangular factor of I plus the rows and columns of some sites."""
        return cholesky(self.submatrix(sites) + np.eye(len(sites) * self.times))

    def largest_trace(self, size: int) -> float:
        """The largest trace of a submatrix of `size` sites."""
        return float(np.sort(np.einsum("iaa->i", self.diagonal()))[::-1][:size].sum())

    def rounding_growth(self, traces: Array | float, rows: int) -> Array | float:
        """The rounding error in the log-determinant of I plus a submatrix, in units of ε."""
        return traces

    def spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues, falling, and the eigenvectors as site-major columns."""
        values, vectors = np.linalg.eigh(self.submatrix(range(self.sites)))
        return np.maximum(values[::-1], 0), vectors[:, ::-1]

    def summed_over_times(self) -> "BlockMatrix":
        """The sum of the blocks that pair each time with itself, as a matrix with T = 1."""
        return DenseBlocks(np.einsum("iaja->ij", self.dense().array)[:, None, :, None])


class LazyBlocks(BlockMatrix):
    """A block matrix known by three functions, and perhaps its product. It keeps its diagonal."""

    def __init__(
        self,
        shape: tuple[int, int],
        diagonal: Callable[[], Array],
        column: Callable[[int], Array],
        submatrix: Callable[[Sites], Array],
        applied: Callable[[Array], Array] | None = None,
    ) -> None:
        (self.sites, self.times), self._applied = shape, applied
        self._find_diagonal, self._column, self._submatrix = diagonal, column, submatrix

    @cached_property
    def _diagonal(self) -> Array:
        return self._find_diagonal()

    def diagonal(self) -> Array:
        """Each site's own block."""
        return self._diagonal

    def column(self, site: int) -> Array:
        """The block column of a site."""
        return self._column(site)

    def submatrix(self, sites: Sites) -> Array:
        """Rows and columns of some sites."""
        return self._submatrix(sites)

    def applied(self, vectors: Array) -> Array:
        """By the product, if there is one: it costs a run for each vector, not for each time."""
        return (self._applied or super().applied)(vectors)


class DenseBlocks(BlockMatrix):
    """A block matrix held whole on every rank, as an `array` of shape (n_s, T, n_s, T)."""

    lazy = False

    def __init__(self, array: Array) -> None:
        self.array = np.ascontiguousarray(array)
        self.sites, self.times = array.shape[:2]

    @classmethod
    def from_time_major(cls, matrix: Array, sites: int) -> "DenseBlocks":
        """Wrap a square matrix whose row for time a and site i is a·n_s + i."""
        times = len(matrix) // sites
        return cls(matrix.reshape(times, sites, times, sites).transpose(1, 0, 3, 2))

    def time_major(self) -> Array:
        """The square matrix, with row a·n_s + i for time a and site i."""
        size = self.sites * self.times
        return self.array.transpose(1, 0, 3, 2).reshape(size, size)

    def diagonal(self) -> Array:
        """Each site's own block."""
        return np.einsum("iaib->iab", self.array)

    def column(self, site: int) -> Array:
        """The block column of a site."""
        return self.array[:, :, site]

    def submatrix(self, sites: Sites) -> Array:
        """Rows and columns of some sites."""
        # Indexing by site and not by row copies each site's readings as one run.
        rows = _rows(sites, self.times)
        by_row = self.array.reshape(self.sites * self.times, self.sites, self.times)
        return by_row[rows[:, None], np.asarray(sites, dtype=int)].reshape(len(rows), len(rows))

    def cholesky(self, sites: Sites) -> Array:
        """In the submatrix's own memory."""
        return cholesky_in_place(self.submatrix(sites))

    def dense(self) -> "DenseBlocks":
        """The matrix itself."""
        return self

    def cropped(self, sites: int, times: slice) -> "DenseBlocks":
        """The first sites at some times."""
        return DenseBlocks(self.array[:sites, times, :sites, times])

    def whitened(self, whiteners: Array) -> "DenseBlocks":
        """WKWᵀ."""
        if whiteners.ndim == 2:
            array = self.array * whiteners
            array *= whiteners[:, :, None, None]
            return DenseBlocks(array)
        by_site = self.sites, self.times, self.sites * self.times
        half = (whiteners @ self.array.reshape(by_site)).reshape(self.array.shape)
        whole = whiteners @ half.transpose(2, 3, 0, 1).reshape(by_site)
        return DenseBlocks(whole.reshape(self.array.shape))

    def factored(self) -> "FactoredBlocks":
        """The matrix as a factor that leaves out what in it is only rounding."""
        matrix = self.array.reshape(self.sites * self.times, -1)
        scale = np.sqrt(np.maximum(matrix.diagonal(), np.finfo(float).tiny))
        factor = pivoted_factor(matrix / scale / scale[:, None]).T * scale
        if not len(factor):  # the matrix is zero
            factor = np.zeros((1, len(matrix)))
        return FactoredBlocks(factor.reshape(-1, self.sites, self.times))


class FactoredBlocks(BlockMatrix):
    """FᵀF held as F, shape (rows, n_s, T). Scores from it do not square the condition number."""

    lazy = False
    factor: Array

    def __init__(self, factor: Array) -> None:
        self.factor = np.ascontiguousarray(factor)
        self.sites, self.times = factor.shape[1:]

    @classmethod
    def from_time_major(cls, factor: Array, sites: int) -> "FactoredBlocks":
        """Wrap a factor whose column for time a and site i is a·n_s + i."""
        return cls(factor.reshape(len(factor), -1, sites).mT)

    def _columns(self, sites: Sites) -> Array:
        return self.factor[:, np.asarray(sites, dtype=int)].reshape(len(self.factor), -1)

    @cached_property
    def _diagonal(self) -> Array:
        by_site = self.factor.transpose(1, 0, 2)
        return by_site.mT @ by_site

    def diagonal(self) -> Array:
        """Each site's own block."""
        return self._diagonal

    def column(self, site: int) -> Array:
        """The block column of a site."""
        return np.tensordot(self.factor, self.factor[:, site], (0, 0))

    def submatrix(self, sites: Sites) -> Array:
        """Rows and columns of some sites."""
        columns = self._columns(sites)
        return columns.T @ columns

    def restricted(self, sites: Sites) -> "FactoredBlocks":
        """Some sites' columns of the factor."""
        return FactoredBlocks(self.factor[:, np.asarray(sites, dtype=int)])

    def cropped(self, sites: int, times: slice) -> "FactoredBlocks":
        """The first sites at some times."""
        return FactoredBlocks(self.factor[:, :sites, times])

    def compressed(self) -> "FactoredBlocks":
        """The same matrix, from a factor with no more rows than columns."""
        if len(self.factor) <= self.sites * self.times:
            return self
        triangle = np.linalg.qr(self._columns(range(self.sites)), mode="r")
        return FactoredBlocks(triangle.reshape(-1, self.sites, self.times))

    def whitened(self, whiteners: Array) -> "FactoredBlocks":
        """WKWᵀ."""
        by_site = _left(whiteners, self.factor.transpose(1, 2, 0))
        return FactoredBlocks(by_site.transpose(2, 0, 1)).compressed()

    def cholesky(self, sites: Sites) -> Array:
        """By QR."""
        return cholesky_by_qr(self._columns(sites))

    def rounding_growth(self, traces: Array | float, rows: int) -> Array | float:
        """It follows the square root of the trace."""
        return np.sqrt(traces * rows)

    def spectrum(self) -> tuple[Array, Array]:
        """From the factor's singular values."""
        _, singular, transposed = np.linalg.svd(self.compressed()._columns(range(self.sites)))
        return np.pad(singular**2, (0, len(transposed) - len(singular))), transposed.T

    def summed_over_times(self) -> "FactoredBlocks":
        """Each time's columns, one above the other."""
        return FactoredBlocks(self.factor.mT.reshape(-1, self.sites, 1))


def stacked(matrices: Sequence[BlockMatrix]) -> FactoredBlocks:
    """The sum of matrices that are held whole, as their factors one above the other."""
    factors = [
        each.dense().factored().factor if each.factor is None else each.factor for each in matrices
    ]
    return FactoredBlocks(np.concatenate(factors))


def summed(matrices: Sequence[BlockMatrix], signs: Sequence[int] | None = None) -> BlockMatrix:
    """The sum of some matrices, or of their negatives where `signs` says so."""
    pairs = list(zip(matrices, signs or [1] * len(matrices), strict=True))

    def total(part: Callable[[BlockMatrix], Array]) -> Array:
        return reduce(np.add, (part(each) if sign > 0 else -part(each) for each, sign in pairs))

    if not any(each.lazy for each in matrices):
        return DenseBlocks(total(lambda each: each.dense().array))
    return LazyBlocks(
        (matrices[0].sites, matrices[0].times),
        lambda: total(lambda each: each.diagonal()),
        lambda site: total(lambda each: each.column(site)),
        lambda sites: total(lambda each: each.submatrix(sites)),
        lambda vectors: total(lambda each: each.applied(vectors)),
    )
