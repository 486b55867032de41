"""A search over clusters of similar sites, for monotone criteria that are not submodular.

Their relaxations are weak where sensors are precise, since a small weight on a sensor gives nearly
all that it tells. But no design scores more than a set of sites that holds it. A node here says
how many sensors lie in each of a few clusters, and is bounded by the score of those clusters
together. Sites that tell much the same add little to each other, so that bound is close. Nodes are
split highest bound first, down to single designs.
"""

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from fem_oed.criteria.criterion import State
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.incumbent import Incumbent
from fem_oed.selection.ties import exceeds

_MOST_SITES = 300  # with more, the first splits alone would use up a usual time limit
_MOST_QUEUED = 500_000  # nodes, of about a kilobyte each


class _Cluster(NamedTuple):
    """Some sites, ascending, and the two clusters that they split into unless there is just one."""

    sites: tuple[int, ...]
    halves: tuple["_Cluster", ...] = ()


_Node = tuple[tuple[_Cluster, int], ...]  # disjoint clusters, each with its number of sensors


def suits_clusters(base: State, constraints: Constraints) -> bool:
    """Whether this search can be of use beside branch and bound."""
    criterion = base.criterion
    slots = constraints.slots(base.chosen)
    free = np.flatnonzero(constraints.open_sites(base.chosen))
    if criterion.has_close_cuts or not slots or not slots < len(free) <= _MOST_SITES:
        return False
    return math.isfinite(criterion.ceiling([*base.chosen, *free]))


class ClusterSearch:
    """A search that can be run in turns. It needs a count.

    Attributes:
        bound: The highest bound of a node that is left.
    """

    def __init__(self, base: State, constraints: Constraints, incumbent: Incumbent) -> None:
        self.base, self.constraints, self.incumbent = base, constraints, incumbent
        self.bound = math.inf
        self._queue: list[tuple[float, int, _Node]] = []
        self._arrival = itertools.count()
        self._ceilings: dict[tuple[int, ...], float] = {}
        self._started = False

    def run(self, work: float) -> bool:
        """Split about so many nodes, record the bound, and say whether the search is over."""
        if not self._started and not self._start():
            return False
        while self._queue and work > 0 and not self.incumbent.expired():
            if len(self._queue) > _MOST_QUEUED:
                break
            negated, _, node = heapq.heappop(self._queue)
            if self._may_win(node, -negated):
                self._split(node, -negated)
                work -= 1
        self.bound = -self._queue[0][0] if self._queue else -math.inf
        self.incumbent.limit(max(self.bound, self.incumbent.value))
        return not self._queue

    def _start(self) -> bool:
        """Cluster the sites, so that those which score least together are joined first."""
        from scipy.cluster.hierarchy import linkage

        free = np.flatnonzero(self.constraints.open_sites(self.base.chosen))
        base = self.base.intact
        later = np.isin(base.candidates, free)
        pair_gains = []
        for site in free[:-1].tolist():
            if self.incumbent.expired():
                return False
            later &= base.candidates > site
            state = base.add(site, later)
            pair_gains.append(state.value - base.value + state.gains)
        clusters = [_Cluster((site,)) for site in free.tolist()]
        for first, second, *_ in linkage(np.concatenate(pair_gains).clip(0), "ward"):
            halves = clusters[int(first)], clusters[int(second)]
            clusters.append(_Cluster(tuple(sorted(halves[0].sites + halves[1].sites)), halves))
        self._add(((clusters[-1], self.constraints.slots(self.base.chosen) or 0),), math.inf)
        self._started = True
        return True

    def _split(self, node: _Node, bound: float) -> None:
        """Share out the sensors of the emptiest cluster between its halves, in every way."""
        place = max(range(len(node)), key=lambda j: len(node[j][0].sites) / node[j][1])
        cluster, count = node[place]
        others = node[:place] + node[place + 1 :]
        left, right = cluster.halves
        for share in range(max(0, count - len(right.sites)), min(count, len(left.sites)) + 1):
            parts = (left, share), (right, count - share)
            self._add(others + tuple(part for part in parts if part[1]), bound)

    def _add(self, node: _Node, bound: float) -> None:
        """Score a node that is one design, and queue any other with its bound."""
        criterion, constraints = self.base.criterion, self.constraints
        union = tuple(sorted(sum((cluster.sites for cluster, _ in node), self.base.chosen)))
        if len(union) == constraints.count:
            if constraints.allows(union):
                self.incumbent.offer(union, criterion.score(union))
            return
        if not self._may_be_feasible(node):
            return
        fixed = [((site,), 1) for site in self.base.chosen]
        for cover in criterion.covers([*fixed, *((each.sites, count) for each, count in node)]):
            if cover not in self._ceilings:
                self._ceilings[cover] = criterion.ceiling(cover)
            bound = min(bound, self._ceilings[cover])
            if not self._may_win(node, bound):
                return
        heapq.heappush(self._queue, (-bound, next(self._arrival), node))

    def _may_be_feasible(self, node: _Node) -> bool:
        """False if all its designs are too dear, overfill a group, or have a pair too close."""
        constraints = self.constraints
        if constraints.quotas is not None:
            quotas = constraints.quotas.after(self.base.chosen)
            # A cluster's sensors that its sites outside a group cannot take must be in that group.
            forced = np.zeros(len(quotas.room), dtype=int)
            for cluster, count in node:
                outside = (~quotas.members[:, list(cluster.sites)]).sum(axis=1)
                forced += (count - outside).clip(0)
            if (forced > quotas.room).any():
                return False
        if constraints.budget is not None:
            cheapest = (np.sort(constraints.costs[list(c.sites)])[:n].sum() for c, n in node)
            if sum(cheapest) > constraints.money(self.base.chosen):
                return False
        if constraints.close is None:
            return True
        pairs = itertools.combinations((cluster.sites for cluster, _ in node), 2)
        return not any(constraints.close[np.ix_(*pair)].all() for pair in pairs)

    def _may_win(self, node: _Node, bound: float) -> bool:
        """Whether a node may hold a better design, or one as good with lower indices."""
        value = self.incumbent.value
        if exceeds(bound, value) or exceeds(value, bound):
            return bound > value
        lowest = sum((cluster.sites[:count] for cluster, count in node), self.base.chosen)
        return tuple(sorted(lowest)) < self.incumbent.design
