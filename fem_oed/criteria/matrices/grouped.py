"""A matrix over sites and times, seen with a block for each group of readings.

Blocks have one size, so a smaller group is filled up with readings of nothing. Their rows are
zero, which changes no criterion.
"""

from functools import cached_property

import numpy as np

from fem_oed.criteria.matrices.blocks import BlockMatrix, DenseBlocks, FactoredBlocks
from fem_oed.linalg.layout import chunks
from fem_oed.operators.sensing.readings import ReadingGroups, Sites
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.console import progress

_MOST_FILLED = 1.5  # rows of a copy for each row of the matrix, beyond which none is made
# Of a matrix that is not held, so many rows are found outright, if sites have few readings each.
_MOST_ROWS, _FEW_READINGS = 4000, 3
_VECTORS = 64  # in one product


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
        rows = own.searchsorted(sites) * self._matrix.times + times
        return own, np.where(readings >= 0, rows, -1)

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

    def _columns(self, readings: Indices) -> Array:
        """Those of some readings, with a row for each reading of each group."""
        matrix, real = self._matrix, readings >= 0
        if not real.any():
            return np.zeros((self._readings.size, len(readings)))
        units = np.zeros((matrix.sites * matrix.times, real.sum()))
        units[readings[real], np.arange(real.sum())] = 1
        wide = matrix.applied(units.reshape(matrix.sites, matrix.times, -1)).reshape(units.shape)
        return _entries(wide, self._readings.ravel(), np.where(real, np.cumsum(real) - 1, -1))

    def column(self, site: int) -> Array:
        return self._columns(self._readings[site]).reshape(self.sites, self.times, self.times)

    def by_products(self) -> DenseBlocks:
        """The whole matrix, from a product for each reading."""
        readings, columns = self._readings.ravel(), []
        with progress("Readings of the candidates", len(readings)) as tick:
            for part in chunks(len(readings), _VECTORS):
                columns.append(self._columns(readings[part]))
                tick(part.stop - part.start)
        whole = np.hstack(columns)
        return DenseBlocks(((whole + whole.T) / 2).reshape((self.sites, self.times) * 2))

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
    """The matrix with a block for each group. Collective, if it is lazy."""
    readings = groups.readings
    if matrix.factor is not None:
        flat = matrix.factor.reshape(len(matrix.factor), -1)
        return FactoredBlocks(flat[:, readings] * (readings >= 0))
    gathered = _GroupedBlocks(matrix, groups)
    if matrix.lazy:
        are_few = np.sum(readings >= 0) <= _FEW_READINGS * matrix.sites
        return gathered.by_products() if are_few and readings.size <= _MOST_ROWS else gathered
    is_copied = readings.size <= _MOST_FILLED * matrix.sites * matrix.times
    return gathered.dense() if is_copied else gathered
