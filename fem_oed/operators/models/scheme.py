"""Time schemes: a step as a rational function of the pencil (N, 𝒜)."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fem_oed.linalg.operator import Operator
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError

StageAction = Callable[[int, Array], Array]  # from a stage's number and a block, to a block


class Scheme:
    """A step made of implicit stages, the last of which gives the new state.

    A stage solves N(U − start) + γΔt(𝒜U − l) = 0 for U, with the coefficients and boundary values
    of its own time. Its start combines the old state and the step's earlier stages. That covers
    every stiffly accurate SDIRK method. Without loads a stage is T = (N + γΔt𝒜)⁻¹N, and a step is
    a polynomial in T.

    Steps count from 1, and so do the stages of the whole run. Number 0 is the initial state.

    Attributes:
        name: What messages call it.
        fraction: γ.
        ends: The time of each stage, as a part of the step.
        weights: For each stage's start, those of the old state and of the earlier stages.
        is_steady: Whether a stage solves 𝒜U = l, and so owes nothing to its start.
    """

    is_steady = False
    name: str
    fraction: float
    ends: tuple[float, ...]
    weights: tuple[tuple[float, ...], ...]

    @property
    def stages(self) -> int:
        """The number of stages, and so of solves, in a step."""
        return len(self.ends)

    def step_of(self, stage: int) -> int:
        """The step that a stage belongs to."""
        return (stage - 1) // self.stages + 1

    def stage_time(self, stage: int, time: TimeGrid) -> float:
        """The time at which a stage takes its coefficients."""
        return float(time.within(self.step_of(stage), self.ends[(stage - 1) % self.stages]))

    def stage_numbers(self, steps: range) -> range:
        """The stages of some consecutive steps."""
        return range((steps.start - 1) * self.stages + 1, (steps.stop - 1) * self.stages + 1)

    def start(self, stage: int, earlier: Any) -> Array:
        """Where a stage starts, given the results of earlier ones by their numbers."""
        place = (stage - 1) % self.stages
        weighted = enumerate(self.weights[place], stage - 1 - place)
        terms = [earlier[i] if w == 1 else w * earlier[i] for i, w in weighted if w]
        return sum(terms[1:], terms[0])

    def march(self, solve: StageAction, state: Array, steps: range) -> Array:
        """Take some steps. `solve` leads from a stage's start to its result."""
        for step in steps:
            numbers = self.stage_numbers(range(step, step + 1))
            results = {numbers.start - 1: state}
            for stage in numbers:
                state = results[stage] = solve(stage, self.start(stage, results))
        return state

    def march_back(self, solve_transposed: StageAction, adjoint: Array, steps: range) -> Array:
        """The transpose of `march`."""
        for step in reversed(steps):
            numbers = self.stage_numbers(range(step, step + 1))
            old_state = numbers.start - 1
            adjoints = {numbers[-1]: adjoint}
            for stage in reversed(numbers):
                of_start = solve_transposed(stage, adjoints.pop(stage))
                for i, weight in enumerate(self.weights[stage - numbers.start], old_state):
                    share = of_start if weight == 1 else weight * of_start
                    adjoints[i] = adjoints[i] + share if i in adjoints else share
            adjoint = adjoints[old_state]
        return adjoint

    @cached_property
    def polynomial(self) -> Array:
        """The step's coefficients of 1, T, T² and so on. The first is zero."""
        one = np.eye(self.stages + 1)[0]
        return self.march(lambda _, start: np.roll(start, 1), one, range(1, 2))

    def finish(self, T: Array, first: Array) -> Array:
        """From the small matrix T and the first stage's result, TX, to the whole step of X."""
        result = self.polynomial[-1] * first
        for coefficient in self.polynomial[-2:0:-1]:
            result = coefficient * first + T @ result
        return result

    def repeated(self, powers: Callable[[int], Operator], count: int) -> Operator:
        """So many steps of a model that does not change, given the powers of its T."""
        if not self.polynomial[:-1].any():
            return powers(count * self.stages)
        T, steps = powers(1), range(1, count + 1)
        return Operator(
            T.rows,
            T.cols,
            lambda block: self.march(lambda _, start: T.action(start), block, steps),
            lambda block: self.march_back(lambda _, end: T.T.action(end), block, steps),
            T.name,
        )

    @property
    def smearing(self) -> float:
        """The diffusion that steps add along a flow, over |v|²Δt.

        It is what the step's z² term exceeds that of exp(z) by, where T = 1 / (1 − γz).
        """
        power = np.arange(self.stages + 1)
        excess = self.fraction**2 * self.polynomial @ (power * (power + 1) / 2) - 0.5
        return round(float(excess), 12) + 0.0  # never -0.0


class BackwardEuler(Scheme):
    """One stage, from the old state to the step's end."""

    name = "Backward Euler"
    fraction = 1.0
    ends = (1.0,)
    weights = ((1.0,),)


class Sdirk2(Scheme):
    """Alexander's two stages: of second order, and it damps the shortest waves at once."""

    name = "SDIRK2"
    fraction = 1 - 0.5**0.5
    ends = (fraction, 1.0)
    weights = ((1.0,), (2 - 1 / fraction, 1 / fraction - 1))


class Steady(BackwardEuler):
    """The equation without its time derivative, at each window's end."""

    name, is_steady = "The steady scheme", True


SCHEMES = {"euler": BackwardEuler(), "sdirk2": Sdirk2(), "steady": Steady()}


def scheme_of(time: TimeGrid) -> Scheme:
    """That which a grid names."""
    if not isinstance(time, TimeGrid):
        raise InputError(f"time is {time!r}; it must be a TimeGrid.")
    return SCHEMES[time.scheme]
