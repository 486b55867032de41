"""What a call asks of a design: the case's plan with the call's arguments, and its constraints."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from fem_oed.api.placing.goal import check_goal
from fem_oed.api.scoring.combined import CombinedObjective
from fem_oed.api.scoring.combined_scores import require_survivors
from fem_oed.api.workspace import plan_of
from fem_oed.criteria.failures import count_losses
from fem_oed.operators.plan import Limit, Plan
from fem_oed.operators.problem import Problem
from fem_oed.runtime.checks import one_of, positive
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import on_root
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.quotas import GroupLimit
from fem_oed.selection.select import METHODS, SUBSPACE_METHODS, refuse_subset_selection


@contextmanager
def in_case(problem: Problem) -> Iterator[None]:
    """Put the case file's path before the message of an `InputError` from the block."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{problem.source.path}: {error}" if problem.source else error) from None


def listed(key: str, sensors: Any) -> list[Any]:
    """Any collection of indices and names, or one name, as a list that JSON can hold."""
    if not isinstance(sensors, Iterable):
        raise InputError(f"{key} is of type {type(sensors).__name__}; list indices or names.")
    items = [sensors] if isinstance(sensors, str) else sensors
    return [item.item() if isinstance(item, np.generic) else item for item in items]


def plan_with(problem: Problem, given: dict[str, Any]) -> tuple[Plan, dict[str, Any]]:
    """The problem's plan with those arguments that are not None, and the keys that they change."""
    overrides = {key: value for key, value in given.items() if value is not None}
    for key, value in overrides.items():
        if key in ("fixed", "forbidden"):
            overrides[key] = listed(key, value)
        elif isinstance(value, np.generic):
            overrides[key] = value.item()
    # A goal and a size replace each other.
    if "goal" in overrides:
        overrides = {"count": None, "budget": None} | overrides
    elif overrides.keys() & {"count", "budget"} and plan_of(problem).goal is not None:
        overrides["goal"] = None
    return replace(plan_of(problem), **overrides), overrides


def having_status(problem: Problem, status: str, given: Sequence[int | str]) -> list[int]:
    """The candidates that have a status of their own, and those that a plan gives it."""
    candidates = problem.candidates
    marked = {index for index, own in enumerate(candidates.status) if own == status}
    return sorted(marked.union(candidates.indices(listed(status, given))))


def constraints_of(problem: Problem, plan: Plan) -> Constraints:
    """The plan's constraints, with those that the sites' own status sets."""
    candidates = problem.candidates

    fixed = having_status(problem, "fixed", plan.fixed)
    forbidden = having_status(problem, "forbidden", plan.forbidden)
    if not isinstance(plan.limits, Sequence) or not all(isinstance(e, Limit) for e in plan.limits):
        raise InputError('limits must be a list of Limit, such as [Limit("type", at_most=2)].')
    limits = [
        GroupLimit(each.by, candidates.sharing(each.by), each.at_most) for each in plan.limits
    ]
    return on_root(
        problem.comm,
        lambda: Constraints(
            candidates.count,
            plan.count,
            plan.budget if plan.goal is None else float(candidates.costs.sum()),
            candidates.costs,
            fixed,
            forbidden,
            problem.sensors.positions,
            plan.min_spacing,
            candidates.names,
            limits,
            candidates.members,
        ),
    )


def checked_constraints(objective: CombinedObjective, plan: Plan) -> Constraints:
    """The constraints, if the plan's method, goal and failures go with them and each other."""
    if plan.goal is not None:
        check_goal(plan)
    constraints = constraints_of(objective.problem, plan)
    is_phi = not objective.first.has_target and not callable(plan.criterion)
    can_pivot = is_phi and objective.is_plain and objective.first.work.problem.noise.shared is None
    if one_of("method", plan.method, METHODS) in SUBSPACE_METHODS and not can_pivot:
        refuse_subset_selection(plan.method)
    positive("time_limit", plan.time_limit, or_zero=True)
    limit = "the design has" if plan.count else "a design can have at most"
    require_survivors(objective.failures, constraints.largest, limit)
    if plan.count:
        count_losses(plan.count, objective.failures)
    return constraints
