"""The Kalman filter and smoother, a segment at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from fem_oed.criteria.matrices.triangular import EPS, logdet, whitener
from fem_oed.operators.sensing.noise import SiteNoise
from fem_oed.records.segments import Outputs, Segment, Segments
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.runtime.console import progress
from fem_oed.runtime.errors import ComputationError

_SETTLED = 1e-11  # the relative change in a segment below which a recursion stands still
KEPT_BYTES = 3e8  # of covariances; beyond that they are found again from checkpoints

Wanted = Mapping[int, Array]  # rows that read the state, by time


@dataclass(frozen=True, eq=False)
class _Update:
    """What one segment's readings do.

    Attributes:
        rows: Those of the segment that are read.
        whitener: Of their innovations.
        gain: From the white innovations to the state at the segment's end.
        variances: The innovations' variances.
    """

    rows: Indices
    whitener: Array
    gain: Array
    variances: Array


class Smoothed(NamedTuple):
    """Posterior variances time after time, and those that they were subtracted from."""

    variances: Array
    before: Array


def step_effort(size: int) -> float:
    """The operations of one step of a filter, with as many as its overhead takes the time of."""
    return 4.0 * size**3 + 3e6


def _has_settled(new: Array, old: Array) -> bool:
    if new.shape != old.shape:
        return False
    sizes = np.abs(new.diagonal())
    sizes = np.sqrt(sizes + 1e-4 * sizes.max(initial=0))
    return bool(np.all(np.abs(new - old) <= _SETTLED * sizes * sizes[:, None]))


class Filter:
    """The readings' covariance R + K, factorised by one pass through time.

    Args:
        segments: The chain with its sensors.
        noise: Their errors. The biases are in the chain.
        taken: Which readings exist, shape (reading times, sensors).
        factored: Whether to carry the state's covariance as a factor, by QR. That is slower, and
            keeps its digits however much the readings tell.

    Attributes:
        logdet: That of R + K.
        rounding: An estimate of the error in it.
        effort: About how many operations it took.
        last: The covariance of the state at the end, given all readings.
    """

    def __init__(
        self, segments: Segments, noise: SiteNoise, taken: Mask, factored: bool = False
    ) -> None:
        self._segments, self._factored, self._shared = segments, factored, noise.shared
        observed = noise.time.observed
        padding = (observed.start, len(segments.chain) - observed.stop), (0, 0)
        self._white = np.pad(np.where(taken, noise.white, 0), padding)  # 0 where nothing is read
        size = max(link.size for link in set(segments.chain))
        roomy = 8.0 * size**2 * len(segments) <= KEPT_BYTES
        self._interval = 1 if roomy else math.isqrt(len(segments))
        self._updates: list[_Update] = []
        self._checkpoints: dict[int, Array] = {}
        last = np.zeros((0, 0))
        with progress("Filtering", len(segments)) as tick:
            for number, (before, update, after) in enumerate(self._run(0, len(segments), last)):
                if number % self._interval == 0:
                    self._checkpoints[number] = before
                self._updates.append(update)
                last = after
                tick()
        self.last = self._covariance(last)
        self.logdet, self.rounding = self._summed()
        self.effort = sum(step_effort(size + len(each.rows)) for each in set(self._updates))

    def _covariance(self, state: Array) -> Array:
        return state @ state.T if self._factored else state

    def _summed(self) -> tuple[float, float]:
        """Rounding follows the largest variance so far, which every later one is a part of."""
        total, rounding, largest, previous = 0.0, 0.0, 0.0, None
        for update in self._updates:
            if update is not previous:
                largest = max(largest, update.variances.max(initial=0))
                own = -float(logdet(update.whitener))
                growth = largest * np.sum(update.whitener**2)
                error = EPS * (np.sqrt(growth * len(update.rows)) if self._factored else growth)
            total = total + own
            rounding = rounding + error
            previous = update
        if not math.isfinite(total):
            raise ComputationError("The filter overflows: the model blows up over this record.")
        return total, float(rounding)

    def _run(self, first: int, stop: int, state: Array) -> Iterator[tuple[Array, _Update, Array]]:
        """For some segments: the state's covariance (or its factor) before, the update, after."""
        segments, previous, settled = self._segments, None, None
        for number in range(first, stop):
            span = segments.spans[number]
            white = self._white[span.start : span.stop]
            key = segments.keys[number], white.tobytes()
            if key != previous or settled is None:
                with np.errstate(over="ignore", invalid="ignore"):
                    update, after = self._step(segments[number], white, state)
                same = key == previous and _has_settled(*map(self._covariance, (after, state)))
                settled = update if same else None
            else:
                update, after = settled, state
            yield state, update, after
            state, previous = after, key

    def _step(self, segment: Segment, white: Array, state: Array) -> tuple[_Update, Array]:
        """One segment's update, and the state's covariance (or its factor) after it."""
        rows = np.flatnonzero(white)
        errors = np.diag(white.ravel()[rows] ** 2)
        if self._shared is not None:
            errors += np.kron(np.eye(len(white)), self._shared)[np.ix_(rows, rows)]
        count = len(rows)
        kept = np.r_[rows, segment.readings : len(segment.carry)]
        carry = segment.carry[kept]
        if self._factored:
            # The array form: one QR gives the innovations' factor, the gain and the state's factor.
            own = np.pad(np.linalg.cholesky(errors), ((0, len(kept) - count), (0, 0)))
            array = np.hstack([own, carry @ state, segment.inputs[kept]])
            lower = np.linalg.qr(array.T, mode="r").T
            inverse = solve_triangular(
                lower[:count, :count], np.eye(count), lower=True, check_finite=False
            )
            variances = np.sum(array[:count] ** 2, axis=1)
            return _Update(rows, inverse, lower[count:, :count], variances), lower[count:, count:]
        # The joint covariance of the readings and the state at the end, which is then conditioned.
        joint = carry @ state @ carry.T + segment.noise[np.ix_(kept, kept)]
        innovations = joint[:count, :count] + errors
        inverse = whitener(innovations) if count else errors
        gain = joint[count:, :count] @ inverse.T
        after = joint[count:, count:] - gain @ gain.T
        return _Update(rows, inverse, gain, innovations.diagonal().copy()), (after + after.T) / 2

    def _white_innovations(self, block: Array) -> dict[int, Array]:
        """By segment, from the first that has a reading, for a block with a row for each."""
        sizes = [len(update.rows) for update in self._updates]
        first = next((number for number, size in enumerate(sizes) if size), 0)
        state = np.zeros((self._segments[first].carry.shape[1], block.shape[1]))
        whites = {}
        by_segment = np.split(block, np.cumsum(sizes[first:-1], dtype=int))
        for number, values in enumerate(by_segment, first):
            segment, update = self._segments[number], self._updates[number]
            expected = segment.carry @ state
            whites[number] = update.whitener @ (values - expected[update.rows])
            state = expected[segment.readings :] + update.gain @ whites[number]
        return whites

    def innovations(self, block: Array) -> tuple[Array, Array]:
        """Each row less its prediction from those before, and the log of that error's std."""
        inverse_stds = np.concatenate([update.whitener.diagonal() for update in self._updates])
        whites = np.vstack(list(self._white_innovations(block).values()))
        return whites / inverse_stds[:, None], -np.log(np.abs(inverse_stds))

    def solve(self, block: Array) -> Array:
        """(R + K)⁻¹ times a block with a row for each reading taken, time-major."""
        whites = self._white_innovations(block)
        adjoint = np.zeros((len(self.last), block.shape[1]))
        results = []
        for number in reversed(whites):
            segment, update = self._segments[number], self._updates[number]
            results.append(update.whitener.T @ (whites[number] - update.gain.T @ adjoint))
            weights = np.vstack([np.zeros((segment.readings, block.shape[1])), adjoint])
            weights[update.rows] = results[-1]
            adjoint = segment.carry.T @ weights
        return np.vstack(results[::-1])

    def precision_diagonal(self) -> Array:
        """That of (R + K)⁻¹: for each reading, one over its variance given all the others."""
        information = np.zeros_like(self.last)
        settled = None
        found = []
        for number, update in reversed(list(enumerate(self._updates))):
            if update is not settled:
                moved = update.gain @ update.whitener
                own = np.sum(update.whitener**2, axis=0) + np.sum(moved * (information @ moved), 0)
                earlier = _earlier_information(self._segments[number], update, information)
                settled = update if _has_settled(earlier, information) else None
                information = earlier
            found.append(own)
        return np.concatenate(found[::-1])

    def _backwards(self) -> Iterator[tuple[int, Array]]:
        """From the last segment back, each with the state's covariance or factor before it."""
        count = len(self._segments)
        for first in reversed(range(0, count, self._interval)):
            stop = min(first + self._interval, count)
            state = self._checkpoints[first]
            if self._updates[first] is self._updates[stop - 1]:  # one, or all settled
                states = [state] * (stop - first)
            else:
                states = [state, *(after for _, _, after in self._run(first, stop - 1, state))]
            yield from zip(reversed(range(first, stop)), states[::-1], strict=True)

    def smooth(self, wanted: Sequence[Wanted], summed: bool = False) -> list[Smoothed]:
        """The variances of some outputs given all readings.

        With `summed`, only the sum over each set's rows is right, which may cost far less.
        """
        segments = self._segments
        first = min(min(each) for each in wanted)
        found: list[list[Smoothed]] = [[] for _ in wanted]
        information = np.zeros_like(self.last)  # of later readings, about the filter's error
        settled: _Update | None = None
        previous: list[tuple[Outputs | None, Smoothed | None]] = [(None, None)] * len(wanted)
        with progress("Smoothing", len(segments)) as tick:
            for number, state in self._backwards():
                segment, update = segments[number], self._updates[number]
                for place, rows in enumerate(wanted):
                    outputs = segments.outputs(number, segment, rows, summed)
                    known, result = previous[place]
                    if outputs is not None:
                        if update is not settled or outputs is not known or result is None:
                            covariance = self._covariance(state)
                            result = _smoothed(outputs, segment, update, covariance, information)
                        found[place].append(result)
                    previous[place] = outputs, result
                if segments.spans[number].start <= first:
                    break
                if update is not settled:
                    earlier = _earlier_information(segment, update, information)
                    settled = update if _has_settled(earlier, information) else None
                    information = earlier
                tick()
        return [Smoothed(*map(np.concatenate, zip(*each[::-1], strict=True))) for each in found]


