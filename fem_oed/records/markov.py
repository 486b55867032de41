"""A prior as a Markov process: the state, enlarged by every value that outlasts a window."""

from collections import defaultdict
from functools import cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fem_oed.linalg.draws import normal
from fem_oed.linalg.layout import Stack
from fem_oed.linalg.operator import Operator
from fem_oed.operators.correlation import TimeCorrelation
from fem_oed.operators.prior import Prior
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import CapabilityError

_SAME = 1e-10  # the relative difference that rounding leaves between equal windows


class Injection(NamedTuple):
    """White noise that enters the enlarged state, through `scale` times an operator."""

    name: str
    operator: Operator
    scale: float


class _Carry(NamedTuple):
    """A remembered value across one window: it shrinks by `memory`, and then feeds the state."""

    memory: float = 1.0
    scale: float = 0.0
    feed: Operator | None = None


def snapped(values: Array) -> Array:
    """The values with those that differ only by rounding made equal, so that windows are alike."""
    distinct, places = np.unique(values, return_inverse=True)
    for i in range(1, len(distinct)):
        if distinct[i] <= distinct[i - 1] * (1 + _SAME):
            distinct[i] = distinct[i - 1]
    return distinct[places]


def remembered(prior: Prior) -> list[Uncertainty]:
    """The uncertainties whose values are part of the enlarged state."""
    return [u for u in prior.uncertainties if u.response is not None or u.correlation.memory.any()]


def can_filter(prior: Prior) -> bool:
    """Whether it has what a chain is made from: the adjoint, and every covariance's factor."""
    try:
        factors = [each.covariance.factor for each in prior.uncertainties]
    except CapabilityError:
        return False
    return bool(factors) and prior.model.has_adjoint


