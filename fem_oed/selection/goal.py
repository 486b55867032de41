"""The cheapest design that scores enough.

Greedy finds one that does. Then the search asks again and again for one that costs less, until it
shows that there is none.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_oed.criteria.criterion import Criterion
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.selection.auto import auto
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.exchange import exchange
from fem_oed.selection.exhaustive import exhaustive
from fem_oed.selection.greedy import grow, installed
from fem_oed.selection.incumbent import Incumbent
from fem_oed.selection.select import may_prove
from fem_oed.selection.ties import TIE

_CHEAPER = 1e-8  # the share by which costs must differ to count as different
_FINEST_STEP = 0.1  # of the lowest price, between the budgets of trials
_DIGITS = 6  # after the point, up to which costs are taken for multiples of one unit


class Cheapest(NamedTuple):
    """What a search for the cheapest design found.

    Attributes:
        design: One that scores enough; empty if none was found.
        value: Its score; or without one, the most that was reached.
        proved: Whether no cheaper design scores enough; or without one, no design at all.
        time_limit_reached: Whether the clock ended the search.
    """

    design: list[int]
    value: float
    proved: bool
    time_limit_reached: bool = False


def _price_step(costs: Array) -> float:
    """An amount of which every design's cost is a multiple, or 0 if none is seen."""
    units = costs * 10**_DIGITS
    if units.max() > 2**52 or np.abs(units - units.round()).max() > 1e-12 * units.max():
        return 0.0
    return math.gcd(*map(int, units.round())) / 10**_DIGITS


def no_dearer(constraints: Constraints, design: list[int]) -> Constraints:
    """The constraints, with the cost of a design that meets them as the budget.

    Where more sensors are always allowed and all cost the same, the best design spends it all. A
    count says that, and has closer bounds.
    """
    free = constraints.costs[constraints.open_sites(constraints.fixed)]
    if not constraints.has_conflicts and len(free) and free.min() == free.max() > 0:
        return constraints.resized(design, count=len(design))
    return constraints.resized(design, budget=float(constraints.costs[design].sum()))


def _cheaper(constraints: Constraints, design: list[int]) -> Constraints | None:
    """The constraints on designs that cost less than one; None if there is no such design."""
    cost = float(constraints.costs[design].sum())
    fixed = list(constraints.fixed)
    least = constraints.example
    if constraints.costs[least].sum() >= cost * (1 - _CHEAPER):
        return None
    if no_dearer(constraints, design).count is not None:
        dropped = next(site for site in design if site not in fixed)
        return no_dearer(constraints, [site for site in design if site != dropped])
    step = _price_step(constraints.costs)
    return constraints.resized(least, budget=min(cost - step, cost * (1 - _CHEAPER)))


def _costing(constraints: Constraints, budget: float) -> Constraints:
    """The constraints with a budget that buys their example, as a count where that is the same."""
    bought = constraints.resized(constraints.example, budget=budget)
    fixed = constraints.fixed
    if no_dearer(constraints, constraints.example).count is None:
        return bought
    free = [site for site in bought.permitted() if site not in fixed]
    return no_dearer(constraints, [*fixed, *free][: bought.largest])


def cheapest_by_trials(
    constraints: Constraints, failures: int, trial: Callable[[Constraints], list[int]]
) -> list[int]:
    """The cheapest design that few trials find: the budget is doubled, and then bisected.

    Args:
        constraints: With no count, and a budget that buys everything.
        failures: The first trial has the money for more sensors than this.
        trial: From constraints to a design within them that will do, or to an empty one.

    Returns:
        An empty design if the last trial, which could buy everything, found none.
    """
    costs = np.sort(constraints.costs[constraints.permitted()])
    least, total = float(constraints.costs[constraints.example].sum()), float(costs.sum())
    lowest = min(costs[costs > 0], default=1.0)
    step = max(_price_step(costs), _FINEST_STEP * lowest)
    # `missed` is the largest budget that is known to buy no design that will do.
    missed = least - step
    budget = max(least, float(costs[: failures + 1].sum()))
    while not (best := trial(_costing(constraints, budget))):
        if budget >= total:
            return []
        missed = budget
        budget = min(max(2 * budget, lowest), total)
    while (steps := round((constraints.costs[best].sum() - missed) / step)) > 1:
        budget = max(missed + steps // 2 * step, least)
        found = trial(_costing(constraints, budget))
        best, missed = (found, missed) if found else (best, budget)
    return best


class _Search:
    """Looks for any design that scores `needed`, under one size of design after another."""

    def __init__(
        self,
        criterion: Criterion,
        needed: float,
        method: str,
        seed: int,
        expired: Callable[[], bool],
    ) -> None:
        self.criterion, self.needed, self.method, self.seed = criterion, needed, method, seed
        self.timer = Incumbent(expired)

    def grown(self, constraints: Constraints) -> Incumbent:
        """Greedy's design, which stops growing once it scores enough."""
        base = installed(self.criterion, constraints)
        found = Incumbent(self.timer.expired)
        fallback = constraints.example if constraints.count else ()
        with progress("Adding sensors", constraints.largest) as tick:
            for state in grow(base, constraints, fallback, per_cost=constraints.count is None):
                if state.chosen and state.value >= self.needed:
                    break
                tick()
        found.offer(state.chosen, state.value)
        return found

    def any_within(self, constraints: Constraints) -> Cheapest:
        """A design that scores enough, or whether it is proved that there is none."""
        found = self.grown(constraints)
        base = installed(self.criterion, constraints)
        if found.value < self.needed and len(found.design) == len(constraints.permitted()):
            return Cheapest([], found.value, True)
        if found.value < self.needed and self.method != "greedy":
            found.clock = lambda: found.value >= self.needed or self.timer.expired()
            exchange(base, constraints, found, found.design, found.value)
        if found.value >= self.needed:
            return Cheapest(list(found.design), found.value, False)
        if self.method in ("greedy", "exchange") or self.timer.expired():
            return Cheapest([], found.value, False)
        # With no design but the value to beat, the search drops all that fall short.
        rival = Incumbent(self.timer.expired, value=self.needed / (1 + TIE))
        rival.clock = lambda: bool(rival.design) or self.timer.expired()
        if self.method == "exhaustive":
            exhaustive(base, constraints, rival)
        else:
            auto(base, constraints, rival, self.seed)
        if rival.design:
            return Cheapest(list(rival.design), rival.value, False)
        proved = rival.closed and may_prove(self.criterion, constraints.largest, self.needed)
        return Cheapest([], found.value, proved)


def cheapest(
    criterion: Criterion,
    constraints: Constraints,
    needed: float,
    method: str = "auto",
    *,
    seed: int = 0,
    expired: Callable[[], bool],
) -> Cheapest:
    """The cheapest design with a score of `needed`, for a monotone criterion.

    Args:
        criterion: The score.
        constraints: With no count, and a budget that buys everything.
        needed: The least score that will do.
        method: "greedy", "exchange", or one that may prove: "auto", "exact" or "exhaustive".
        seed: For restarts.
        expired: Whether time is up. It is first called once greedy has a design.
    """
    search = _Search(criterion, needed, method, seed, expired)
    best = search.any_within(constraints)
    while best.design:
        cheaper = _cheaper(constraints, best.design)
        if cheaper is None:
            return best._replace(proved=True)
        found = search.any_within(cheaper)
        if not found.design:
            best = best._replace(proved=found.proved)
            break
        best = found
    return best._replace(time_limit_reached=search.timer.stopped and not best.proved)
