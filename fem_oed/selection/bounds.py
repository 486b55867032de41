"""Upper bounds that are linear in the design, and their maxima under the constraints."""

import math

import numpy as np

from fem_oed.criteria.criterion import State
from fem_oed.criteria.relaxations import Cut
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.selection.constraints import Constraints

_PRICES = np.concatenate([[0.0, 1.0], np.geomspace(0.03, 10, 30)])


def largest_sum(weights: Array, costs: Array, slots: int | None, money: float) -> float:
    """Bound the weight of `slots` items, or of any number, that `money` can buy.

    Returns:
        The bound, which is exact without a budget; -inf if there is no such set.
    """
    if slots is not None:
        if slots == 0 or slots > len(weights):
            return -math.inf if slots else 0.0
        if money == math.inf:
            return float(np.sort(weights)[-slots:].sum())
        if np.sort(costs)[:slots].sum() > money:
            return -math.inf
    # Any price on money gives a Lagrangian bound. That of the first item which a fractional
    # knapsack cannot take whole is the best without a count, and sets the scale with one.
    paid = costs > 0
    ratios = np.maximum(weights[paid], 0) / costs[paid]
    order = np.argsort(-ratios)
    fit = np.cumsum(costs[paid][order]).searchsorted(money, side="right")
    price = ratios[order[fit]] if fit < len(order) else 0.0
    if slots is None:
        return float(price * money + np.maximum(weights - price * costs, 0).sum())
    prices = price * _PRICES
    profits = np.sort(weights - prices[:, None] * costs)[:, -slots:]
    return float(np.min(prices * money + profits.sum(axis=1)))


def most_added(weights: Array, sites: Indices, chosen: Sites, constraints: Constraints) -> float:
    """Bound the weight of those among some sites that complete a partial design."""
    slots = constraints.slots(chosen)
    money = constraints.money(chosen)
    bound = largest_sum(weights, constraints.costs[sites], slots, money)
    if constraints.quotas is None:
        return bound
    return min(bound, constraints.quotas.after(chosen).among(sites).largest_sum(weights, slots))


def cut_bound(cut: Cut, constraints: Constraints) -> float:
    """The most that a cut allows any feasible design."""
    fixed = list(constraints.fixed)
    free = np.flatnonzero(constraints.open_sites(fixed))
    added = most_added(cut.weights[free], free, fixed, constraints)
    return cut.constant + float(cut.weights[fixed].sum()) + added


def ceiling_bound(state: State, constraints: Constraints) -> float:
    """Bound every design by its union with the state's, for a monotone criterion.

    Every site that may join the fixed ones must be chosen in the state, or a candidate.
    """
    weights = np.zeros(constraints.sites)
    weights[state.candidates] = state.ceilings
    weights[list(constraints.fixed)] = 0
    return cut_bound(Cut(state.value, weights), constraints)
