"""Limits on how many candidates of a kind a design may have."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.arrays import Array, Indices, Mask


class GroupLimit(NamedTuple):
    """At most so many candidates of each group.

    Attributes:
        by: What tells the groups apart, for messages.
        groups: The candidates of each, by name.
        at_most: How many.
    """

    by: str
    groups: Mapping[str, Sites]
    at_most: int


@dataclass(frozen=True, eq=False)
class Quotas:
    """The groups of some limits that a design could overfill.

    Attributes:
        members: Shape (groups, sites).
        room: How many more each group may take.
        homes: For each limit and site, one of its groups, or −1.
        names: Each group's limit and name, in words.
    """

    members: Mask
    room: Indices
    homes: Indices
    names: list[str]

    @staticmethod
    def of(limits: Sequence[GroupLimit], sites: int) -> "Quotas | None":
        """None if no group has more candidates than its limit."""
        binding = [
            (number, limit, name, list(group))
            for number, limit in enumerate(limits)
            for name, group in limit.groups.items()
            if len(group) > limit.at_most
        ]
        if not binding:
            return None
        members = np.zeros((len(binding), sites), bool)
        homes = np.full((len(limits), sites), -1)
        for place, (number, _, _, group) in enumerate(binding):
            members[place, group], homes[number, group] = True, place
        room = np.array([limit.at_most for _, limit, _, _ in binding])
        names = [f"{limit.by} {name!r}" for _, limit, name, _ in binding]
        return Quotas(members, room, homes, names)

    def after(self, chosen: Sites) -> "Quotas":
        """With the room that some more sensors leave."""
        return replace(self, room=self.room - self.members[:, list(chosen)].sum(axis=1))

    def among(self, sites: Sites) -> "Quotas":
        """For some sites, renumbered from 0."""
        return replace(self, members=self.members[:, sites], homes=self.homes[:, sites])

    def blocked(self) -> Mask:
        """The sites of the groups that are full."""
        return self.members[self.room <= 0].any(axis=0)

    def largest_sum(self, weights: Array, slots: int | None) -> float:
        """Bound the weight of `slots` sites, or of any number; -inf if so many do not fit.

        Under one limit alone, the best of each group are all that matter.
        """
        order = np.argsort(-weights, kind="stable")
        bound = math.inf
        for homes in self.homes[:, order]:
            # Each site's rank by weight within its own group.
            by_home = np.argsort(homes, kind="stable")
            ranks = np.empty(len(homes), dtype=int)
            ranks[by_home] = np.arange(len(homes)) - homes[by_home].searchsorted(homes[by_home])
            best = weights[order][(homes < 0) | (ranks < self.room[homes])]
            if slots is not None and len(best) < slots:
                return -math.inf
            bound = min(bound, float((best.clip(0) if slots is None else best[:slots]).sum()))
        return bound
