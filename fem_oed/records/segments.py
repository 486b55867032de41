"""Several links taken as one step, which turns many small products into a few large ones."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fem_oed.records.chain import Chain, Link
from fem_oed.runtime.arrays import Array

_LONGEST = 32  # links in a segment
_FEW_DISTINCT = 12  # links of a chain, up to which its segments repeat


def segment_length(size: int, sensors: int) -> int:
    """The links in a segment, such that its readings are about as many as the coordinates."""
    return int(np.clip(max(size, 160) // max(sensors, 1), 1, _LONGEST))


class Outputs(NamedTuple):
    """Some functionals within a segment.

    Attributes:
        carry: Their dependence on the state before it.
        cross: Their covariance with the segment's own rows, by its noise alone.
        own: Their variance by that noise.
    """

    carry: Array
    cross: Array
    own: Array

    def summed(self) -> "Outputs":
        """No more rows than columns, whose variances have the same sum."""
        both = np.hstack([self.carry, self.cross])
        if len(both) <= both.shape[1]:
            return self
        carry, cross = np.hsplit(np.linalg.qr(both, mode="r"), [self.carry.shape[1]])
        return Outputs(carry, cross, np.full(len(carry), self.own.sum() / len(carry)))


class Segment:
    """The sensors' values through some links, time-major, and below them the state at the end.

    Attributes:
        readings: How many of those rows are the sensors'.
        carry: The rows' dependence on the state before the segment.
        inputs: Their dependence on its white noise.
    """

    def __init__(self, links: Sequence[Link], without: Collection[str]) -> None:
        self._links = links
        self._factors = [link.factor(without) for link in links]
        self._before = links[0].transition.shape[1]
        self._width = self._before + sum(factor.shape[1] for factor in self._factors)
        rows = []
        for link, state in zip(links, self._states(), strict=True):
            assert link.sensor_rows is not None
            rows.append(self._padded(link.sensor_rows @ state))
        self.readings = sum(map(len, rows))
        self.carry, self.inputs = np.hsplit(np.vstack([*rows, state]), [self._before])
        # By the identity of their rows, which are held so that it stays theirs.
        self.kept_outputs: dict[tuple[int, ...], tuple[object, Outputs]] = {}

    def _states(self) -> Iterator[Array]:
        """At each time, the state's dependence on the state before and on the noise so far."""
        state, alike = None, len(set(self._links)) == 1
        for link, factor in zip(self._links, self._factors, strict=True):
            if state is None:
                state = np.hstack([link.transition, factor])
            elif alike:  # each later noise acts as the one before it did a link earlier
                oldest = state[:, : self._before + factor.shape[1]]
                state = np.hstack([link.transition @ oldest, state[:, self._before :]])
            else:
                state = np.hstack([link.transition @ state, factor])
            yield state

    def _states_at(self, places: list[int]) -> Iterator[tuple[int, Array]]:
        """Those at some places among the links."""
        if len(places) > 1 or len(set(self._links)) > 1 or len(self._links) == 1:
            return ((place, state) for place, state in enumerate(self._states()) if place in places)
        # Alike links give the noise so far the same effect as the latest has at the end.
        steps = places[0] + 1
        width = self._factors[0].shape[1]
        inputs = self.inputs[self.readings :, self.inputs.shape[1] - steps * width :]
        carry = np.linalg.matrix_power(self._links[0].transition, steps)
        return iter([(places[0], np.hstack([carry, inputs]))])

    def _padded(self, rows: Array) -> Array:
        return np.pad(rows, ((0, 0), (0, self._width - rows.shape[1])))

    @cached_property
    def noise(self) -> Array:
        """The rows' covariance by the segment's own noise."""
        return self.inputs @ self.inputs.T

    def outputs(self, wanted: Sequence[Array | None]) -> Outputs:
        """Those that some rows read at each time. Rows narrower than the state read its start."""
        parts = []
        for place, state in self._states_at([p for p, r in enumerate(wanted) if r is not None]):
            rows = wanted[place]
            assert rows is not None
            carry, inputs = np.hsplit(state[: rows.shape[1]], [self._before])
            others = self.inputs[:, : inputs.shape[1]].T
            if len(rows) > rows.shape[1]:  # so many are cheaper from the state's own covariances
                cross = rows @ (inputs @ others)
                own = rows @ (inputs @ inputs.T) * rows
            else:
                inputs = rows @ inputs
                cross, own = inputs @ others, inputs**2
            parts.append((rows @ carry, cross, own.sum(axis=1)))
        return Outputs(*map(np.concatenate, zip(*parts, strict=True)))


class Segments:
    """A chain with sensors, cut into segments. Those that repeat are built once.

    Args:
        chain: The links.
        without: The names of the noise to leave out.
        single: Whether each link is a segment of its own.
    """

    def __init__(self, chain: Chain, without: Collection[str] = (), single: bool = False) -> None:
        self.chain, self.without = chain, without
        sensor_rows, length = chain[-1].sensor_rows, 1
        assert sensor_rows is not None
        self.sensors = len(sensor_rows)
        if not single and len(set(chain)) <= _FEW_DISTINCT:
            length = segment_length(chain[-1].size, self.sensors)
        # The first links differ from the rest, and are kept apart so that the rest repeat.
        cuts = sorted({0, *range(min(2, len(chain)), len(chain), length), len(chain)})
        cuts = list(range(len(chain) + 1)) if length == 1 else cuts
        self.spans = [range(*pair) for pair in pairwise(cuts)]
        self.keys = [tuple(chain[span.start : span.stop]) for span in self.spans]
        self._counts = Counter(self.keys)
        self._kept: dict[tuple[Link, ...], Segment] = {}

    def __len__(self) -> int:
        return len(self.spans)

    def __getitem__(self, number: int) -> Segment:
        key = self.keys[number]
        if key in self._kept:
            return self._kept[key]
        segment = Segment(key, self.without)
        if len(self._counts) <= 4 * _FEW_DISTINCT:
            self._kept[key] = segment
        return segment

    def outputs(
        self, number: int, segment: Segment, wanted: Mapping[int, Array], summed: bool
    ) -> Outputs | None:
        """A segment's outputs, given rows by time; None if it has none of those times."""
        rows = [wanted.get(time) for time in self.spans[number]]
        present = [each for each in rows if each is not None]
        if not present:
            return None
        if len(present) < len(rows) or self._counts[self.keys[number]] == 1:
            return segment.outputs(rows)
        key = (summed, *map(id, rows))
        if key not in segment.kept_outputs:
            found = segment.outputs(rows)
            segment.kept_outputs[key] = rows, found.summed() if summed else found
        return segment.kept_outputs[key][1]
