"""The sum of some outputs' prior variances, which doubling finds in a few products."""

from collections.abc import Iterator
from itertools import groupby
from operator import is_
from typing import NamedTuple

import numpy as np

from fem_oed.records.kalman import Wanted
from fem_oed.records.segments import Outputs, Segment, Segments
from fem_oed.runtime.arrays import Array


class _Span(NamedTuple):
    """From a covariance P at its start: the sum tr(weight·P) + own, and carry·P·carryᵀ + noise."""

    carry: Array
    noise: Array
    weight: Array
    own: float

    def then(self, later: "_Span") -> "_Span":
        return _Span(
            later.carry @ self.carry,
            later.carry @ self.noise @ later.carry.T + later.noise,
            self.weight + self.carry.T @ later.weight @ self.carry,
            self.own + later.own + float(np.sum(later.weight * self.noise)),
        )


def _span(segment: Segment, outputs: Outputs | None) -> _Span:
    end = slice(segment.readings, None)
    rows = segment.carry[:0] if outputs is None else outputs.carry
    own = 0.0 if outputs is None else float(outputs.own.sum())
    return _Span(segment.carry[end], segment.noise[end, end], rows.T @ rows, own)


class _Identity:
    """A key that holds its objects, so that their identities cannot pass to others."""

    def __init__(self, objects: tuple[object, ...]) -> None:
        self.objects = objects

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and all(map(is_, self.objects, other.objects))


def prior_sum(segments: Segments, wanted: Wanted) -> float:
    """The sum over all wanted rows and times of the variance before any reading."""
    last = max(wanted)

    def pieces() -> Iterator[tuple[Segment, Outputs | None]]:
        for number, span in enumerate(segments.spans):
            if span.start <= last:
                segment = segments[number]
                yield segment, segments.outputs(number, segment, wanted, summed=True)

    nothing = np.zeros((0, 0))
    total = _Span(nothing, nothing, nothing, 0.0)
    for _, alike in groupby(pieces(), _Identity):
        run = list(alike)
        span, count = _span(*run[0]), len(run)
        while count:
            total = total.then(span) if count % 2 else total
            count //= 2
            span = span.then(span) if count else span
    return total.own
