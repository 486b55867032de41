"""A chain as some sensors read it: its filters, and Φ from them."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_oed.criteria.matrices.triangular import EPS
from fem_oed.operators.sensing.noise import SiteNoise
from fem_oed.operators.sensing.readings import Sites
from fem_oed.records.chain import Chain, once_per_key, silent, with_sensors
from fem_oed.records.kalman import Filter, Wanted
from fem_oed.records.segments import Segments
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.errors import ComputationError

_SQUARING = 1e-9  # the error in a log-determinant, per reading, above which factors are carried
_OUTCOMES_KEPT = 4  # a design's scores ask for the same few again, once for each unknown


def outputs_at(chain: Chain, places: Sites, times: Sequence[int], weight: float = 1.0) -> Wanted:
    """Rows that read some of a chain's outputs at some times, with a weight on their squares."""
    rows = once_per_key(
        (id(chain[time].outputs) for time in times),
        lambda place: np.sqrt(weight) * chain[times[place]].outputs[np.asarray(places, dtype=int)],
    )
    return dict(zip(times, rows, strict=True))


class Outcome(NamedTuple):
    """What a `Filter` ends with, without its gains and checkpoints."""

    logdet: float
    rounding: float
    last: Array


class SensorChain:
    """A chain as some sensors read it, and its filters for all their readings or for some.

    Args:
        chain: The links.
        places: The sensors' outputs.
        noise: Their errors.

    Attributes:
        effort: The most operations that any of its filters has taken.
    """

    def __init__(self, chain: Chain, places: Sites, noise: SiteNoise) -> None:
        self.chain = with_sensors(chain, np.asarray(places, dtype=int), noise)
        self._noise, self.effort = noise, 0.0
        self._segments: dict[tuple[tuple[str, ...], bool], Segments] = {}
        self._outcomes: dict[tuple[bytes, tuple[str, ...]], Outcome] = {}

    def segments(self, without: Collection[str] = (), single: bool = False) -> Segments:
        """The chain in segments, with some noise left out."""
        key = tuple(without), single
        if key not in self._segments:
            self._segments[key] = Segments(self.chain, without, single)
        return self._segments[key]

    def taking(self, sensors: Sites) -> Mask:
        """The mask of all the readings of some of the sensors."""
        taken = np.zeros(self._noise.white.shape, dtype=bool)
        taken[:, np.asarray(sensors, dtype=int)] = True
        return taken

    def filter(self, taken: Mask, without: Collection[str] = (), single: bool = False) -> Filter:
        """The filter; with factors and single links, if covariances would lose their digits."""
        found = None
        with suppress(ComputationError):
            found = Filter(self.segments(without, single), self._noise, taken)
        if found is None or found.rounding > _SQUARING * taken.sum():
            found = Filter(self.segments(without, single=True), self._noise, taken, factored=True)
        self.effort = max(self.effort, found.effort)
        return found

    def outcome(self, taken: Mask, without: Collection[str] = ()) -> Outcome:
        """That of the filter. The latest few are remembered."""
        key = taken.tobytes(), tuple(without)
        if key not in self._outcomes:
            if len(self._outcomes) == _OUTCOMES_KEPT:
                del self._outcomes[next(iter(self._outcomes))]
            found = self.filter(taken, without)
            self._outcomes[key] = Outcome(found.logdet, found.rounding, found.last)
        return self._outcomes[key]

    @cached_property
    def _errors_alone(self) -> "SensorChain":
        count = len(self._noise.bias_std)
        return SensorChain(silent(len(self.chain), count), range(count), self._noise)

    def noise_logdet(self, taken: Mask) -> float:
        """The logarithm of det R."""
        if self._noise.shared is None and not self._noise.bias_std.any():
            return 2 * float(np.log(self._noise.white[taken]).sum())
        return self._errors_alone.outcome(taken).logdet

    def phi(self, taken: Mask, without: Collection[str] = ()) -> tuple[float, float]:
        """Φ, and an estimate of its rounding error."""
        found = self.outcome(taken, without)
        noise = self.noise_logdet(taken)
        return max(found.logdet - noise, 0.0), found.rounding + 4 * EPS * abs(noise)
