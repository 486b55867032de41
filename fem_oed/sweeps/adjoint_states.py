"""Adjoint states, and where they are held: in full, or as they were stored."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from fem_oed.operators.covariances.covariance import Covariance
from fem_oed.operators.models.model import Model
from fem_oed.operators.sensing.readings import Readout
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.console import progress
from fem_oed.runtime.memory import Share, rank_memory, require_memory
from fem_oed.sweeps.quadratic_forms import blockwise_form, form_from_image, in_parts


class Space(Protocol):
    """Where adjoint states are held."""

    def origin(self) -> Array:
        """Oᵀ, for the p functionals."""

    def step(self, window: int, states: Array) -> Array:
        """Adjoint states at a window's start, from those at its end."""

    def quadratic(self, covariance: Covariance, states: Array) -> Array:
        """XᵀΓX, on every rank."""

    def lift(self, states: Array) -> Array:
        """The states as a block of full vectors."""

    def inner(self, vectors: Array, states: Array) -> Array:
        """The inner products of some full vectors with the states, on every rank."""


def sweep_bytes(model: Model, sites: int, stop: int) -> float:
    """The memory that the full adjoint states of so many sites take on a rank."""
    return 2 * 8.0 * model.layout.counts.max() * sites * stop


def require_sweep_memory(model: Model, sites: int, stop: int) -> None:
    """Refuse to hold full adjoint states that do not fit. Collective."""
    mend = "Use fewer candidates or windows, or more nodes."
    require_memory(model.layout.comm, sweep_bytes(model, sites, stop), "The adjoint sweep", mend)


class FullSpace:
    """Adjoint states as they are: every step is a solve.

    Attributes:
        images: If it is set to a dictionary, each form leaves its ΓX there.
    """

    images: dict[Covariance, Array] | None = None

    def __init__(self, model: Model, readout: Readout) -> None:
        require_sweep_memory(model, readout.count, readout.times.stop)
        self._model, self._readout, layout = model, readout, model.layout
        self._room = Share.STATE_HALVES * rank_memory(layout.comm) / (8.0 * layout.counts.max())

    def origin(self) -> Array:
        """Oᵀ."""
        return self._readout.block()

    def step(self, window: int, states: Array) -> Array:
        """Mᵀ times the states."""
        return self._model.windows[window].T @ states

    def quadratic(self, covariance: Covariance, states: Array) -> Array:
        """XᵀΓX, a few columns at a time."""
        if self.images is None:
            return blockwise_form(covariance, states, self._room)
        self.images[covariance] = in_parts(covariance.operator, states)
        return form_from_image(covariance.layout, states, self.images[covariance])

    def lift(self, states: Array) -> Array:
        """The states themselves."""
        return states

    def inner(self, vectors: Array, states: Array) -> Array:
        """Their inner products with some vectors."""
        return self._model.layout.inner(vectors, states)


def distinct_lags(model: Model, last: int) -> Indices:
    """The numbers of steps that lie between two times, up to the position `last`."""
    ends = np.cumsum([0, *model.time.lengths[:last]])
    if model.uniform:
        return ends[1:]
    return np.unique(np.concatenate([ends[i + 1 :] - end for i, end in enumerate(ends)]))


class StoredStates(FullSpace):
    """Adjoint states that are known already, shape (local rows, sites, 1 + `distinct_lags`)."""

    def __init__(self, model: Model, readout: Readout, states: Array) -> None:
        super().__init__(model, readout)
        self.states = states

    def origin(self) -> Array:
        """Those of lag 0."""
        return self.states[..., 0]

    def step(self, window: int, states: Array) -> Array:
        """Those of the lag to each later reading."""
        last = self._readout.times[-1]
        lags = np.cumsum(self._model.time.lengths[window:last])
        places = 1 + np.searchsorted(distinct_lags(self._model, last), lags)
        return np.hstack([self.states[..., place] for place in places])


def adjoint_states(space: Space, stop: int) -> Iterator[tuple[int, Array]]:
    """Going back from the last reading: each time i, and λ_ia for all a ≥ i side by side."""
    last = stop - 1
    origin = states = space.origin()
    yield last, states
    with progress("Adjoint sweep", last * (last + 1) / 2) as tick:
        for window in reversed(range(last)):
            states = np.hstack([origin, space.step(window, states)])
            tick(last - window)
            yield window, states


def lagged_states(space: Space, stop: int) -> Array:
    """W_j = (Mᵀ)ʲOᵀ side by side, which is every λ when all windows are alike."""
    if isinstance(space, StoredStates):
        states = space.states
    else:
        origin = space.origin()
        states = np.empty((*origin.shape, stop), order="F")
        states[..., 0] = origin
        with progress("Adjoint sweep", stop - 1) as tick:
            for lag in range(1, stop):
                states[..., lag] = space.step(0, states[..., lag - 1])
                tick()
    return states.reshape(len(states), states.shape[1] * stop, order="F")


def from_lags(lagged: Array, width: int, stop: int) -> Iterator[tuple[int, Array]]:
    """What `adjoint_states` yields, as views of lagged columns, `width` for each lag."""
    return ((time, lagged[:, : (stop - time) * width]) for time in reversed(range(stop)))
