"""A search that lowers the bound level by level, for criteria whose cheap cuts are close.

Where many sites are about equally good and tell much the same, a relaxation is both slow and weak,
while a few chosen sites lower the gains of all the others. So each pass here uses the gains alone,
and shows, depth first, that no design exceeds a level. The last level is the best value itself.
"""

import math
from collections.abc import Iterator

import numpy as np

from fem_oed.criteria.criterion import State
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.incumbent import Incumbent
from fem_oed.selection.ties import TIE

_NODES_A_VISIT = 3  # so that a turn lasts about as long as one of branch and bound
_FIRST_STEP = 1 / 8  # of the gap
_GROWTH = 1.5, 4  # of the nodes from pass to pass, which the step is adapted to keep
_MOST_SLOTS = 50  # beyond which a few chosen sites change the bound too little


def suits_levels(base: State, constraints: Constraints) -> bool:
    """Whether this search can be of use beside branch and bound."""
    criterion = base.criterion
    slots = constraints.slots(base.chosen)
    return criterion.has_close_cuts and not criterion.lazy and 1 < (slots or 0) <= _MOST_SLOTS


class LevelSearch:
    """A search that can be run in turns. It needs a count.

    Attributes:
        bound: The lowest level that it has shown.
    """

    def __init__(self, base: State, constraints: Constraints, incumbent: Incumbent) -> None:
        self.base, self.constraints, self.incumbent = base, constraints, incumbent
        self.bound = self._level = math.inf
        self._nodes = self._passes()

    def run(self, work: float) -> bool:
        """Do about as much as so many visits, and say whether the search is over."""
        for count, _ in enumerate(self._nodes):
            if count >= work * _NODES_A_VISIT or self.incumbent.expired():
                return False
        return True

    @property
    def _ties(self) -> float:
        """The level above which a design is at least as good as the best so far."""
        return self.incumbent.value - TIE * abs(self.incumbent.value)

    def _passes(self) -> Iterator[None]:
        incumbent, before = self.incumbent, 0
        step = _FIRST_STEP * (incumbent.bound - incumbent.value)
        while self._level > self._ties:
            self._level = incumbent.bound - step if 0 < step < math.inf else -math.inf
            count = 0
            for _ in self._descend(self.base):
                count += 1
                yield
            self.bound = max(self._level, incumbent.value)
            incumbent.limit(self.bound)
            if count < _GROWTH[0] * before:
                step *= 2
            elif count > _GROWTH[1] * before > 0:
                step /= 2
            before = count

    def _descend(self, state: State) -> Iterator[None]:
        """Offer each design above the level that extends a state. It yields at every node."""
        yield
        slots = self.constraints.slots(state.chosen) or 0
        places = np.flatnonzero(self.constraints.open_sites(state.chosen)[state.candidates])
        if len(places) < slots:
            return
        # For a submodular criterion, the cut is its value and its gains.
        start, gains = state.value, state.gains[places]
        if slots > 1:
            start, gains = state.cuts(places, slots)[0]
        order = np.argsort(-gains, kind="stable")
        places, gains = places[order], gains[order]
        sums = np.concatenate([[0], np.cumsum(gains)])
        # The designs whose site of the largest gain is at a rank: no more than it and the next.
        for rank, bound in enumerate(start + sums[slots:] - sums[:-slots]):
            level = max(self._level, self._ties)
            if bound < level:
                return
            if slots == 1:
                design = [*state.chosen, int(state.candidates[places[rank]])]
                if self.constraints.allows(design):
                    self.incumbent.offer(design, bound)
                continue
            useful = bound - gains[rank + slots - 1] + gains[rank + 1 :] >= level
            rest = np.sort(places[rank + 1 :][useful])
            yield from self._descend(state.extended(int(places[rank]), rest))
