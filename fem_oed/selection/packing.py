"""Finding a given number of sites that keep their distance, within a budget."""

import math

import numpy as np

from fem_oed.criteria.blocks import Sites
from fem_oed.runtime.arrays import Array, Mask

_INFEASIBLE = 2  # a status of scipy.optimize.milp


def cheapest_first(
    allowed: Mask, costs: Array, close: Mask | None, slots: int, money: float, first: Sites = ()
) -> list[int] | None:
    """Take the sites `first` and then the cheapest, where they fit; None if that falls short."""
    prices = np.where(allowed, costs if money < math.inf else 0.0, math.inf)
    if close is None:
        cheapest = np.argsort(prices, kind="stable")[:slots]
        enough = allowed.sum() >= slots and prices[cheapest].sum() <= money
        return cheapest.tolist() if enough else None
    prices[[site for site in first if allowed[site]]] = -1
    taken: list[int] = []
    while len(taken) < slots:
        site = int(prices.argmin())
        if prices[site] == math.inf:
            return None
        taken.append(site)
        prices[close[site]] = prices[site] = math.inf
    return taken if costs[taken].sum() <= money else None


def solve_packing(
    allowed: Mask, costs: Array, close: Mask, slots: int, money: float, nodes: int
) -> tuple[list[int] | None, bool]:
    """Decide the question by an integer program, limited in nodes so that all ranks agree.

    Returns:
        The sites or None, and whether the question was settled.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import csr_array

    sites = np.flatnonzero(allowed)
    if len(sites) < slots or np.sort(costs[sites])[:slots].sum() > money:
        return None, True
    rules = [LinearConstraint(np.ones(len(sites)), slots, slots)]
    if 0 < money < math.inf:
        # The solver's tolerance is absolute, so the row is scaled until that is negligible.
        rules.append(LinearConstraint(costs[sites] * (1e4 / money), ub=1e4))
    if groups := _cliques(close[np.ix_(sites, sites)]):
        starts = np.cumsum([0, *map(len, groups)])
        entries = np.ones(starts[-1]), np.concatenate(groups), starts
        rules.append(LinearConstraint(csr_array(entries, (len(groups), len(sites))), ub=1))
    result = milp(
        np.zeros(len(sites)),
        integrality=1,
        bounds=Bounds(0, 1),
        constraints=rules,
        options={"node_limit": nodes},
    )
    if result.x is None:
        return None, result.status == _INFEASIBLE
    taken = sites[result.x > 0.5]
    return (taken.tolist(), True) if costs[taken].sum() <= money else (None, False)


def _cliques(close: Mask) -> list[list[int]]:
    """Groups of mutually close sites that cover every close pair; far tighter than the pairs."""
    uncovered, groups = close.copy(), []
    for site in range(len(close)):
        while uncovered[site].any():
            group, common = [site], close[site].copy()
            while common.any():
                fresh = common & uncovered[site]
                group.append(int((fresh if fresh.any() else common).argmax()))
                common &= close[group[-1]]
            uncovered[np.ix_(group, group)] = False
            groups.append(group)
    return groups
