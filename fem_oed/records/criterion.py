"""A criterion that runs a filter for every score."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fem_oed.criteria.criterion import Criterion, State
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.arrays import Array

Scorer = Callable[[tuple[int, ...]], tuple[float, float]]


class FilterCriterion(Criterion):
    """A monotone criterion known by its scores alone, which it remembers.

    Args:
        scorer: From some sites, in rising order, to their value and its rounding error.
        sites: The number of candidates.
        submodular: Whether a sensor adds less to a larger design.
    """

    monotone = True
    effort = 0.0  # about the operations for one score, once that is known

    def __init__(self, scorer: Scorer, sites: int, submodular: bool = False) -> None:
        self._scorer, self.sites, self.submodular = scorer, sites, submodular
        self._known: dict[tuple[int, ...], tuple[float, float]] = {(): (0.0, 0.0)}

    def _scored(self, indices: Sites) -> tuple[float, float]:
        design = tuple(sorted(map(int, indices)))
        if design not in self._known:
            self._known[design] = self._scorer(design)
        return self._known[design]

    def score(self, indices: Sites) -> float:
        """The value of a design."""
        return self._scored(indices)[0]

    def start(self) -> State:
        """The empty design."""
        return _FilterState(self, (), 0.0, np.arange(self.sites))

    def restricted(self, indices: Sites) -> "FilterCriterion":
        """The criterion on some sites."""
        return FilterCriterion(
            lambda places: self._scored([indices[place] for place in places]),
            len(indices),
            self.submodular,
        )

    def rounding(self, size: int, value: float) -> float:
        """The largest of any design of up to this size that has been scored."""
        return max(error for design, (_, error) in self._known.items() if len(design) <= size)


class _FilterState(State):
    criterion: FilterCriterion

    @cached_property
    def ceilings(self) -> Array:
        """The gains if they can only shrink; else, for each, all that is left to gain."""
        if self.criterion.submodular:
            return self.gains
        left = self.criterion.score(range(self.criterion.sites)) - self.value
        return np.full(len(self.candidates), max(left, 0.0))
