"""What selection asks of a criterion: scores, gains as a design grows, and bounds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from fem_oed.criteria.matrices.blocks import BlockMatrix
from fem_oed.criteria.relaxations import Cut, Relaxation
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.runtime.errors import ComputationError

_CEILING_ROWS = 3000  # of G, up to which scoring every site takes about a second


class State:
    """A partial design and the sites that may still join it. It never changes.

    This base class scores every extension afresh; subclasses update a factorisation. A *site* is
    an index among all the criterion's candidates, and a *place* is an index into `candidates`.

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
    def merits(self) -> Array:
        """What to rank the candidates by, when more than one may still be added."""
        return self.gains

    @property
    def intact(self) -> "State":
        """The same design if no sensor is lost."""
        return self

    @property
    def ceilings(self) -> Array:
        """Any set of candidates adds at most the sum of these; for monotone criteria only."""
        raise NotImplementedError

    def relaxation(self, places: Indices) -> Relaxation | None:
        """Cuts on what the candidates at some places can add; None if none is cheap and safe."""
        return None

    def cuts(self, places: Indices, slots: int | None) -> list[Cut]:
        """Cheap cuts on the design with `slots` more, or any number, of some candidates."""
        return [Cut(self.value, self.ceilings[places])]

    def relaxation_for(self, places: Indices, slots: int | None) -> Relaxation | None:
        """A relaxation that need only hold if so many of those candidates are added."""
        return self.relaxation(places)

    def add(self, site: int, keep: Mask | None = None) -> "State":
        """The design with one more of the candidates; `keep`, shape (m,), thins the others."""
        rest = self.candidates != site
        if keep is not None:
            rest &= keep
        return self.extended(int(self.candidates.searchsorted(site)), rest.nonzero()[0])

    def extended(self, place: int, rest: Indices) -> "State":
        """Add the candidate at `place` and keep those at the places `rest`."""
        chosen = (*self.chosen, int(self.candidates[place]))
        value = self.criterion.score(chosen)
        return type(self)(self.criterion, chosen, value, self.candidates[rest])


class Criterion(ABC):
    """A score for designs, to be maximised. The empty design scores 0.

    Attributes:
        sites: The number of candidates, n_s.
        monotone: Whether a further sensor never lowers the score and states have `ceilings`.
        submodular: Whether a sensor never adds more to a larger design. Then ceilings are close.
        lazy: Whether scoring costs PDE solves.
        user_code: Whether scoring calls a user's function, which every rank must join.
        subset_matrix: The G on which GKS and RAF-OED pivot, if the criterion is logdet(I + G).
        readings_each: The rows that a site adds to a score's matrix, if `ceiling` is of use.
        caveat: Why its scores are not exact, beyond `rounding`; None if they are.
    """

    sites: int
    monotone = False
    submodular = False
    lazy = False
    user_code = False
    subset_matrix: BlockMatrix | None = None
    readings_each: int | None = None
    caveat: str | None = None

    @property
    def has_close_cuts(self) -> bool:
        """Whether its cuts are close enough that a search over clusters adds nothing."""
        return self.submodular

    @abstractmethod
    def score(self, indices: Sites) -> float:
        """The value of a design."""

    def start(self) -> State:
        """The empty design, with every site a candidate."""
        return State(self, (), 0.0, np.arange(self.sites))

    @abstractmethod
    def restricted(self, indices: Sites) -> "Criterion":
        """The criterion on these sites alone, renumbered from 0. It is never lazy."""

    def losses(self, indices: Sites) -> Array:
        """What a design loses without each of its sensors, in their order; here by rescoring."""
        sites = np.asarray(indices, dtype=int)
        without = [self.score(np.delete(sites, place)) for place in range(len(sites))]
        return self.score(sites) - np.array(without)

    def rounding(self, size: int, value: float) -> float:
        """An estimate of the absolute error in a score near `value` of up to `size` sites."""
        return 0.0

    def ceiling(self, indices: Sites) -> float:
        """A bound on every design among these sites: their own score, if that is cheap."""
        if self.lazy or not self.readings_each or len(indices) * self.readings_each > _CEILING_ROWS:
            return math.inf
        try:
            value = self.score(indices)
        except (ComputationError, np.linalg.LinAlgError):  # rounding can break so large a factor
            return math.inf
        return value + self.rounding(len(indices), value)

    def covers(self, clusters: Sequence[tuple[Sites, int]]) -> Iterator[tuple[int, ...]]:
        """Sets of sites whose `ceiling` bounds each design with so many sensors in each cluster."""
        yield tuple(sorted(int(site) for sites, _ in clusters for site in sites))
