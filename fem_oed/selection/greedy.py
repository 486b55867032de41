"""Greedy selection: add the sensor that gains most, as long as the design can be completed."""

from collections.abc import Iterator

import numpy as np

from fem_oed.criteria.criterion import Criterion, State
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.console import progress
from fem_oed.selection.bounds import ceiling_bound
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.incumbent import Incumbent
from fem_oed.selection.ties import exceeds, first_best

_NODES = 100  # of an integer program that looks ahead
_PROGRAMS = 25  # of them in a step; after that, only quick look-aheads


def installed(criterion: Criterion, constraints: Constraints) -> State:
    """The fixed sensors, with every site that may join them as a candidate."""
    wanted = constraints.open_sites(constraints.fixed)
    wanted[list(constraints.fixed)] = True
    state = criterion.start()
    for site in constraints.fixed:
        state = state.add(site, wanted[state.candidates])
    return state


def grow(
    state: State, constraints: Constraints, fallback: Sites, per_cost: bool
) -> Iterator[State]:
    """Yield the state, and each one after it on the way to a complete design.

    Args:
        state: A partial design.
        constraints: The request.
        fallback: A feasible design that contains it. One is kept in hand, so no step is a dead end.
        per_cost: Rank the sites by gain over cost, not by gain.
    """
    yield state
    while constraints.slots(state.chosen) != 0:
        allowed = constraints.open_sites(state.chosen)[state.candidates]
        if not allowed.any():
            return
        gains = state.gains if constraints.slots(state.chosen) == 1 else state.merits
        merit = state.value + gains
        if constraints.count is None and state.chosen and not state.criterion.monotone:
            allowed &= np.array([exceeds(total, state.value) for total in merit])
        if per_cost:
            costs = constraints.costs[state.candidates]
            merit = gains / np.maximum(costs, 1e-12 * (costs.max() or 1))
        merit = np.where(allowed, merit, -np.inf)
        for attempt in range(allowed.sum()):
            place = first_best(merit)
            site = int(state.candidates[place])
            nodes = _NODES if attempt < _PROGRAMS else 0
            ahead = [*state.chosen, site]
            found = fallback if site in fallback else constraints.completion(ahead, fallback, nodes)
            if found is not None:
                break
            merit[place] = -np.inf
        else:
            return
        state, fallback = state.add(site), found
        yield state


def greedy(base: State, constraints: Constraints, incumbent: Incumbent) -> None:
    """Grow a design from the fixed sensors and record it, with the bounds that come free."""
    states = grow(base, constraints, constraints.example, per_cost=constraints.count is None)
    with progress("Adding sensors", constraints.largest - len(base.chosen) + 1) as tick:
        for state in states:
            if state.criterion.monotone:
                incumbent.limit(ceiling_bound(state, constraints))
            tick()
    incumbent.offer(state.chosen, state.value)
    allowed = constraints.open_sites(base.chosen)[base.candidates]
    if constraints.count is None and allowed.any():
        # Gain over cost can pass over one dear sensor that beats all the cheap ones together.
        totals = np.where(allowed, base.value + base.gains, -np.inf)
        place = first_best(totals)
        if exceeds(totals[place], state.value):
            incumbent.offer([*base.chosen, base.candidates[place]], totals[place])
