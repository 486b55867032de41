"""Branch and bound, depth first, for monotone criteria."""

import math
from typing import NamedTuple

import numpy as np

from fem_oed.criteria.criterion import State
from fem_oed.runtime.arrays import Indices, Mask
from fem_oed.selection.bounds import Cut, largest_sum
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.record import Record
from fem_oed.selection.ties import TIE, exceeds, first_best


class _Node(NamedTuple):
    """The designs that extend a state by candidates at `places`; none exceeds `bound`."""

    state: State
    places: Indices
    bound: float


class BranchAndBound:
    """A search that can be run in stretches.

    Attributes:
        cuts: Linear bounds on all designs, which prune beside each state's own ceilings.
    """

    def __init__(self, base: State, constraints: Constraints, record: Record) -> None:
        self.constraints, self.record = constraints, record
        self.cuts: list[Cut] = []
        places = np.flatnonzero(constraints.open_sites(base.chosen)[base.candidates])
        self._stack = [_Node(base, places, math.inf)]
        if base.chosen and not constraints.slots(base.chosen):
            record.offer(base.chosen, base.value)

    def run(self, nodes: float = math.inf) -> bool:
        """Visit up to so many nodes, record the bound, and say whether the search is over."""
        while self._stack and nodes > 0 and not self.record.expired():
            self._visit(*self._stack.pop())
            nodes -= 1
        self.record.limit(max([self.record.value, *(node.bound for node in self._stack)]))
        return not self._stack

    def _visit(self, state: State, places: Indices, bound: float) -> None:
        constraints, record = self.constraints, self.record
        slots = constraints.slots(state.chosen)
        if slots == 0 or len(places) < (slots or 1):
            return
        if slots in (1, None):
            totals = state.value + state.gains[places]
            best = first_best(totals)
            record.offer([*state.chosen, state.candidates[places[best]]], totals[best])
        if slots == 1:
            return

        bound, useful = self._bound(state, places, min(bound, record.bound))
        places = places[useful]
        if len(places) < (slots or 2) or self._hopeless(state, places, bound):
            return
        best = first_best(state.gains[places])
        site = int(state.candidates[places[best]])
        others = places[places != places[best]]
        self._stack.append(_Node(state, others, bound))
        keep = np.zeros(len(state.candidates), dtype=bool)
        keep[others] = True
        if constraints.budget is not None or constraints.close is not None:
            keep &= constraints.open_sites([*state.chosen, site])[state.candidates]
        if (left := np.count_nonzero(keep)) >= (slots or 2) - 1:
            self._stack.append(_Node(state.add(site, keep), np.arange(left), bound))

    def _bound(self, state: State, places: Indices, bound: float) -> tuple[float, Mask]:
        """Tighten a node's bound, and mark the candidates that a best design could have."""
        chosen, sites = list(state.chosen), state.candidates[places]
        costs = self.constraints.costs[sites]
        slots, money = self.constraints.slots(chosen), self.constraints.money(chosen)
        floor = self.record.value - TIE * abs(self.record.value)
        useful = np.ones(len(places), dtype=bool)
        linear = [(state.value, state.ceilings[places])]
        linear += [(c.constant + c.weights[chosen].sum(), c.weights[sites]) for c in self.cuts]
        for constant, weights in linear:
            bound = min(bound, constant + largest_sum(weights, costs, slots, money))
            if bound < floor:
                break
            if slots:
                useful &= constant + np.sort(weights)[1 - slots :].sum() + weights >= floor
        return bound, useful

    def _hopeless(self, state: State, places: Indices, bound: float) -> bool:
        """Whether a node has no better design, nor an equal one with lower indices."""
        if exceeds(bound, self.record.value):
            return False
        if exceeds(self.record.value, bound):
            return True
        sites, slots = state.candidates[places], self.constraints.slots(state.chosen)
        lowest = sites[:slots] if slots else sites[sites < max(state.chosen, default=0)]
        return tuple(sorted([*state.chosen, *lowest])) >= self.record.design
