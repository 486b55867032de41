"""The whole prior covariance of a small state, carried through time."""

from collections.abc import Iterator, Sequence

import numpy as np

from fem_oed.criteria.matrices.triangular import pivoted_factor
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.operator import Operator
from fem_oed.linalg.sizing import DENSE_LIMIT
from fem_oed.operators.covariances.covariance import Covariance
from fem_oed.operators.prior import Prior
from fem_oed.operators.trajectories import Trajectories
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.runtime.arrays import Array

_MOST_OPERATIONS = 2e11
_DROPPED = 1e-13  # the share of a variance that a narrower factor may lose
_STEP = 1000  # dense operations that take as long as a step does for each entry of a column


def is_small(prior: Prior) -> bool:
    """Whether the state's whole covariance can be carried through time in seconds."""
    size, model = prior.layout.size, prior.model
    time = model.time
    stepping = model.pencil is None and not model.uniform and time.steps is not None
    stepping |= any(each.on_state is None for each in prior.fields)
    operations = size**2 * (_STEP * time.lengths.sum() if stepping else size * time.windows)
    largest = max([size, *(each.covariance.layout.size for each in prior.fields)])
    return largest <= DENSE_LIMIT and bool(operations <= _MOST_OPERATIONS) and model.has_adjoint


def _dense(covariance: Covariance) -> Array:
    return covariance.operator @ covariance.layout.identity()


class _Arrivals:
    """What one uncertainty adds to the state's covariance, time after time."""

    def __init__(self, uncertainty: Uncertainty) -> None:
        self._uncertainty = uncertainty
        self._entries = {int(time): entry for entry, time in enumerate(uncertainty.times)}
        # A field that all windows feed alike is treated as an error of the state itself.
        self._on_state = None if uncertainty.is_numbers else uncertainty.on_state
        self._covariance: Array | None = None
        self._cross: Array | None = None  # of the state with the last value

    def across(self, window: Operator) -> None:
        """Let a window pass."""
        if self._cross is not None:
            self._cross = window @ self._cross

    def at(self, time: int) -> Array | float:
        """What the value that arrives now adds, by itself and with those before it."""
        if time not in self._entries:
            return 0.0
        each = self._uncertainty
        entry = self._entries[time]
        scale = each.scales[entry]
        memory = each.correlation.memory
        if self._covariance is None:
            self._covariance = _dense(self._on_state or each.covariance)
        feed = None if self._on_state else each.feeds[time - 1]
        own = scale * (self._covariance if feed is None else feed @ self._covariance)
        earlier = None if self._cross is None else memory[entry] * self._cross
        is_last = entry + 1 == len(memory)
        remembered = not is_last and memory[entry + 1]
        self._cross = (own if earlier is None else earlier + own) if remembered else None
        if is_last:
            self._covariance = None
        if feed is None and earlier is None:
            return scale * own

        half = scale * (own / 2 if earlier is None else own / 2 + earlier)
        layout = self._on_state.layout if self._on_state else each.feeds[0].rows
        if feed is not None:
            half = feed @ layout.gather(half).T[feed.cols.owned]
        return half + layout.transposed(half)


def slot_covariances(
    trajectories: Trajectories, slots: Sequence[int]
) -> Iterator[tuple[int, Array]]:
    """This rank's rows of the prior covariance of each of some slots."""
    model, layout = trajectories.model, trajectories.model.layout
    last = max((slot for slot in slots if slot <= model.time.windows), default=-1)
    arrivals = [_Arrivals(each) for each in trajectories.uncertainties]
    covariance = layout.zeros(layout.size)
    for time in range(last + 1):
        if time:
            window = model.windows[time - 1]
            covariance = window @ layout.transposed(window @ covariance)
            for each in arrivals:
                each.across(window)
        for each in arrivals:
            covariance = covariance + each.at(time)
        if time in slots:
            yield time, covariance
    for unknown, own in trajectories.slots.items():
        if unknown.response is not None and (wanted := sorted(set(own.tolist()) & set(slots))):
            covariance = unknown.scales[0] ** 2 * _dense(unknown.covariance)
            yield from ((slot, covariance) for slot in wanted)


def _lagged_factors(window: Operator, weight: Operator, lags: int) -> Iterator[Array]:
    """A factor of (Mᵀ)ʲTMʲ for j = 1, 2, and so on. Each has fewer columns, as M damps."""
    layout = window.rows
    dense = window @ layout.identity()
    form = layout.inner(dense, weight @ dense)
    # Rows are scaled alike before anything is dropped, since their units may differ.
    sizes = np.sqrt(form.diagonal().clip(1e-300))[:, None]
    scaled = form / sizes / sizes.T
    factor = (sizes * pivoted_factor(scaled, _DROPPED * scaled.diagonal().max()))[layout.owned]
    yield factor
    for _ in range(lags - 1):
        factor = _narrowed(layout, window.T @ factor)
        yield factor


def _narrowed(layout: Layout, factor: Array) -> Array:
    scaled = factor / np.linalg.norm(factor, axis=1, keepdims=True).clip(1e-150)
    values, directions = np.linalg.eigh(layout.inner(scaled, scaled))
    return factor @ directions[:, values > _DROPPED * values.max(initial=0)]


def weighted_trace(trajectories: Trajectories, times: Sequence[int], weight: Operator) -> float:
    """The sum over some times of tr(TΓ), for the state's prior covariance Γ."""
    model, layout = trajectories.model, trajectories.model.layout
    uncertainties = trajectories.uncertainties

    def trace(covariance: Array) -> float:
        return layout.comm.allreduce((weight @ covariance).trace(layout.owned.start))

    if not model.uniform or any(e.response or e.correlation.memory.any() for e in uncertainties):
        return sum(trace(covariance) for _, covariance in slot_covariances(trajectories, times))
    # Otherwise what an error adds depends on its age alone.
    shares = np.zeros((max(times) + 1, len(uncertainties)))
    for place, each in enumerate(uncertainties):
        for time in times:
            earlier = each.times <= time
            shares[time - each.times[earlier], place] += each.scales[earlier] ** 2
    pairs = zip(shares[0], uncertainties, strict=True)
    total = sum(share * trace(_dense(each.covariance)) for share, each in pairs if share)
    factors = _lagged_factors(model.windows[0], weight, max(times))
    for row, factor in zip(shares[1:], factors, strict=False):
        for share, each in zip(row, uncertainties, strict=True):
            if share and factor.shape[1]:
                total += share * layout.dots(*each.covariance.halves(factor)).sum()
    return float(total)
