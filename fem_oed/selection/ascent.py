"""Mirror ascent on the fractional weights of a relaxation, which drives its cuts down."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fem_oed.criteria.relaxations import Cut, Relaxation, sound_cut
from fem_oed.runtime.arrays import Array
from fem_oed.selection.quotas import Quotas

_EDGE = 9.0  # the largest logit: nearer to 0 or 1, the cuts lose digits
_ROUNDS, _OVERFILL = 30, 1e-2  # of pricing the groups of limits; and what is then let pass


def ascend(
    relaxation: Relaxation,
    logits: Array,
    costs: Array,
    slots: int | None,
    money: float,
    quotas: Quotas | None = None,
) -> Iterator[tuple[Cut, Array]]:
    """Yield each cut with the logits that it was made at, until a factorisation breaks down."""
    project = partial(_project, costs=costs, slots=slots, money=money)
    if quotas is not None:
        project = partial(_within_quotas, project, quotas, np.zeros(len(quotas.room)))
    length, before = 1.0, np.zeros(len(logits))
    current = project(logits)
    while True:
        x = _sigmoid(current)
        if (cut := sound_cut(relaxation, x)) is None:
            return
        yield cut, current
        logits = logits + length * relaxation.ascent(cut)
        current = project(logits)
        move = _sigmoid(current) - x
        length = min(1.2 * length, 8) if move @ before >= 0 else length / 2
        before = move


def _sigmoid(logits: Array) -> Array:
    return 1 / (1 + np.exp(-logits.clip(-_EDGE, _EDGE)))


def _within_quotas(
    project: Callable[[Array], Array], quotas: Quotas, prices: Array, logits: Array
) -> Array:
    """Project, with a price on each group that would be overfilled. `prices` is kept up to date.

    A cut is valid at any weights, so the limits need only be met roughly.
    """
    members = quotas.members.astype(float)
    room = quotas.room.clip(_OVERFILL)
    for _ in range(_ROUNDS):
        projected = project(logits - prices @ members)
        excess = np.log((members @ _sigmoid(projected)).clip(1e-9) / room)
        change = np.maximum(excess / len(quotas.homes), -prices)
        prices += change
        if np.abs(change).max() < _OVERFILL:
            break
    return projected


def _project(logits: Array, costs: Array, slots: int | None, money: float) -> Array:
    """The nearest logits, in relative entropy, whose weights meet the count and the budget."""

    def counted(shifted: Array) -> Array:
        if slots is None:
            return shifted
        ends = float(shifted.min()) - _EDGE, float(shifted.max()) + _EDGE
        return shifted - _zero(lambda shift: float(_sigmoid(shifted - shift).sum()) - slots, *ends)

    if money == math.inf or not costs.any():
        return counted(logits)
    prices = costs / costs.mean()

    def overspent(price: float) -> float:
        return float(costs @ _sigmoid(counted(logits - price * prices)) - money)

    return counted(logits - _zero(overspent, 0, 100 * (np.abs(logits).max() + _EDGE)) * prices)


def _zero(falling: Callable[[float], float], low: float, high: float) -> float:
    """Where a falling function crosses zero, or the end nearest to that."""
    from scipy.optimize import brentq

    if falling(low) <= 0:
        return low
    return high if falling(high) >= 0 else brentq(falling, low, high, xtol=1e-6, disp=False)
