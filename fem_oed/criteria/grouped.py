"""A matrix over sites and times, seen with a block for each group of readings.

Blocks have one size, so a smaller group is filled up with readings of nothing. Their rows are
zero, which changes no criterion.
"""

from functools import cached_property

import numpy as np

from fem_oed.criteria.blocks import BlockMatrix, DenseBlocks, FactoredBlocks
from fem_oed.operators.readings import ReadingGroups, Sites
from fem_oed.runtime.arrays import Array, Indices

_MOST_FILLED = 1.5  # rows of a copy for each row of the matrix, beyond which none is made


def _entries(matrix: Array, rows: Indices, columns: Indices) -> Array:
    """Some rows and columns of a matrix, with zeros where a number is negative."""
    return matrix[np.ix_(rows, columns)] * np.outer(rows >= 0, columns >= 0)


class _GroupedBlocks(BlockMatrix):
    """It gathers each block when that is asked for."""

    def __init__(self, matrix: BlockMatrix, groups: ReadingGroups) -> None:
        self._matrix, self._readings, self.lazy = matrix, groups.readings, matrix.lazy
        self.sites, self.times = groups.readings.shape

    def _among_own_sites(self, readings: Indices) -> tuple[Indices, Indices]:
        """The sites of some readings, and the readings' rows in a matrix of those sites alone."""
        sites, times = np.divmod(readings, self._matrix.times)
        own = np.unique(sites[readings >= 0])
        return own, np.where(
            readings >= 0, own.searchsorted(sites) * self._matrix.times + times, -1
        )

    @cached_property
    def _diagonal(self) -> Array:
        blocks = np.zeros((self.sites, self.times, self.times))
        for group, readings in enumerate(self._readings):
            sites, rows = self._among_own_sites(readings)
            if len(sites) == 1:
                blocks[group] = _entries(self._matrix.diagonal()[sites[0]], rows, rows)
            else:
                blocks[group] = self.submatrix([group])
        return blocks

    def diagonal(self) -> Array:
        return self._diagonal

    def column(self, site: int) -> Array:
        sites, columns = self._among_own_sites(self._readings[site])
        if not len(sites):
            return np.zeros((self.sites, self.times, self.times))
        size = self._matrix.sites * self._matrix.times
        wide = np.hstack([self._matrix.column(each).reshape(size, -1) for each in sites.tolist()])
        return _entries(wide, self._readings.ravel(), columns).reshape(self.sites, self.times, -1)

    def submatrix(self, sites: Sites) -> Array:
        readings = self._readings[np.asarray(sites, dtype=int)].ravel()
        if isinstance(self._matrix, DenseBlocks):
            size = self._matrix.sites * self._matrix.times
            return _entries(self._matrix.array.reshape(size, size), readings, readings)
        own, rows = self._among_own_sites(readings)
        if not len(own):
            return np.zeros((len(rows), len(rows)))
        return _entries(self._matrix.submatrix(own), rows, rows)

    def summed_over_times(self) -> BlockMatrix:
        whole = self._matrix.submatrix(range(self._matrix.sites))
        total = sum(_entries(whole, readings, readings) for readings in self._readings.T)
        return DenseBlocks(np.asarray(total)[:, None, :, None])


def grouped(matrix: BlockMatrix, groups: ReadingGroups) -> BlockMatrix:
    """The matrix with a block for each group, held as it was."""
    readings = groups.readings
    if matrix.factor is not None:
        flat = matrix.factor.reshape(len(matrix.factor), -1)
        return FactoredBlocks(flat[:, readings] * (readings >= 0))
    gathered = _GroupedBlocks(matrix, groups)
    is_copied = not matrix.lazy and readings.size <= _MOST_FILLED * matrix.sites * matrix.times
    return gathered.dense() if is_copied else gathered
