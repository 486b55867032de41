"""The D-optimal criterion Φ(S) = logdet(I + G[S, S]), twice the expected information gain."""

from functools import cached_property

import numpy as np

from fem_oed.criteria.criterion import Criterion, State
from fem_oed.criteria.matrices.blocks import BlockMatrix
from fem_oed.criteria.matrices.elimination import ColumnCache, Elimination, start_elimination
from fem_oed.criteria.matrices.triangular import EPS, by_site, inverted, logdet
from fem_oed.criteria.relaxations import MOST_ROWS, Relaxation, information_relaxation
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.arrays import Array, Indices


class Information(Criterion):
    """Φ, which is monotone and submodular."""

    monotone = submodular = True

    def __init__(self, gram: BlockMatrix) -> None:
        self.gram = self.subset_matrix = gram
        self.sites, self.lazy = gram.sites, gram.lazy
        self._columns = ColumnCache(gram)

    def score(self, indices: Sites) -> float:
        """Φ of a design."""
        return float(logdet(self.gram.cholesky(indices))) if len(indices) else 0.0

    def start(self) -> "InformationState":
        """The empty design."""
        return InformationState(self, (), 0.0, start_elimination(self._columns))

    def restricted(self, indices: Sites) -> "Information":
        """Φ on some sites."""
        return Information(self.gram.restricted(indices))

    def losses(self, indices: Sites) -> Array:
        """From one factorisation: a block of (I + G)⁻¹ is that site's precision given the rest."""
        columns = by_site(inverted(self.gram.cholesky(indices)), len(indices))
        return -logdet(np.linalg.qr(columns, mode="r"))

    def rounding(self, size: int, value: float) -> float:
        """The error of Φ follows the trace of G."""
        rows = size * self.gram.times
        growth = float(self.gram.rounding_growth(self.gram.largest_trace(size), rows))
        return EPS * (growth + 4 * rows) if growth else 0.0


class InformationState(State):
    """I + G with the chosen sites eliminated."""

    def __init__(
        self, criterion: Criterion, chosen: tuple[int, ...], value: float, elimination: Elimination
    ) -> None:
        super().__init__(criterion, chosen, value, elimination.candidates)
        self.elimination = elimination

    @cached_property
    def gains(self) -> Array:
        """The log-determinant of each block."""
        return logdet(self.elimination.lower)

    @property
    def ceilings(self) -> Array:
        """The gains themselves, by submodularity."""
        return self.gains

    def relaxation(self, places: Indices) -> Relaxation | None:
        """The linx or the factorization bound."""
        gram = self.criterion.subset_matrix
        assert gram is not None
        size = len(places) * gram.times
        rank = size if gram.factor is None else len(gram.factor) + len(self.chosen) * gram.times
        if gram.lazy or min(size, rank) > MOST_ROWS:
            return None
        return information_relaxation(self.elimination.remainder(places))

    def extended(self, place: int, rest: Indices) -> "InformationState":
        """One more step of the elimination."""
        pivot = self.elimination.pivot(place, rest)
        chosen = (*self.chosen, int(self.candidates[place]))
        return InformationState(self.criterion, chosen, self.value + pivot.gain, pivot.after)
