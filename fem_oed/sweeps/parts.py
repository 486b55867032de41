"""K = Σ K_j, the covariance of the readings without noise, with a part for each uncertainty."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from fem_oed.criteria.matrices.blocks import BlockMatrix, FactoredBlocks, stacked, summed
from fem_oed.operators.prior import Prior
from fem_oed.operators.sensing.readings import Readout, Sites
from fem_oed.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class ReadingCovariance(ABC):
    """K for a readout. Leaving a part out costs no sweep.

    Attributes:
        prior: The model and its uncertainties.
        readout: What is read.
        route: How K was computed, in words.
        caveat: Why scores from it are not exact, or None if they are.
    """

    prior: Prior
    readout: Readout
    route: str
    caveat: str | None

    @abstractmethod
    def total(self, without: Collection[str] = ()) -> BlockMatrix:
        """The sum of all parts but some."""

    @abstractmethod
    def among(self, sites: Sites) -> "HeldCovariance":
        """K for some of the functionals."""

    @abstractmethod
    def loadings(self, name: str) -> Array:
        """For a few numbers, the readings' response to their innovations, shape (any, sites, T)."""


@dataclass(frozen=True, eq=False)
class HeldCovariance(ReadingCovariance):
    """K held whole on every rank.

    Attributes:
        parts: By the uncertainties' names.
        factored: Whether rounding in K's entries would spoil scores. Then every part is a factor.
    """

    parts: dict[str, BlockMatrix]
    factored: bool = False

    def _kept(self, without: Collection[str]) -> dict[str, BlockMatrix]:
        kept = {name: part for name, part in self.parts.items() if name not in without}
        shape = 1, self.readout.count, len(self.readout.times)
        return kept or {"": FactoredBlocks(np.zeros(shape))}

    def total(self, without: Collection[str] = ()) -> BlockMatrix:
        """The sum; if `factored`, the parts' factors one above the other."""
        kept = list(self._kept(without).values())
        if self.factored:
            return stacked(kept)
        factors = [part for part in kept if part.factor is not None]
        matrices = [part for part in kept if part.factor is None]
        return summed([*matrices, stacked(factors)] if factors else matrices)

    def among(self, sites: Sites) -> "HeldCovariance":
        """K for some of the functionals."""
        parts = {name: part.restricted(sites) for name, part in self.parts.items()}
        return replace(self, readout=self.readout.among(sites), parts=parts)

    def loadings(self, name: str) -> Array:
        """The part's factor."""
        factor = self.parts[name].factor
        assert factor is not None
        return factor

    def in_total_factor(self, name: str, rows: Array, without: Collection[str]) -> Array:
        """Columns given on the rows of one part's factor, on the rows of the total's."""
        sizes = {each: len(self.loadings(each)) for each in self._kept(without)}
        blocks = (
            rows if each == name else np.zeros((size, rows.shape[1]))
            for each, size in sizes.items()
        )
        return np.vstack(list(blocks))
