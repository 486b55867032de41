"""The exact posterior of a low-rank model, from dense algebra on its coordinates.

It is conditioned on the model's own K. Near a precise sensor the prior variance and what readings
remove then have the same errors, which cancel.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from fem_oed.assimilation.low_rank_model import GrowingBlock, LowRankModel, Source
from fem_oed.criteria.matrices.triangular import cholesky, pivoted_factor
from fem_oed.runtime.arrays import Array

_DROPPED = 1e-15  # of the largest variance: what a narrower factor may lose of any

Combination = tuple[GrowingBlock, Array]  # vectors, and their coefficients for each of some columns


@dataclass(frozen=True)
class SlotCovariance:
    """The covariances of one slot of the trajectory, as sums.

    Attributes:
        whole: Fields that are there in full, each with the factor on its covariance.
        squares: The rest of the prior covariance has XXᵀ for each of these X,
        pairs: and XYᵀ + YXᵀ for each of these.
        explained: The readings remove XXᵀ, where X is the sum of these.
    """

    whole: list[tuple[Source, float]]
    squares: list[Combination]
    pairs: list[tuple[Combination, Combination]]
    explained: list[Combination]


class _Arrivals:
    """One source's values in coordinates.

    Attributes:
        entries: By time, the value's number.
        seen: By time, the functionals of what unit numbers add to the state, scales aside.
        cross: By value, the covariance of its numbers with the whitened readings.
    """

    def __init__(self, source: Source, functionals: GrowingBlock) -> None:
        self.source, self.uncertainty = source, source.uncertainty
        self.entries = {time: entry for entry, time in enumerate(source.added)}
        seen = {
            columns: columns.read_by(functionals) @ source.mixing
            for columns in dict.fromkeys(source.added.values())
        }
        self.seen = {time: seen[columns] for time, columns in source.added.items()}
        self.cross: list[Array] = []

    def scale(self, time: int) -> float:
        return float(self.uncertainty.scales[self.entries[time]])

    def is_remembered(self, time: int) -> bool:
        """Whether a value after this time correlates with one up to it."""
        later = np.flatnonzero(self.uncertainty.times > time)
        return bool(len(later) and self.uncertainty.correlation.memory[later[0]])


class LowRankPosterior:
    """That of a model as its basis now stands."""

    def __init__(self, model: LowRankModel) -> None:
        self._model, self._system = model, model.system
        self._steps = model.steps()
        self._arrivals = [_Arrivals(source, model.functionals) for source in model.sources()]
        seen = {images: images.read_by(model.functionals) for images in dict.fromkeys(model.images)}
        nothing = np.zeros((model.sensors + model.size, 0))
        self._seen = [nothing, *(seen[images] for images in model.images)]
        self._condition()

    def _condition(self) -> None:
        """Find each source's covariance with the readings by an adjoint sweep, and whiten it."""
        system, sensors = self._system, self._model.sensors
        count = len(system.listed)
        observed = system.problem.observed
        combine = np.zeros((*system.taken.shape, count))
        combine[system.taken] = system.errors.whitener.T.toarray()
        loads: dict[_Arrivals, list[Array]] = {each: [] for each in self._arrivals}
        later = np.zeros((self._model.size, count))
        for time in reversed(range(len(self._seen))):
            read = (
                combine[time - observed.start] if time in observed else np.zeros((sensors, count))
            )
            adjoint = np.vstack([read, later])
            for each in self._arrivals:
                if time in each.entries:
                    loads[each].insert(0, each.scale(time) * (each.seen[time].T @ adjoint))
            if time:
                later = self._steps[time - 1].T @ (self._seen[time].T @ adjoint)
        total = np.eye(count)
        for each in self._arrivals:
            each.cross = each.uncertainty.correlation.correlate(loads[each])
            for load, cross in zip(loads.pop(each), each.cross, strict=True):
                total += load.T @ cross
        if count:
            inverse = solve_triangular(cholesky(total), np.eye(count), lower=True).T
            for each in self._arrivals:
                each.cross = [cross @ inverse for cross in each.cross]

    def _slot(
        self, time: int, factor: Array, cross: Array, links: dict[_Arrivals, Array]
    ) -> SlotCovariance:
        slot = SlotCovariance([], [], [], [])
        images = self._model.images[time - 1]
        if time:
            slot.squares.append((images, factor))
            slot.explained.append((images, cross))
        for each in self._arrivals:
            if time in each.entries:
                added = each.source.added[time]
                scale = each.scale(time)
                mixing = scale * each.source.mixing
                if each.uncertainty.response is None:
                    slot.whole.append((each.source, scale**2))
                else:
                    slot.squares.append((added, mixing))
                if each in links:
                    slot.pairs.append(((images, links[each]), (added, mixing)))
                slot.explained.append((added, mixing @ each.cross[each.entries[time]]))
        return slot

    def _states(self, times: Sequence[int]) -> Iterator[tuple[int, SlotCovariance]]:
        """Carry the coordinates' covariances: with themselves, the readings and the sources."""
        factor, cross = np.zeros((0, 0)), np.zeros((0, len(self._system.listed)))
        links: dict[_Arrivals, Array] = {}  # with a source's latest numbers
        kept = slice(self._model.sensors, None)
        last = max(times, default=-1)
        for time in range(last + 1):
            arriving = [each for each in self._arrivals if time in each.entries]
            for each in arriving:
                if each in links:
                    links[each] = (
                        each.uncertainty.correlation.memory[each.entries[time]] * links[each]
                    )
            if time in times and (time or arriving):
                yield time, self._slot(time, factor, cross, links)
            if time == last:
                return
            step = self._steps[time]
            carry = step @ self._seen[time][kept]
            factor, cross = carry @ factor, carry @ cross
            covariance = factor @ factor.T
            links = {each: carry @ link for each, link in links.items()}
            for each in arriving:
                feed = each.scale(time) * (step @ each.seen[time][kept])
                covariance += feed @ feed.T
                if each in links:
                    mutual = links[each] @ feed.T
                    covariance += mutual + mutual.T
                cross += feed @ each.cross[each.entries[time]]
                link = links.pop(each, 0.0) + feed
                if each.is_remembered(time):
                    links[each] = link
            factor = pivoted_factor(covariance, _DROPPED * covariance.diagonal().max(initial=0))

    def slots(self, wanted: Sequence[int]) -> Iterator[tuple[int, SlotCovariance]]:
        """Some slots, each a state or a value of an unknown field."""
        yield from self._states([slot for slot in wanted if slot < len(self._seen)])
        for each in self._arrivals:
            source, unknown = each.source, each.uncertainty
            if unknown.response is None or source.values is None:
                continue
            entries = {
                slot: i for i, slot in enumerate(self._system.window_slots(unknown).tolist())
            }
            for slot in sorted(entries.keys() & set(wanted)):
                scale, cross = unknown.scales[entries[slot]], each.cross[entries[slot]]
                explained = source.values, scale * (source.mixing @ cross)
                yield slot, SlotCovariance([(source, scale**2)], [], [], [explained])
