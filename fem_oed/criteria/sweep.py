"""G from one adjoint sweep, in the full space or in a reduced one.

With λ_ia the adjoint state at time i for the readings at time a, G_ab = Σ_i λ_iaᵀ Γ_i λ_ib, where
Γ_0 is the background and the others are the model errors.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from fem_oed.criteria.blocks import DenseBlocks, Sites
from fem_oed.criteria.forms import GrowingForm
from fem_oed.linalg.layout import chunks
from fem_oed.operators.covariance import Covariance
from fem_oed.operators.problem import Problem
from fem_oed.operators.terms import Term
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.console import progress
from fem_oed.runtime.memory import rank_memory, require_memory


class Space(Protocol):
    """Where adjoint states are held."""

    def origin(self) -> Array:
        """OᵀR^{-1/2}, for the p sites."""

    def step(self, window: int, states: Array) -> Array:
        """Adjoint states at a window's start, from those at its end."""

    def quadratic(self, covariance: Covariance, states: Array) -> Array:
        """XᵀΓX, on every rank."""

    def lift(self, states: Array) -> Array:
        """The states as a block of full vectors."""


class FullSpace:
    """Adjoint states as they are: every step is a solve."""

    def __init__(self, problem: Problem, sites: Sites) -> None:
        self._problem, self._sites = problem, np.asarray(sites)
        column = 8.0 * problem.layout.counts.max()
        require_memory(
            problem.comm,
            2 * column * len(sites) * problem.observed.stop,
            "The adjoint sweep",
            "Use fewer candidates or windows, or more nodes.",
        )
        self._room = 0.15 * rank_memory(problem.comm) / column

    def origin(self) -> Array:
        """OᵀR^{-1/2}."""
        return self._problem.whitened(self._sites)

    def step(self, window: int, states: Array) -> Array:
        """Mᵀ times the states."""
        return self._problem.model.windows[window].T @ states

    def quadratic(self, covariance: Covariance, states: Array) -> Array:
        """XᵀΓX, a few columns at a time."""
        form, inner = (
            GrowingForm(covariance, self._room, states.shape[1]),
            self._problem.layout.inner,
        )
        for part in chunks(states.shape[1], min(self._room / 4, max(128, states.shape[1] / 8))):
            form.extend(states[:, part], partial(inner, states[:, : part.stop]))
        return form.matrix

    def root(self, covariance: Covariance, states: Array) -> Array:
        """The triangular R with RᵀR = XᵀΓX, without forming that product."""
        factor = covariance.factor
        size = 3 * 8.0 * factor.cols.counts.max() * states.shape[1]
        require_memory(self._problem.comm, size, "Scoring with such small noise", "Use more nodes.")
        return factor.cols.triangular_factor(factor.T @ states)

    def lift(self, states: Array) -> Array:
        """The states themselves."""
        return states


def distinct_lags(problem: Problem) -> Indices:
    """The numbers of steps that lie between two times, up to the last reading."""
    ends = np.cumsum([0, *problem.time.lengths[: problem.observed[-1]]])
    if problem.model.uniform:
        return ends[1:]
    return np.unique(np.concatenate([ends[i + 1 :] - end for i, end in enumerate(ends)]))


class Recalled(FullSpace):
    """Adjoint states that are known, shape (local rows, sites, 1 + `distinct_lags`)."""

    def __init__(self, problem: Problem, states: Array) -> None:
        super().__init__(problem, range(states.shape[1]))
        self.states = states

    def origin(self) -> Array:
        """Those of lag 0."""
        return self.states[..., 0]

    def step(self, window: int, states: Array) -> Array:
        """Those of the lag to each later reading."""
        lags = np.cumsum(self._problem.time.lengths[window : self._problem.observed[-1]])
        places = 1 + np.searchsorted(distinct_lags(self._problem), lags)
        return np.hstack([self.states[..., place] for place in places])


