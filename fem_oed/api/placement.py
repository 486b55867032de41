"""Choosing a design."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from fem_oed.api.placing.linear_design import Options, linear_design
from fem_oed.api.placing.nonlinear_design import design_for
from fem_oed.api.placing.request import plan_with
from fem_oed.api.results.design import Design
from fem_oed.operators.plan import Limit, Target
from fem_oed.operators.problem import Problem
from fem_oed.operators.scenarios import Scenarios


def place(
    problem: Problem,
    k: int | None = None,
    *,
    budget: float | None = None,
    goal: float | None = None,
    method: str | None = None,
    criterion: str | Callable[[list[int]], float] | None = None,
    target: Target | None = None,
    fixed: Sequence[int | str] | None = None,
    forbidden: Sequence[int | str] | None = None,
    min_spacing: float | None = None,
    limits: Sequence[Limit] | None = None,
    failures: int | None = None,
    scenarios: Scenarios | None = None,
    draws: int | None = None,
    time_limit: float | None = None,
    seed: int | None = None,
    pivoting: str = "column",
    matrix_free: bool = False,
    reduce: bool = True,
    cache: str | Path | None = None,
) -> Design:
    """Choose sensors. Collective. An argument left out is taken from the case's `[design]`.

    Args:
        problem: The problem.
        k: The number of sensors, fixed ones included.
        budget: The most that they may cost, fixed ones included.
        goal: With "variance", in place of `k` and `budget`: the design is the cheapest that leaves
            the target no greater standard deviation, after any failures, and of those the best.
        method: "auto" (default), "greedy", "gks", "raf", "exchange", "exact", "exhaustive" or
            "random".
        criterion: "eig" (default), "variance", or a function of the chosen indices to maximise,
            which every rank calls.
        target: What the criterion is about. Default: for "variance" the state everywhere and
            always, and for "eig" all that is uncertain.
        fixed: Sensors already installed, by index or name.
        forbidden: Sites that may not be used.
        min_spacing: The least distance from a new sensor to any other.
        limits: On how many sensors of a kind there may be.
        failures: The design is the best after its worst loss of so many sensors (0).
        scenarios: Versions of the problem, for all of which the design must serve.
        draws: For a nonlinear problem, the criterion is its mean over the linearisations about so
            many draws from the prior. By default it is that about the prior mean, and the design
            is then tried on four draws; 0 saves that work.
        time_limit: Seconds for the search and its bound (10), after G is known.
        seed: For every random draw (0).
        pivoting: For "gks" and "raf": "column", or "strong" for strong rank-revealing QR.
        matrix_free: For "gks" and "raf": work from shell matrices, and never form G for all
            candidates. They do so anyway when G is too large.
        reduce: Whether G may come from the reduced sweep.
        cache: A folder in which a case's G is saved, and looked for.
    """
    given: dict[str, Any] = {"count": k, "budget": budget, "method": method, "criterion": criterion}
    given |= {"fixed": fixed, "forbidden": forbidden, "min_spacing": min_spacing}
    given |= {"goal": goal, "limits": limits, "failures": failures, "scenarios": scenarios}
    given |= {"draws": draws, "time_limit": time_limit, "seed": seed}
    plan, overrides = plan_with(problem, given)
    options = Options(overrides, pivoting, matrix_free, reduce, cache)
    return design_for(problem, plan, target, partial(linear_design, options), reduce)
