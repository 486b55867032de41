"""Local search: swap one sensor for another while that helps."""

from collections.abc import Iterator

import numpy as np

from fem_oed.criteria.criterion import State
from fem_oed.operators.sensing.readings import Sites
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.greedy import grow
from fem_oed.selection.incumbent import Incumbent
from fem_oed.selection.ties import exceeds, first_best


def exchange(
    base: State, constraints: Constraints, incumbent: Incumbent, design: Sites, value: float
) -> None:
    """Improve a feasible design of this value until no move helps, and record each step.

    Under a budget alone, a move may also add a sensor, drop one, or trade one for several.
    """
    while True:
        best = Incumbent(incumbent.clock)
        movable = [int(site) for site in design if site not in base.chosen]
        for state, left_out in _leave_one_out(base, movable, incumbent):
            _try_moves(state, left_out, constraints, incumbent, best)
        if not exceeds(best.value, value):
            return
        design, value = best.design, best.value
        incumbent.offer(design, value)


def _leave_one_out(
    state: State, sites: list[int], incumbent: Incumbent
) -> Iterator[tuple[State, int]]:
    """Yield the state with all of k sites but one, for each one, in k log k additions."""
    if len(sites) <= 1:
        if sites and not incumbent.expired():
            yield state, sites[0]
        return
    low, high = sites[: len(sites) // 2], sites[len(sites) // 2 :]
    for added, others in ((high, low), (low, high)):
        half = state
        for site in added:
            if incumbent.expired():
                return
            half = half.add(site)
        yield from _leave_one_out(half, others, incumbent)


def _try_moves(
    state: State, left_out: int, constraints: Constraints, incumbent: Incumbent, best: Incumbent
) -> None:
    """Offer `best` the designs that refill the place of the sensor left out."""
    allowed = constraints.open_sites(state.chosen)[state.candidates]
    totals = np.where(allowed, state.value + state.gains, -np.inf)
    place = first_best(totals)
    site = int(state.candidates[place])
    best.offer([*state.chosen, site], totals[place])
    if constraints.count is not None:
        return
    if state.chosen:
        best.offer(state.chosen, state.value)
    starts = [state.add(site)] if site == left_out else [state.add(site), state.add(left_out)]
    for start in (*starts, state):
        for grown in grow(start, constraints, (), per_cost=True):
            if grown.chosen:
                best.offer(grown.chosen, grown.value)
            if incumbent.expired():
                return