class Markov:
    """s_t = transition_t s_{t−1} + injections, from s = 0 before time 0.

    s holds the state and the latest value of each remembered uncertainty. Each part is divided by
    its typical size, so that one tolerance serves all.

    Attributes:
        layout: The rows of s.
        units: For each of its parts, what it has been divided by.
        transitions: For each window. Those that are alike are one object.
        injections: For each time, those that enter then. Operators are shared likewise.
    """

    def __init__(self, prior: Prior) -> None:
        self._remembered = remembered(prior)
        self.layout = Stack([prior.layout, *(u.covariance.layout for u in self._remembered)])
        self.units = self._typical_sizes(prior)
        count = len(prior.model.time.times)
        carries = [[_Carry()] * len(self._remembered) for _ in range(count)]
        self.injections: list[list[Injection]] = [[] for _ in range(count)]
        self._sources: dict[Operator, Uncertainty] = {}  # of injections into the state alone
        inject = cache(self._injection)
        for each in prior.uncertainties:
            scales = snapped(each.scales)
            correlation = TimeCorrelation(snapped(each.correlation.gaps))
            for entry, time in enumerate(each.times.tolist()):
                scale, fresh = float(scales[entry]), float(correlation.fresh[entry])
                if each not in self._remembered:
                    operator = inject(each, 1.0, None)
                    self._sources[operator] = each
                    self.injections[time].append(Injection(each.name, operator, scale))
                    continue
                feed = None if each.response is None else each.feeds[time - 1]
                # Before the first value there is a zero, which may be carried as the next is.
                memory = float(correlation.memory[min(max(entry, 1), len(scales) - 1)])
                carries[time][self._remembered.index(each)] = _Carry(memory, scale, feed)
                if fresh:
                    self.injections[time].append(
                        Injection(each.name, inject(each, scale, feed), fresh)
                    )
        transition = cache(self._transition)
        self.transitions = [
            transition(window, tuple(carries[time]))
            for time, window in enumerate(prior.model.windows, 1)
        ]

    @property
    def is_uniform(self) -> bool:
        """Whether every window has the same transition."""
        return all(transition is self.transitions[0] for transition in self.transitions)

    def part_of(self, unknown: Uncertainty | None) -> int:
        """The part of s that holds an unknown, or with None the state."""
        return 0 if unknown is None else 1 + self._remembered.index(unknown)

    def size_of(self, unknown: Uncertainty | None) -> float:
        """What turns that part into the unknown or the state, in its own units."""
        return self.units[self.part_of(unknown)] * (1.0 if unknown is None else unknown.scales[0])

    def embedded(self, unknown: Uncertainty | None, functionals: Array) -> Array:
        """Some functionals of an unknown or of the state, as functionals of s."""
        block = self.layout.zeros(functionals.shape[1])
        self.layout.split(block)[self.part_of(unknown)][:] = self.size_of(unknown) * functionals
        return block

    def extracted(self, unknown: Uncertainty | None, block: Array) -> Array:
        """An unknown or the state in its own units, from a block with the rows of s."""
        return self.size_of(unknown) * self.layout.split(block)[self.part_of(unknown)]

    def recurrences(self, last: int) -> dict[tuple[int, int], Array]:
        """Each distinct injection's squared scale up to a time, by its first time and place."""
        firsts: dict[Operator, tuple[int, int]] = {}
        squares: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(last + 1))
        for time, now in enumerate(self.injections[: last + 1]):
            for number, each in enumerate(now):
                squares[firsts.setdefault(each.operator, (time, number))][time] += each.scale**2
        return dict(squares)

    def entering_variances(self, operator: Operator) -> Array | None:
        """What an injection of scale 1 adds to the variance of each row of s, if that is cheap."""
        if operator not in self._sources:
            return None
        parts = self.layout.split(variances := np.zeros(self.layout.local))
        try:
            parts[0][:] = self._sources[operator].covariance.diagonal() / self.units[0] ** 2
        except CapabilityError:
            return None
        return variances

    def _typical_sizes(self, prior: Prior) -> list[float]:
        def largest(block: Array) -> float:
            return max(self.layout.comm.allgather(float(np.abs(block).max(initial=0))))

        sizes = [0.0] * len(self.layout.parts)
        for each in prior.uncertainties:
            factor = each.covariance.factor
            draws = factor @ normal(factor.cols, 4, 0, "typical size")
            if each in self._remembered:
                sizes[self.part_of(each)] = largest(draws)
            fed = draws if each.response is None else each.feeds[0] @ draws
            sizes[0] = max(sizes[0], each.scales.max() * largest(fed))
        return [size or 1.0 for size in sizes]

    def _injection(self, each: Uncertainty, scale: float, feed: Operator | None) -> Operator:
        factor, layout = each.covariance.factor, self.layout
        own = self.part_of(each) if each in self._remembered else None

        def apply(block: Array) -> Array:
            parts = layout.split(result := layout.zeros(block.shape[1]))
            value = factor @ block
            parts[0][:] = scale / self.units[0] * (value if feed is None else feed @ value)
            if own is not None:
                parts[own][:] = value / self.units[own]
            return result

        def transpose(block: Array) -> Array:
            parts = layout.split(block)
            value = scale / self.units[0] * (parts[0] if feed is None else feed.T @ parts[0])
            return factor.T @ (value if own is None else value + parts[own] / self.units[own])

        return Operator(layout, factor.cols, apply, transpose, f"the noise of {each.name}")

    def _transition(self, window: Operator, carries: tuple[_Carry, ...]) -> Operator:
        layout = self.layout
        if not carries:
            return Operator(layout, layout, window.action, window.T.action, window.name)
        gains = [
            carry.scale * unit / self.units[0]
            for carry, unit in zip(carries, self.units[1:], strict=True)
        ]

        def apply(block: Array) -> Array:
            state, *values = layout.split(block)
            state = window @ state
            for place, ((memory, _, feed), gain) in enumerate(zip(carries, gains, strict=True)):
                values[place] = memory * values[place]
                if gain:
                    state += gain * (values[place] if feed is None else feed @ values[place])
            return np.vstack([state, *values])

        def transpose(block: Array) -> Array:
            state, *values = layout.split(block)
            for place, ((memory, _, feed), gain) in enumerate(zip(carries, gains, strict=True)):
                fed = gain * (state if feed is None else feed.T @ state) if gain else 0.0
                values[place] = memory * (values[place] + fed)
            return np.vstack([window.T @ state, *values])

        return Operator(layout, layout, apply, transpose, "the enlarged window operator")


_processes: WeakKeyDictionary[Prior, Markov] = WeakKeyDictionary()


def markov_of(prior: Prior) -> Markov:
    """A prior's process, which is built once. Collective."""
    if prior not in _processes:
        _processes[prior] = Markov(prior)
    return _processes[prior]
