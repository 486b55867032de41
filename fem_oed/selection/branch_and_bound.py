"""Branch and bound for monotone criteria.

A node with many designs is bounded by a relaxation, and such nodes are visited highest bound
first, so that the gap narrows with time. The rest are searched depth first, with the cheap bound
of their state's ceilings and the last cut that they inherited.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fem_oed.criteria.criterion import State
from fem_oed.criteria.relaxations import Cut
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.selection.ascent import ascend
from fem_oed.selection.bounds import most_added
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.incumbent import Incumbent
from fem_oed.selection.ties import TIE, exceeds, first_best

MANY_DESIGNS = 50_000  # a node with more is worth a relaxation
_FIRST_STEPS, _STEPS = 30, 4  # of the ascent, from cold and from the parent's solution
_STEP_WORK = 10  # what a step counts for, in visits
_MOST_QUEUED = 2000  # beyond this, memory matters more than the order
_STATES_KEPT = 6  # older nodes on the stack rebuild theirs


@dataclass
class _Node:
    """The designs that extend `chosen` by some of `sites`; none exceeds `bound`.

    The cut is on what the sites add; it, the logits and the scalings have a row for each site.
    """

    chosen: tuple[int, ...]
    sites: Indices
    bound: float
    state: State | None = None
    cut: Cut | None = None
    logits: Array | None = None
    scalings: Array | None = None

    def among(self, keep: Mask) -> "_Node":
        """The node with fewer sites."""
        return _Node(
            self.chosen,
            self.sites[keep],
            self.bound,
            self.state,
            self.cut and Cut(self.cut.constant, self.cut.weights[keep]),
            None if self.logits is None else self.logits[keep],
            None if self.scalings is None else self.scalings[keep],
        )


class BranchAndBound:
    """A search that can be run in turns.

    Attributes:
        bound: The highest bound of a node that is left.
    """

    def __init__(self, base: State, constraints: Constraints, incumbent: Incumbent) -> None:
        self.base, self.constraints, self.incumbent = base, constraints, incumbent
        sites = np.flatnonzero(constraints.open_sites(base.chosen))
        self._stack = [_Node(base.chosen, sites, math.inf, base)]
        self._queue: list[_Node] = []
        self._work, self.bound = 0, math.inf
        if base.chosen and not constraints.slots(base.chosen):
            incumbent.offer(base.chosen, base.value)

    def run(self, work: float = math.inf) -> bool:
        """Make about so many visits, record the bound, and say whether the search is over."""
        end = self._work + work
        while (self._stack or self._queue) and self._work < end and not self.incumbent.expired():
            if not self._stack:
                highest = first_best(np.array([node.bound for node in self._queue]))
                self._stack.append(self._queue.pop(highest))
            self._visit(self._stack.pop())
            self._work += 1
        waiting = [node.bound for node in self._stack + self._queue]
        self.bound = max(waiting, default=-math.inf)
        self.incumbent.limit(max(self.bound, self.incumbent.value))
        return not waiting

    def _visit(self, node: _Node) -> None:
        slots = self.constraints.slots(node.chosen)
        node.bound = min(node.bound, self.incumbent.bound)
        if slots == 0 or not self._prune(node, node.cut):
            return
        state = self._state(node)
        places = state.candidates.searchsorted(node.sites)
        if slots in (1, None):
            totals = state.value + state.gains[places]
            best = first_best(totals)
            self.incumbent.offer([*node.chosen, node.sites[best]], totals[best])
        if slots == 1 or (slots is None and not self._affords_two(node)):
            return
        sites = node.sites
        for constant, weights in state.cuts(places, slots):
            if not self._prune(node, Cut(constant, weights[sites.searchsorted(node.sites)])):
                return
        relaxed = self._designs(node) > MANY_DESIGNS and self._relax(node)
        if relaxed and not self._prune(node, node.cut):
            return
        self._branch(node, state, relaxed)

    def _affords_two(self, node: _Node) -> bool:
        """Whether the budget buys more than one further sensor. If not, the gains have told all."""
        cheapest = np.sort(self.constraints.costs[node.sites])[:2]
        return len(cheapest) == 2 and cheapest.sum() <= self.constraints.money(node.chosen)

    def _branch(self, node: _Node, state: State, relaxed: bool) -> None:
        """Split a node on the site that gains most: with it first, then without."""
        constraints = self.constraints
        best = first_best(state.merits[state.candidates.searchsorted(node.sites)])
        site = int(node.sites[best])
        others = node.sites != site
        without = node.among(others)
        if constraints.budget is not None or constraints.has_conflicts:
            others &= constraints.open_sites([*node.chosen, site])[node.sites]
        within = node.among(others)
        within.chosen = (*node.chosen, site)
        if node.cut and within.cut:
            within.cut = Cut(node.cut.constant + node.cut.weights[best], within.cut.weights)

        if relaxed and len(self._queue) < _MOST_QUEUED:
            self._queue += [replace(child, state=None) for child in (within, without)]
        else:
            self._stack += [without, within]
            if len(self._stack) > _STATES_KEPT:
                self._stack[-_STATES_KEPT - 1].state = None

    def _state(self, node: _Node) -> State:
        """Bring the node's state, which may be an ancestor's or missing, up to date."""
        state = node.state or self.base
        if missing := node.chosen[len(state.chosen) :]:
            wanted = np.zeros(self.constraints.sites, dtype=bool)
            wanted[node.sites] = wanted[list(missing)] = True
            for site in missing:
                state = state.add(site, wanted[state.candidates])
        node.state = state
        return state

    def _designs(self, node: _Node) -> int:
        """Roughly how many designs a node holds."""
        slots = self.constraints.slots(node.chosen)
        if slots is None:
            spent = np.cumsum(np.sort(self.constraints.costs[node.sites]))
            affordable = int(np.sum(spent <= self.constraints.money(node.chosen)))
            slots = min(affordable, len(spent) // 2)
        return math.comb(len(node.sites), slots)

    def _prune(self, node: _Node, cut: Cut | None) -> bool:
        """Apply a cut to a node's bound and sites, and say whether anything of use is left."""
        slots = self.constraints.slots(node.chosen)
        value = self.incumbent.value
        if cut and len(node.sites) >= (slots or 1):
            added = most_added(cut.weights, node.sites, node.chosen, self.constraints)
            node.bound = min(node.bound, cut.constant + added)
            if slots and not exceeds(value, node.bound):
                # A site is of use only if it can reach the incumbent with the best partners.
                partners = np.sort(cut.weights)[len(node.sites) + 1 - slots :].sum()
                useful = cut.constant + partners + cut.weights >= value - TIE * abs(value)
                if not useful.all():
                    vars(node).update(vars(node.among(useful)))
        if len(node.sites) < (slots or 1) or exceeds(value, node.bound):
            return False
        if exceeds(node.bound, value):
            return True
        # Only a tie is possible, which matters if its indices can be lower.
        sites = node.sites
        lowest = sites[:slots] if slots else sites[sites < max(node.chosen, default=0)]
        return tuple(sorted([*node.chosen, *lowest])) < self.incumbent.design

    def _relax(self, node: _Node) -> bool:
        """Give the node the cut of a relaxation, if there is one."""
        state = self._state(node)
        constraints = self.constraints
        slots = constraints.slots(node.chosen)
        quotas = constraints.quotas
        relaxation = state.relaxation_for(state.candidates.searchsorted(node.sites), slots)
        if relaxation is None:
            return False
        if node.scalings is not None and node.scalings.ndim == relaxation.scaling_axes:
            relaxation.scalings = node.scalings
        room = constraints.costs[node.sites], slots, constraints.money(node.chosen)
        quotas = quotas and quotas.after(node.chosen).among(node.sites)
        steps = _FIRST_STEPS if node.logits is None else _STEPS
        start = np.zeros(len(node.sites)) if node.logits is None else node.logits.clip(-5, 5)
        lowest = math.inf
        for step, (cut, logits) in enumerate(ascend(relaxation, start, *room, quotas), 1):
            self._work += _STEP_WORK
            added = most_added(cut.weights, node.sites, node.chosen, constraints)
            bound = state.value + cut.constant + added
            if bound < lowest:
                lowest = bound
                node.cut = Cut(state.value + cut.constant, cut.weights)
            node.logits, node.scalings = logits, relaxation.scalings
            if (
                step == steps
                or not exceeds(lowest, self.incumbent.value)
                or self.incumbent.expired()
            ):
                break
        return lowest < math.inf