def _earlier_information(segment: Segment, update: _Update, information: Array) -> Array:
    """The backward recursion of Bryson and Frazier: from a segment's end to its start."""
    if not len(update.rows) and not information.any():
        return np.zeros((segment.carry.shape[1],) * 2)
    seen = update.whitener @ segment.carry[update.rows]
    closed_loop = segment.carry[segment.readings :] - update.gain @ seen
    return seen.T @ seen + closed_loop.T @ information @ closed_loop


def _smoothed(
    outputs: Outputs, segment: Segment, update: _Update, covariance: Array, information: Array
) -> Smoothed:
    """What is left after the earlier readings, less what these and the later ones explain."""
    carried = outputs.carry @ covariance
    before = np.einsum("ij,ij->i", carried, outputs.carry) + outputs.own
    with_readings = carried @ segment.carry[update.rows].T + outputs.cross[:, update.rows]
    explained = with_readings @ update.whitener.T
    variances = before - np.einsum("ij,ij->i", explained, explained)
    # No reading depends on the coordinates that carry a field.
    told = np.flatnonzero(information.any(axis=0))
    end = segment.readings + told
    with_end = carried @ segment.carry[end].T + outputs.cross[:, end]
    with_end -= explained @ update.gain[told].T
    variances -= np.einsum("ij,ij->i", with_end @ information[np.ix_(told, told)], with_end)
    return Smoothed(variances, before)
