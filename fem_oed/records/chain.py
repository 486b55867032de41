"""A state-space model in a few coordinates, held whole on every rank."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from fem_oed.operators.sensing.noise import SiteNoise
from fem_oed.records.markov import snapped
from fem_oed.runtime.arrays import Array, Indices

BIAS = " bias"  # no unknown has this name


@dataclass(frozen=True, eq=False)
class Link:
    """x_t = transition·x_{t−1} + Σ noise·ξ. A chain is a list with one for each time.

    Times that are alike share one object. The first link's transition has no columns.

    Attributes:
        transition: Shape (size, size before).
        noise: Factors of shape (size, any), each with the name of its uncertainty.
        outputs: From x_t to some functionals, shape (functionals, size).
        sensor_rows: From x_t to what some sensors read before their noise, if there are sensors.
    """

    transition: Array
    noise: Sequence[tuple[str, Array]]
    outputs: Array
    sensor_rows: Array | None = None

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.transition)

    def factor(self, without: Collection[str] = ()) -> Array:
        """The factors side by side, but for some names."""
        kept = [factor for name, factor in self.noise if name not in without]
        return np.hstack([np.zeros((self.size, 0)), *kept])


Chain = list[Link]


def once_per_key[T](keys: Iterable[Hashable], make: Callable[[int], T]) -> list[T]:
    """For each key in turn `make(its place)`, which is called once for keys that are equal."""
    made: dict[Hashable, T] = {}
    return [
        made[key] if key in made else made.setdefault(key, make(place))
        for place, key in enumerate(keys)
    ]


def _longer(factor: Array, rows: int) -> Array:
    return np.pad(factor, ((0, rows), (0, 0)))


def _wider(outputs: Array, columns: int) -> Array:
    return np.pad(outputs, ((0, 0), (0, columns)))


def silent(times: int, sensors: int) -> Chain:
    """A chain with no state, whose sensors read nothing but their own errors."""
    return [Link(np.zeros((0, 0)), [], np.zeros((sensors, 0)))] * times


def with_sensors(chain: Chain, places: Indices, noise: SiteNoise) -> Chain:
    """The chain read at some of its outputs, with a further coordinate for each bias."""
    biased = np.flatnonzero(noise.bias_std)
    reads_bias = np.diag(noise.bias_std)[:, biased]
    intervals = snapped(np.diff(noise.time.times)) if len(biased) else np.zeros(len(chain) - 1)

    def link(time: int) -> Link:
        old = chain[time]
        carry = np.zeros((len(biased), 0))
        fresh = np.eye(len(biased))
        if time:
            gaps = intervals[time - 1] / noise.bias_time[biased]
            carry, fresh = np.diag(np.exp(-gaps)), np.diag(np.sqrt(-np.expm1(-2 * gaps)))
        if not len(biased):
            return replace(old, sensor_rows=old.outputs[places])
        own = np.vstack([np.zeros((old.size, len(biased))), fresh])[:, fresh.any(axis=0)]
        return Link(
            block_diag(old.transition, carry),
            [*((name, _longer(factor, len(biased))) for name, factor in old.noise), (BIAS, own)],
            _wider(old.outputs, len(biased)),
            np.hstack([old.outputs[places], reads_bias]),
        )

    return once_per_key(zip(chain, [None, *intervals.tolist()], strict=True), link)


def with_sums(chain: Chain, terms: Mapping[int, Array]) -> Chain:
    """The chain with q last coordinates that sum `terms[t] @ outputs` over some times t."""
    count = len(next(iter(terms.values())))

    def link(time: int) -> Link:
        old = chain[time]
        added = terms[time] @ old.outputs if time in terms else np.zeros((count, old.size))
        both = np.vstack([np.eye(old.size), added])
        kept = np.vstack([np.zeros((old.size, count)), np.eye(count)])[:, : count * bool(time)]
        return Link(
            np.hstack([both @ old.transition, kept]),
            [(name, both @ factor) for name, factor in old.noise],
            _wider(old.outputs, count),
        )

    return once_per_key(((old, id(terms.get(time))) for time, old in enumerate(chain)), link)
