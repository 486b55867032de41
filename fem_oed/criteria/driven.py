"""Trajectories driven by a few input vectors, in reduced spaces.

The covariance of the state with the readings is such a trajectory: at each time the covariance
acts on an adjoint state, and all adjoint states lie in one small basis.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fem_oed.criteria.costs import Costs
from fem_oed.criteria.reduced_sweep import ReducedSpace
from fem_oed.criteria.sweep import Space, active_terms, adjoint_states
from fem_oed.linalg.layout import Layout, chunks
from fem_oed.operators.covariance import Covariance
from fem_oed.operators.problem import Problem
from fem_oed.operators.reduced import Reduced, Shift
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress

_WIDTH = 96  # inputs that share one Krylov space


@dataclass(frozen=True)
class Inputs:
    """At each time i in `weights`, the state gains `vectors @ weights[i]`.

    Attributes:
        vectors: Shape (local rows, p).
        weights: Shape (p, m) each.
        importance: How much each vector matters, 1 at the most.
    """

    vectors: Array
    weights: dict[int, Array]
    importance: Array


def principal(layout: Layout, vectors: Array, weights: dict[int, Array], cut: float) -> Inputs:
    """The same inputs as few orthonormal vectors, dropping what is below `cut` of the largest."""
    right = np.zeros((0, vectors.shape[1]))
    for matrix in weights.values():
        right = np.linalg.qr(np.vstack([right, matrix.T]), mode="r")
    left = layout.triangular_factor(vectors)
    P, values, Qt = np.linalg.svd(left @ right.T, full_matrices=False)
    keep = values > cut * values[0]
    return Inputs(
        ((Qt[keep] @ right / values[keep, None]) @ vectors.T).T,
        {time: (P[:, keep].T @ left) @ matrix for time, matrix in weights.items()},
        values[keep] / values[0],
    )


def reading_coordinates(problem: Problem, space: Space, count: int) -> Iterator[tuple[int, Array]]:
    """For each time, the coordinates of the adjoint state of every reading, time-major."""
    for time, states in adjoint_states(problem, space):
        yield time, np.pad(states, ((0, 0), (time * count, 0)))[:, problem.observed.start * count :]


def covariance_inputs(
    problem: Problem, space: ReducedSpace, combine: Array, cut: float
) -> list[Inputs]:
    """What drives Γ_pr OᵀΓ_R^{-1/2} times `combine`, given the readings' adjoint space."""
    terms = {term.time: term for term in active_terms(problem)}
    weights: dict[Covariance, dict[int, Array]] = {}
    for time, coordinates in reading_coordinates(problem, space, space.width):
        if term := terms.get(time):
            weights.setdefault(term.covariance, {})[time] = term.scale * coordinates @ combine
    basis = space.lift(np.eye(space.width + space.size))
    return [
        principal(problem.layout, covariance.operator @ basis, matrices, cut)
        for covariance, matrices in weights.items()
    ]


class Driven:
    """The trajectories that some inputs drive. `build` says whether reducing them pays."""

    def __init__(self, problem: Problem, parts: list[tuple[Reduced, dict[int, Array]]]) -> None:
        self._problem, self._parts = problem, parts

    @staticmethod
    def build(
        problem: Problem, shift: Shift, inputs: list[Inputs], tolerance: float, budget: float
    ) -> "Driven | None":
        """Reduce each group of inputs, or give up when that takes `budget` solves or the memory."""
        costs, parts = Costs(problem), []
        room = int(0.5 * costs.room) - sum(len(group.importance) for group in inputs)
        with progress("Reduced runs", sum(len(group.importance) for group in inputs)) as advance:
            for group in inputs:
                for part in chunks(len(group.importance), _WIDTH) if len(group.importance) else []:
                    capacity = max(0, min(room, costs.capacity(0.5)))
                    space = Reduced(problem.model, shift, group.vectors[:, part], capacity, False)
                    wanted = tolerance / group.importance[part]
                    budget -= _converge(problem, space, wanted, costs, capacity, budget)
                    if budget < 0:
                        return None
                    room -= space.size
                    parts.append((space, {i: matrix[part] for i, matrix in group.weights.items()}))
                    advance(space.width)
        return Driven(problem, parts)

    def states(self, times: Sequence[int]) -> Iterator[tuple[int, Array]]:
        """The block of states at each of these times, in order."""
        width = next(iter(self._parts[0][1].values())).shape[1]
        held = [np.zeros((space.width + space.size, width)) for space, _ in self._parts]
        for time in range(max(times) + 1):
            for place, (space, weights) in enumerate(self._parts):
                if time:
                    held[place] = space.step(time - 1, held[place])
                held[place][: space.width] = weights.get(time, 0.0)
            if time in times:
                states = self._problem.layout.zeros(width)
                for (space, _), coordinates in zip(self._parts, held, strict=True):
                    used = coordinates.any(axis=0)
                    states[:, used] += space.lift(coordinates[:, used])
                yield time, states


def _converge(
    problem: Problem, space: Reduced, wanted: Array, costs: Costs, capacity: int, budget: float
) -> float:
    """Grow until each input's response changes by less than wanted; return the cost."""
    layout, pencil = problem.layout, problem.model.pencil
    assert pencil is not None
    norms = np.sqrt(layout.dots(space.start, pencil.weights[:, None] * space.start))
    shortest, before, spent = int(np.argmin(problem.time.lengths)), None, 0.0
    while spent <= budget and space.size + space.width <= capacity:
        added = space.grow().shape[1]
        spent += costs.block(added, space.size, covariances=False) + costs.windows(space.size)
        responses = [space.origin()]
        for window in range(problem.time.windows):
            responses.append(space.step(window, responses[-1]))
        now = np.array([space.step(shortest, responses[0]), *responses[1:]])
        change = now.copy()
        if before is not None:
            change[:, : before.shape[1]] -= before
        errors = np.linalg.norm(change, axis=1).max(axis=0)
        if not added or (before is not None and (errors <= wanted * norms).all()):
            return spent
        before = now
    return np.inf
