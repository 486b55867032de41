"""Incremental 4D-Var: Gauss-Newton on the errors, around the linear MAP solve.

The cost of some errors e is ½ eᵀΓ⁻¹e, where Γ is their prior covariance, plus half the squared,
whitened residual of the run that they give. Γ may be singular. So every iterate is e = Γλ for a
λ that is carried along with it, and the first term is ½ λᵀe.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_oed.assimilation.map_estimate import MapEstimate
from fem_oed.nonlinear.runs import Runs
from fem_oed.operators.problem import Problem
from fem_oed.operators.system import System
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.runtime.errors import ComputationError

Solve = Callable[[System, Array], MapEstimate]  # from a linear system and its readings

_ROUNDING = 1e-9  # of the cost: a smaller fall cannot be told from the solves' errors
_ENOUGH = 1 / 3  # of the fall that the linearisation promises, which a step must deliver
_NEARLY_ALL = 0.9  # of it, which the first must deliver if there are to be no stages
_SHORTEST = 2.0**-20  # of a step
_STALLS = 3  # steps too small to measure that do not get smaller, after which rounding has won


class Iterate(NamedTuple):
    """Some errors, their λ, and the trajectory of the full model that they give."""

    errors: Array
    multipliers: Array
    trajectory: Array


class Step(NamedTuple):
    """The way from an iterate to the minimum of the cost that is linearised about it.

    Attributes:
        errors: Their change.
        multipliers: That of λ.
        length: In posterior standard deviations, of the quantity that it moves furthest.
    """

    errors: Array
    multipliers: Array
    length: float


@dataclass(frozen=True)
class Minimum:
    """Where the iterations ended.

    Attributes:
        trajectory: The estimate.
        linearised: The problem linearised about it.
        costs: The cost after each iteration.
        converged: Whether another would change nothing.
        next_move: The length of another's step.
    """

    trajectory: Array
    linearised: Problem
    costs: list[float]
    converged: bool
    next_move: float


class GaussNewton:
    """The minimisation of the full 4D-Var cost. Collective.

    Args:
        system: The design, on the problem as it is linearised about its prior mean.
        readings: Shape (reading times, the design's sites), with NaN where there is none.
        solve: The linear MAP solve.
    """

    CONVERGED = 1e-7  # standard deviations: a step that is no longer changes nothing

    def __init__(self, system: System, readings: Array, solve: Solve) -> None:
        self._system, self._readings, self._solve = system, readings, solve
        self._runs, self._whole = Runs(system.problem), len(readings)

    def _until(self, problem: Problem, count: int) -> System:
        """The design with the readings of the first `count` times alone."""
        taken = self._system.taken & (np.arange(self._whole) < count)[:, None]
        return System(problem, self._system.sites, taken)

    def _dot(self, left: Array, right: Array) -> float:
        return float(self._system.states.dots(left[:, None], right[:, None])[0])

    def _cost(self, at: Iterate, system: System) -> float:
        predicted = system.readings.gather(system.O @ at.trajectory)
        residual = system.errors.whitener @ (self._readings[system.taken] - predicted)
        # Rounding may differ between ranks, and the line search's verdict must not.
        twice = self._dot(at.errors, at.multipliers) + residual @ residual
        return system.problem.comm.bcast(float(twice) / 2)

    def _iterate(self, errors: Array, multipliers: Array) -> Iterate:
        trajectory = self._runs.run(errors[:, None], ["the estimate"])[:, 0]
        return Iterate(errors, multipliers, trajectory)

    def _moved(self, at: Iterate, step: Step, share: float) -> Iterate:
        errors = at.errors + share * step.errors
        return self._iterate(errors, at.multipliers + share * step.multipliers)

    def _step(self, at: Iterate, system: System, found: MapEstimate | None = None) -> Step:
        found = found or self._solve(system, self._readings[system.taken])
        target = system.L_inverse.T @ (system.O.T @ found.weights)
        errors, multipliers = system.covariance @ target - at.errors, target - at.multipliers
        seen = system.readings.gather(system.whitened @ (system.L_inverse @ errors))
        square = max(self._dot(errors, multipliers), 0) + seen @ seen
        return Step(errors, multipliers, system.problem.comm.bcast(float(square) ** 0.5))

    def _start(self) -> Iterate:
        nothing = np.zeros(self._system.states.local)
        return self._iterate(nothing, nothing)

    def _linearised(self, at: Iterate) -> Problem:
        return self._runs.linearised(at.errors, at.trajectory)

    def _search(self, at: Iterate, step: Step, system: System) -> tuple[Iterate, float]:
        """Halve a step until the cost falls enough: the new iterate and the share that was taken.

        If it never does, that share is 0.
        """
        cost, share = self._cost(at, system), 1.0
        while True:
            promised = step.length**2 * (share - share**2 / 2)
            try:
                trial = self._moved(at, step, share)
                if cost - self._cost(trial, system) >= _ENOUGH * promised:
                    return trial, share
            except ComputationError:  # a shorter step may stay where the model can be run
                if share <= _SHORTEST:
                    raise
            if share <= _SHORTEST or promised < _ROUNDING * cost / 100:
                return at, 0.0
            share /= 2

    def after(self, found: MapEstimate) -> tuple[float, float]:
        """The full cost of the estimate of one linear solve, and the length of a second step."""
        nothing = np.zeros(self._system.states.local)
        start = Iterate(nothing, nothing, nothing)
        at = self._moved(start, self._step(start, self._system, found), 1.0)
        step = self._step(at, self._until(self._linearised(at), self._whole))
        return self._cost(at, self._system), step.length

    def _stages(self, iterations: int) -> list[int]:
        """The reading times that some first iterations use, as the record is lengthened."""
        read = np.flatnonzero(self._system.taken.any(axis=1)) + 1
        count = min(iterations // 2, len(read) - 1)
        return read[len(read) * np.arange(1, count + 1) // (count + 1) - 1].tolist()

    def minimum(self, iterations: int) -> Minimum:
        """Take at most so many iterations from the prior mean.

        A chaotic model's cost has more minima the longer the record. So if the first step cannot be
        taken whole, the search starts again on the first readings, and adds the others in stages.
        """
        at = self._start()
        problem, costs = self._linearised(at), []
        with progress("Gauss-Newton iterations", iterations) as tick:
            step = self._step(at, self._until(problem, self._whole))
            stages = self._stages(iterations)
            if stages and not self._is_tiny(step, at) and not self._holds(at, step):
                for count in stages:
                    system = self._until(problem, count)
                    at = self._search(at, self._step(at, system), system)[0]
                    problem = self._linearised(at)
                    costs.append(self._cost(at, self._system))
                    tick()
                step = self._step(at, self._until(problem, self._whole))
            share, stalls = 1.0, 0
            while step.length > self.CONVERGED and stalls < _STALLS and len(costs) < iterations:
                if is_tiny := self._is_tiny(step, at):
                    at = self._moved(at, step, share)
                else:
                    at, share = self._search(at, step, self._system)
                    if not share:
                        break
                problem, before = self._linearised(at), step.length
                step = self._step(at, self._until(problem, self._whole))
                if is_tiny and step.length >= before:
                    share, stalls = share / 2, stalls + 1
                costs.append(self._cost(at, self._system))
                tick()
        converged = step.length <= self.CONVERGED or (stalls == _STALLS and step.length < 0.01)
        costs = costs or [self._cost(at, self._system)]
        return Minimum(at.trajectory, problem, costs, converged, step.length)

    def _is_tiny(self, step: Step, at: Iterate) -> bool:
        """Whether the cost cannot show what a step gains, so that it is taken on trust."""
        return step.length**2 < _ROUNDING * max(self._cost(at, self._system), 1)

    def _holds(self, at: Iterate, step: Step) -> bool:
        """Whether the whole of a step delivers nearly all that it promises."""
        try:
            reached = self._cost(self._moved(at, step, 1.0), self._system)
        except ComputationError:
            return False
        return self._cost(at, self._system) - reached >= _NEARLY_ALL * step.length**2 / 2
