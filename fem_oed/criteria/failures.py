"""What is left of a criterion after a design's worst loss of some sensors."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from fem_oed.criteria.criterion import Criterion, State
from fem_oed.criteria.minimum import Term, least_cuts, least_relaxation
from fem_oed.criteria.relaxations import Cut, Relaxation
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.errors import InputError

_MOST_LOSSES = 5000  # of one design, each of which is followed


def count_losses(size: int, failures: int) -> int:
    """In how many ways a design of this size can lose up to so many sensors.

    Raises:
        InputError: If they are too many to follow.
    """
    count = sum(math.comb(size, lost) for lost in range(failures + 1))
    if count > _MOST_LOSSES:
        raise InputError(
            f"{size} sensors can lose up to {failures} in {count:,} ways, and at most "
            f"{_MOST_LOSSES:,} can be tried. Lower failures, or use fewer sensors."
        )
    return count


class AfterFailures(Criterion):
    """The least score when any `failures` sensors are lost; 0 for a design that has no more.

    Args:
        intact: The criterion with none lost.
        failures: How many, 1 or more.
        room: How many sensors, summed over a design's losses, a search has the memory for.
    """

    def __init__(self, intact: Criterion, failures: int, room: float = math.inf) -> None:
        self.intact, self.failures, self.room, self.sites = intact, failures, room, intact.sites
        self.monotone, self.lazy = intact.monotone, intact.lazy
        self.user_code, self.caveat = intact.user_code, intact.caveat

    @property
    def has_close_cuts(self) -> bool:
        """If the intact criterion has."""
        return self.intact.has_close_cuts

    def worst_loss(self, indices: Sites) -> tuple[list[int], float]:
        """The sensors whose loss leaves least, and what it leaves."""
        sites = np.asarray(indices, dtype=int)
        if len(sites) <= self.failures:
            return sites.tolist(), 0.0
        count_losses(len(sites), self.failures)
        own = self.intact.restricted(sites.tolist())
        everyone = np.arange(len(sites))
        least, worst = math.inf, []
        # One factorisation gives every choice of the last sensor to be lost.
        for first in combinations(range(len(sites) - 1), self.failures - 1):
            rest = np.delete(everyone, first)
            left = own.score(rest) - own.losses(rest)
            if left.min() < least:
                least = left.min()
                worst = sorted([*first, rest[left.argmin()]])
        return sites[worst].tolist(), own.score(np.delete(everyone, worst))

    def score(self, indices: Sites) -> float:
        """What the worst loss leaves."""
        return self.worst_loss(indices)[1]

    def start(self) -> State:
        """The empty design."""
        return _FailureState(self, {(): self.intact.start()})

    def restricted(self, indices: Sites) -> "AfterFailures":
        """The criterion on some sites."""
        return AfterFailures(self.intact.restricted(indices), self.failures)

    def rounding(self, size: int, value: float) -> float:
        """That of the intact criterion."""
        return self.intact.rounding(size, value)

    def ceiling(self, indices: Sites) -> float:
        """That of the intact criterion."""
        return self.intact.ceiling(indices)

    def covers(self, clusters: Sequence[tuple[Sites, int]]) -> Iterator[tuple[int, ...]]:
        """Whole clusters may be lost, if they have few sensors.

        A loss is tried only if the failures that it leaves over cannot empty a further cluster.
        """
        for size in range(self.failures, 0, -1):
            for lost in combinations(range(len(clusters)), size):
                spare = self.failures - sum(clusters[number][1] for number in lost)
                kept = [each for number, each in enumerate(clusters) if number not in lost]
                if 0 <= spare < min(count for _, count in kept):
                    yield from super().covers(kept)
        if min(count for _, count in clusters) > self.failures:
            yield from super().covers(clusters)


class _FailureState(State):
    """A partial design under the intact criterion, after each loss of up to `failures` sensors.

    Args:
        criterion: The criterion.
        parts: By the sensors lost. A part may have more candidates than the design.
    """

    criterion: AfterFailures

    def __init__(self, criterion: AfterFailures, parts: dict[tuple[int, ...], State]) -> None:
        self._parts, whole = parts, parts[()]
        self._worst = min(
            self._after(min(criterion.failures, len(whole.chosen))), key=lambda part: part.value
        )
        super().__init__(criterion, whole.chosen, self._worst.value, whole.candidates)

    def _after(self, losses: int) -> list[State]:
        return [part for lost, part in self._parts.items() if len(lost) == losses]

    def _places(self, part: State) -> Indices:
        return part.candidates.searchsorted(self.candidates)

    @property
    def intact(self) -> State:
        return self._parts[()]

    @cached_property
    def gains(self) -> Array:
        """Either the newcomer is among the lost, or it is not."""
        failures = self.criterion.failures
        if len(self.chosen) < failures:
            return np.zeros(len(self.candidates))
        totals = [part.value + part.gains[self._places(part)] for part in self._after(failures)]
        newcomer_lost = min(part.value for part in self._after(failures - 1))
        return np.minimum(np.min(totals, axis=0), newcomer_lost) - self.value

    @property
    def merits(self) -> Array:
        """Until a design outlasts its losses, the gains cannot tell good sensors apart."""
        return self.gains if len(self.chosen) > self.criterion.failures else self.intact.gains

    @property
    def ceilings(self) -> Array:
        return self._worst.ceilings[self._places(self._worst)]

    def _terms(self, places: Indices, slots: int | None) -> list[Term]:
        """A loss among the chosen sensors, and if their number is known, among those to come."""
        failures = self.criterion.failures
        most = min(failures, len(self.chosen))
        fewest = most if slots is None else min(max(failures - slots + 1, 0), most)
        return [
            Term(part, self._places(part)[places], spared=min(failures - losses, slots or 0))
            for losses in range(fewest, most + 1)
            for part in self._after(losses)
        ]

    def cuts(self, places: Indices, slots: int | None) -> list[Cut]:
        return least_cuts(self._terms(places, slots), slots)

    def relaxation_for(self, places: Indices, slots: int | None) -> Relaxation | None:
        return least_relaxation(self._terms(places, slots), self.value, slots)

    def extended(self, place: int, rest: Indices) -> State:
        site = int(self.candidates[place])
        kept = self.candidates[rest]
        parts = {}
        size = len(self.chosen) + 1
        if size * count_losses(size, self.criterion.failures) > self.criterion.room:
            raise InputError(
                f"Following every loss of {size} sensors needs more memory than a rank has. Lower "
                "failures, or use fewer sensors, candidates or reading times."
            )
        for lost, part in self._parts.items():
            own_place = int(part.candidates.searchsorted(site))
            parts[lost] = part.extended(own_place, part.candidates.searchsorted(kept))
            if len(lost) < self.criterion.failures:
                parts[*lost, site] = part
        return _FailureState(self.criterion, parts)
