"""Finding a given number of sites that keep their distance, within a budget and limits."""

import math

import numpy as np

from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.selection.quotas import Quotas

_INFEASIBLE = 2  # a status of scipy.optimize.milp


def cheapest_first(
    allowed: Mask,
    costs: Array,
    close: Mask | None,
    quotas: Quotas | None,
    slots: int,
    money: float,
    first: Sites = (),
) -> list[int] | None:
    """Take the sites `first` and then the cheapest, where they fit; None if that falls short."""
    prices = np.where(allowed, costs if money < math.inf else 0.0, math.inf)
    if close is None and quotas is None:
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
        prices[site] = math.inf
        if close is not None:
            prices[close[site]] = math.inf
        if quotas is not None:
            quotas = quotas.after([site])
            prices[quotas.blocked()] = math.inf
    return taken if costs[taken].sum() <= money else None


def solve_packing(
    allowed: Mask,
    costs: Array,
    close: Mask | None,
    quotas: Quotas | None,
    slots: int,
    money: float,
    nodes: int,
) -> tuple[list[int] | None, bool]:
    """Try the least crowded sites first, then an integer program of up to `nodes` nodes.

    The limit is on nodes, not time, so that all ranks agree.

    Returns:
        The sites or None, and whether the question was settled.
    """
    sites = np.flatnonzero(allowed)
    if len(sites) < slots or np.sort(costs[sites])[:slots].sum() > money:
        return None, True
    least = 0.0 if quotas is None else -quotas.among(sites).largest_sum(-costs[sites], slots)
    if least == math.inf or least > money:
        return None, True
    found = None if close is None else _least_crowded(allowed, close, quotas, slots)
    if found is not None and costs[found].sum() <= money:
        return found, True
    if not nodes:
        return None, False

    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import csr_array

    rules = [LinearConstraint(np.ones(len(sites)), slots, slots)]
    if 0 < money < math.inf:
        # The solver's tolerance is absolute, so the row is scaled until that is negligible.
        rules.append(LinearConstraint(costs[sites] * (1e4 / money), ub=1e4))
    if quotas is not None:
        rules.append(
            LinearConstraint(csr_array(quotas.members[:, sites], dtype=float), ub=quotas.room)
        )
    if close is not None and (groups := _cliques(close[np.ix_(sites, sites)])):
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


def _least_crowded(
    allowed: Mask, close: Mask, quotas: Quotas | None, slots: int
) -> list[int] | None:
    """Again and again, take the site that rules out the fewest others."""
    left = allowed.copy()
    crowding = close[allowed].sum(axis=0)
    taken: list[int] = []
    while len(taken) < slots and left.any():
        taken.append(int(np.where(left, crowding, len(left)).argmin()))
        gone = left & close[taken[-1]]
        gone[taken[-1]] = True
        if quotas is not None:
            gone |= left & quotas.after(taken).blocked()
        left &= ~gone
        crowding -= close[gone].sum(axis=0)
    return taken if len(taken) == slots else None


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
