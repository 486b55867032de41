"""What selection asks of a criterion: scores, and gains as a design grows."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from fem_oed.criteria.blocks import Sites
from fem_oed.runtime.arrays import Array, Indices, Mask


class State:
    """A partial design and the sites that may still join it. It never changes.

    This base class scores every extension afresh; subclasses update a factorisation.

    Attributes:
        chosen: The sites so far, in the order they joined.
        value: Their score.
        candidates: The m sites that may join, ascending.
    """

    def __init__(
        self, criterion: "Criterion", chosen: tuple[int, ...], value: float, candidates: Indices
    ) -> None:
        self.criterion = criterion
        self.chosen = chosen
        self.value = value
        self.candidates = candidates

    @cached_property
    def gains(self) -> Array:
        """What each candidate alone would add to `value`, shape (m,)."""
        scores = [self.criterion.score([*self.chosen, site]) for site in self.candidates]
        return np.array(scores) - self.value

    @property
    def ceilings(self) -> Array:
        """Any set of candidates adds at most the sum of these; for monotone criteria only."""
        raise NotImplementedError

    def add(self, site: int, keep: Mask | None = None) -> "State":
        """The design with one more of the candidates; `keep`, shape (m,), thins the others."""
        rest = self.candidates != site
        if keep is not None:
            rest &= keep
        return self._add(int(self.candidates.searchsorted(site)), rest.nonzero()[0])

    def _add(self, place: int, rest: Indices) -> "State":
        """Add the candidate at `place` and keep those at the places `rest`."""
        chosen = (*self.chosen, int(self.candidates[place]))
        return State(self.criterion, chosen, self.criterion.score(chosen), self.candidates[rest])


class Criterion(ABC):
    """A score for designs, to be maximised. The empty design scores 0.

    Attributes:
        sites: The number of candidates, n_s.
        monotone: Whether a further sensor never lowers the score and states have `ceilings`.
        lazy: Whether scoring costs PDE solves.
    """

    sites: int
    monotone = False
    lazy = False

    @abstractmethod
    def score(self, indices: Sites) -> float:
        """The value of a design."""

    def start(self) -> State:
        """The empty design, with every site a candidate."""
        return State(self, (), 0.0, np.arange(self.sites))

    @abstractmethod
    def restricted(self, indices: Sites) -> "Criterion":
        """The criterion on these sites alone, renumbered from 0. It is never lazy."""

    def rounding(self, size: int, value: float) -> float:
        """An estimate of the absolute error in a score near `value` of up to `size` sites."""
        return 0.0