def adjoint_states(problem: Problem, space: Space) -> Iterator[tuple[int, Array]]:
    """Going back from the last reading: each time i, and λ_ia for all a ≥ i side by side."""
    last = problem.observed[-1]
    origin = states = space.origin()
    yield last, states
    with progress("Adjoint sweep", last * (last + 1) / 2) as advance:
        for window in reversed(range(last)):
            states = np.hstack([origin, space.step(window, states)])
            advance(last - window)
            yield window, states


def lagged_states(problem: Problem, space: Space) -> Array:
    """W_j = (Mᵀ)ʲOᵀR^{-1/2} side by side, which is every λ when all windows are alike."""
    count = problem.observed.stop
    if isinstance(space, Recalled):
        states = space.states
    else:
        origin = space.origin()
        states = np.empty((*origin.shape, count), order="F")
        states[..., 0] = origin
        with progress("Adjoint sweep", count - 1) as advance:
            for lag in range(1, count):
                states[..., lag] = space.step(0, states[..., lag - 1])
                advance()
    return states.reshape(len(states), states.shape[1] * count, order="F")


def active_terms(problem: Problem) -> list[Term]:
    """The terms that enter no later than the last reading."""
    return [term for term in problem.terms if term.time < problem.observed.stop]


@dataclass(frozen=True)
class Swept:
    """G for some sites with and without model error, and in `lagged` the W_j if they exist."""

    weak: DenseBlocks
    strong: DenseBlocks
    space: Space
    lagged: Array | None


def _forms(
    problem: Problem,
    space: Space,
    lagged: Array | None,
    form: Callable[[Covariance, Array], Array],
) -> Iterator[tuple[Term, Array]]:
    """Each term with its form over the readings from its time on; the background comes last."""
    terms = {term.time: term for term in active_terms(problem)}
    if lagged is None:
        for time, states in adjoint_states(problem, space):
            if time in terms:
                yield terms[time], form(terms[time].covariance, states)
        return
    width = lagged.shape[1] // problem.observed.stop
    for covariance in reversed(dict.fromkeys(term.covariance for term in terms.values())):
        sharing = [term for term in terms.values() if term.covariance is covariance]
        whole = form(covariance, lagged[:, : lagged.shape[1] - sharing[0].time * width])
        for term in reversed(sharing):
            size = lagged.shape[1] - term.time * width
            yield term, whole[:size, :size]


def sweep(problem: Problem, space: Space, count: int) -> Swept:
    """G for the space's `count` sites."""
    lagged = lagged_states(problem, space) if problem.model.uniform else None
    weak = np.zeros((count * problem.observed.stop,) * 2)
    for term, form in _forms(problem, space, lagged, space.quadratic):
        scaled = term.scale * form if term.scale != 1 else form
        weak[-len(form) :, -len(form) :] += scaled

    def blocks(matrix: Array) -> DenseBlocks:
        read = matrix[problem.observed.start * count :, problem.observed.start * count :]
        return DenseBlocks.from_time_major((read + read.T) / 2, count)

    both = blocks(weak)
    return Swept(both, blocks(scaled) if len(problem.terms) > 1 else both, space, lagged)


def sweep_roots(problem: Problem, space: FullSpace, count: int) -> Swept:
    """The same from a QR factorisation of A, which does not square the condition number."""
    lagged = lagged_states(problem, space) if problem.model.uniform else None
    first = problem.observed.start * count
    weak = np.zeros((0, count * len(problem.observed)))
    for term, form in _forms(problem, space, lagged, space.root):
        strong = np.pad(np.sqrt(term.scale) * form, ((0, 0), (term.time * count, 0)))[:, first:]
        weak = np.linalg.qr(np.vstack([strong, weak]), mode="r")
    weak_blocks, strong_blocks = (DenseBlocks.from_root(root, count) for root in (weak, strong))
    return Swept(weak_blocks, strong_blocks, space, lagged)
