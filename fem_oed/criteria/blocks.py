"""Symmetric matrices over readings, such as G, seen one site's block at a time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from fem_oed.runtime.arrays import Array, Indices

Sites = Sequence[int] | Indices


class BlockMatrix(ABC):
    """A positive semidefinite matrix with a row for each site and reading time.

    It may be too large to hold; then each call costs PDE solves and is collective.

    Attributes:
        sites: The number of candidates, n_s.
        times: The number of reading times, T.
    """

    sites: int
    times: int

    @abstractmethod
    def diagonal(self) -> Array:
        """Each site's own block, shape (n_s, T, T). Callers must not write to it."""

    @abstractmethod
    def column(self, site: int) -> Array:
        """Entry [i, a, b] couples site i at time a to `site` at time b; shape (n_s, T, T)."""

    @abstractmethod
    def submatrix(self, sites: Sites) -> Array:
        """Rows and columns of k sites, site-major, shape (kT, kT)."""


class DenseBlocks(BlockMatrix):
    """A block matrix held whole on every rank.

    Attributes:
        array: The matrix, site-major, shape (n_s, T, n_s, T).
        root: None, or R with RᵀR equal to the matrix, shape (rows, n_s, T). It is there when
            rounding in `array` would spoil scores, which must then come from R alone.
    """

    def __init__(self, array: Array, root: Array | None = None) -> None:
        self.array = array
        self.root = root
        self.sites, self.times = array.shape[:2]

    @classmethod
    def from_time_major(cls, matrix: Array, sites: int) -> "DenseBlocks":
        """Wrap a square matrix whose row for time a and site i is a·n_s + i."""
        times = len(matrix) // sites
        blocks = matrix.reshape(times, sites, times, sites).transpose(1, 0, 3, 2)
        return cls(np.ascontiguousarray(blocks))

    @classmethod
    def from_root(cls, root: Array, sites: int) -> "DenseBlocks":
        """Wrap RᵀR, given R with time-major columns."""
        by_site = np.ascontiguousarray(root.reshape(len(root), -1, sites).transpose(0, 2, 1))
        return cls(np.tensordot(by_site, by_site, (0, 0)), by_site)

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
        rows = (np.asarray(sites, dtype=int)[:, None] * self.times + np.arange(self.times)).ravel()
        return self.array.reshape(self.sites * self.times, -1)[np.ix_(rows, rows)]
