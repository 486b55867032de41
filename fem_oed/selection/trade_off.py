"""The best value that is found for each count or cost, up to a design's and beyond it."""

from collections.abc import Callable, Iterator

import numpy as np

from fem_oed.criteria.criterion import Criterion, State
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.runtime.errors import InputError
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.exchange import exchange
from fem_oed.selection.greedy import grow, installed
from fem_oed.selection.incumbent import Incumbent
from fem_oed.selection.ties import exceeds, first_best

_FURTHER = 25  # sensors beyond the design's, at the most

Found = tuple[tuple[int, ...], float]  # a design and its value


def _grown(start: State, unsized: Constraints, size: int, by_cost: bool) -> Iterator[Found]:
    """Greedy's designs on the way from a state to so many sensors."""
    try:
        for state in grow(start, unsized, (), per_cost=by_cost):
            if state.chosen:
                yield state.chosen, state.value
            if len(state.chosen) >= size:
                return
    except InputError:  # the designs have grown too large to follow all their losses
        return


def _frontier(found: list[Found], prices: Array) -> list[Found]:
    """Those designs that no other beats at no more cost, cheapest first."""
    kept: list[Found] = []
    for design, value in sorted(found, key=lambda each: (prices[list(each[0])].sum(), -each[1])):
        if not kept or exceeds(value, kept[-1][1]):
            kept.append((tuple(sorted(design)), value))
    return kept


def trade_off(
    criterion: Criterion,
    constraints: Constraints,
    design: list[int],
    by_cost: bool,
    expired: Callable[[], bool],
) -> list[Found]:
    """Good designs from the smallest to about twice the size of one, which is among the rivals.

    They meet the constraints but for count and budget. Greedy and the design itself give them, and
    exchange improves them while time lasts, those nearest to the design first.
    """
    unsized = constraints.resized(design, budget=float(constraints.costs.sum()))
    prices = constraints.costs if by_cost else np.ones(constraints.sites)
    base = installed(criterion, unsized)
    size = len(design) + min(len(design) + 3, _FURTHER)
    found = list(_grown(base, unsized, size, by_cost))
    if criterion.lazy:  # each further design would take PDE solves
        return _frontier([*found, (tuple(design), criterion.score(design))], prices)
    whole = base
    while left := sorted(set(design) - set(whole.chosen)):  # its best few are good designs too
        whole = whole.add(left[first_best(whole.merits[whole.candidates.searchsorted(left)])])
        found.append((whole.chosen, whole.value))
    if by_cost and len(whole.candidates):  # the next step of greedy may skip several prices
        allowed = unsized.open_sites(design)[whole.candidates]
        steps = zip(whole.candidates[allowed].tolist(), whole.gains[allowed], strict=True)
        found += [((*design, site), whole.value + gain) for site, gain in steps]
    found = _frontier([*found, *_grown(whole, unsized, size, by_cost)], prices)
    nearest_first = sorted(found, key=lambda each: abs(len(each[0]) - len(design)))
    with progress("Designs of other sizes", len(found)) as tick:
        for start, value in nearest_first:
            sizes = (None, float(prices[list(start)].sum())) if by_cost else (len(start), None)
            own = constraints.resized(start, *sizes)
            best = Incumbent(expired, start, value)
            if best.expired():
                break
            try:
                exchange(installed(criterion, own), own, best, start, value)
            except InputError:
                continue
            found.append((best.design, best.value))
            tick()
    return _frontier(found, prices)
