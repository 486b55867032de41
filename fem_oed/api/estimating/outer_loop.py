"""The estimate for a nonlinear problem: more Gauss-Newton iterations, or a test of the first."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fem_oed.api.estimating.long_estimate import long_map_estimate, long_solution
from fem_oed.api.estimating.short_estimate import short_map_estimate, short_solution
from fem_oed.api.estimating.solution import Request, Solution
from fem_oed.api.workspace import Workspace
from fem_oed.assimilation.map_estimate import MapEstimate
from fem_oed.nonlinear.gauss_newton import GaussNewton
from fem_oed.operators.problem import Problem
from fem_oed.operators.system import System
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import muted, warn
from fem_oed.runtime.errors import CapabilityError, ComputationError, InputError

_SETTLED = 0.1  # standard deviations: a smaller move is no reason to warn
_MORE = "Allow more Gauss-Newton iterations, with --outer or outer=."


class Outcome(NamedTuple):
    """A solution, the problem whose linearisation it belongs to, and the iterations' entries."""

    solution: Solution
    problem: Problem
    entries: dict[str, Any]

    @property
    def has_settled(self) -> bool:
        """Whether the linearisation is good enough for the readings to be blamed for a misfit."""
        return (self.entries.get("next_move") or 0) <= 1 and self.entries.get("costs") != []


def _on(request: Request, system: System, values: Array) -> Request:
    """The request for another linearisation."""
    work = Workspace(system.problem, request.work.seed, reduce=request.work.reduce)
    return replace(request, work=work, system=system, without=[], values=values)


def _solution(request: Request) -> Solution:
    """By the linear route that suits the record."""
    return (long_solution if request.is_long else short_solution)(request)


def _gauss_newton(request: Request) -> GaussNewton:
    def solve(system: System, values: Array) -> MapEstimate:
        own = _on(request, system, values)
        with muted():
            return (long_map_estimate if own.is_long else short_map_estimate)(own)

    table = np.full(request.system.taken.shape, np.nan)
    table[request.system.taken] = request.values
    return GaussNewton(request.system, table, solve)


def _first_iteration(request: Request, solved: Solution) -> dict[str, Any]:
    """How far one linearisation holds, from a second that is only tried."""
    if not request.system.model.has_adjoint:
        return {"costs": [solved.found.misfit]}
    try:
        cost, move = _gauss_newton(request).after(solved.found)
    except (ComputationError, InputError) as error:
        warn(f"One linearisation may not hold, as the full model fails from it. {error} {_MORE}")
        return {"costs": [], "converged": False}
    if move > 1:
        warn(
            "One linearisation does not hold here: another iteration would move the estimate by "
            f"{move:.3g} of its standard deviations. {_MORE}"
        )
    return {"costs": [cost], "converged": move <= GaussNewton.CONVERGED, "next_move": move}


def _iterated(request: Request, outer: int) -> Outcome:
    if not request.system.model.has_adjoint:
        raise CapabilityError("outer needs the model's adjoint when the state is this large.")
    found, system = _gauss_newton(request).minimum(outer), request.system
    final = System(found.linearised, system.sites, system.taken)
    own = _on(request, final, request.values)
    quantity = None if request.target is None else own.work.quantity(request.target)
    solved = _solution(replace(own, quantity=quantity))
    estimate = replace(
        solved.found, slots=final.states.split(found.trajectory), misfit=found.costs[-1]
    )
    if not found.converged and found.next_move > _SETTLED:
        mend = _MORE if len(found.costs) == outer else "No shorter step lowers the misfit."
        warn(
            f"Gauss-Newton has not converged: after {len(found.costs)} iteration(s), another "
            f"would move the estimate by {found.next_move:.3g} of its standard deviations. {mend}"
        )
    entries = {"costs": found.costs, "converged": found.converged, "next_move": found.next_move}
    return Outcome(replace(solved, found=estimate), found.linearised, entries | {"outer": outer})


def outer_loop(request: Request, outer: int) -> Outcome:
    """Take at most so many iterations, each around a linear solve. Collective."""
    problem = request.system.problem
    is_linear = not problem.linearised or not len(request.values)
    if outer > 1 and not is_linear:
        return _iterated(request, outer)
    solved = _solution(request)
    if is_linear:
        entries = {"costs": [solved.found.misfit], "converged": True, "next_move": 0.0}
        return Outcome(solved, problem, entries)
    return Outcome(solved, problem, _first_iteration(request, solved))
