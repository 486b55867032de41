"""Block elimination on I + G, one sensor at a time: conditioning on that sensor's readings."""

from abc import ABC, abstractmethod
from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_oed.criteria.matrices.blocks import BlockMatrix, DenseBlocks, FactoredBlocks
from fem_oed.criteria.matrices.panels import Panels, multiply
from fem_oed.criteria.matrices.triangular import (
    above_identity,
    cholesky,
    cholesky_by_qr,
    logdet,
    whitener,
)
from fem_oed.runtime.arrays import Array, Indices


class ColumnCache:
    """A matrix's block columns. Costly ones are kept, about as many as a design has sensors."""

    def __init__(self, matrix: BlockMatrix) -> None:
        self.matrix = matrix
        self._kept: OrderedDict[int, Array] = OrderedDict()
        self._room = 0

    def get(self, site: int, rows: Indices, size: int) -> Array:
        """The blocks of the sites `rows` in a column, for a design of `size` sensors."""
        if not self.matrix.lazy:
            return self.matrix.column(site)[rows]
        if site not in self._kept:
            self._kept[site] = self.matrix.column(site)
        self._kept.move_to_end(site)
        self._room = max(self._room, size + 2)
        if len(self._kept) > self._room:
            self._kept.popitem(last=False)
        return self._kept[site][rows]


class Pivot(NamedTuple):
    """The elimination of one site.

    Attributes:
        whitener: The inverse of the triangular factor of its block, shape (T, T).
        panel: The new block column of the factor, on the candidates that are kept.
        after: What is left.
    """

    whitener: Array
    panel: Array
    after: "Elimination"

    @property
    def gain(self) -> float:
        """The log-determinant of the site's block."""
        return -float(logdet(self.whitener))


@dataclass(eq=False)
class Elimination(ABC):
    """The Schur complement of I + G on m candidates, once k sites are eliminated. It never changes.

    Attributes:
        candidates: Their sites.
        panels: Their rows of the triangular factor so far, shape (m, T, kT).
    """

    candidates: Indices
    panels: Panels

    @property
    @abstractmethod
    def blocks(self) -> Array:
        """The diagonal blocks, shape (m, T, T)."""

    @property
    @abstractmethod
    def lower(self) -> Array:
        """Their lower triangular factors."""

    @abstractmethod
    def pivot(self, place: int, rest: Indices) -> Pivot:
        """Eliminate the candidate at `place`, and keep those at the places `rest`."""

    @abstractmethod
    def remainder(self, places: Indices) -> BlockMatrix:
        """The Schur complement less I on the candidates at some places: G given the readings."""


@dataclass(eq=False)
class _ByCholesky(Elimination):
    """It asks G for its diagonal and for one block column a site."""

    columns: ColumnCache
    complements: Array

    @property
    def blocks(self) -> Array:
        return self.complements

    @cached_property
    def lower(self) -> Array:  # type: ignore[override]
        return cholesky(self.complements)

    def pivot(self, place: int, rest: Indices) -> Pivot:
        candidates = self.candidates[rest]
        size = self.panels.sensors + 1
        inverse = whitener(self.complements[place])
        column = self.columns.get(int(self.candidates[place]), candidates, size)
        column -= self.panels.products(rest, self.panels.rows(place))
        panel = multiply(column, inverse.T)
        panels = self.panels.appended(rest, panel)
        complements = self.complements[rest] - panel @ panel.mT.copy()
        return Pivot(inverse, panel, _ByCholesky(candidates, panels, self.columns, complements))

    def remainder(self, places: Indices) -> BlockMatrix:
        times = self.complements.shape[1]
        panels = self.panels.rows(places)
        matrix = self.columns.matrix.submatrix(self.candidates[places]) - panels @ panels.T
        return DenseBlocks(matrix.reshape((len(places), times) * 2))


@dataclass(eq=False)
class _ByQR(Elimination):
    """Block Gram-Schmidt on [F; I], for a G that is accurate only as FᵀF."""

    factor: Array

    @property
    def blocks(self) -> Array:
        return self.lower @ self.lower.mT

    @cached_property
    def lower(self) -> Array:  # type: ignore[override]
        return cholesky_by_qr(self.factor.transpose(1, 0, 2))

    def pivot(self, place: int, rest: Indices) -> Pivot:
        rows, _, times = self.factor.shape
        basis, upper = np.linalg.qr(above_identity(self.factor[:, place]))
        others = self.factor[:, rest].reshape(rows, len(rest) * times)
        coefficients = basis[:rows].T @ others
        factor = basis @ -coefficients
        factor[:rows] += others
        panel = coefficients.T.reshape(len(rest), times, times)
        after = _ByQR(
            self.candidates[rest],
            self.panels.appended(rest, panel),
            factor.reshape(rows + times, len(rest), times),
        )
        return Pivot(np.linalg.inv(upper).T, panel, after)

    def remainder(self, places: Indices) -> BlockMatrix:
        return FactoredBlocks(self.factor[:, places])


def start_elimination(columns: ColumnCache) -> Elimination:
    """I + G with nothing eliminated yet."""
    gram = columns.matrix
    everyone = np.arange(gram.sites)
    no_panels = Panels.of(np.empty((gram.sites, gram.times, 0)))
    if gram.factor is not None:
        return _ByQR(everyone, no_panels, gram.factor)
    return _ByCholesky(everyone, no_panels, columns, gram.diagonal() + np.eye(gram.times))
