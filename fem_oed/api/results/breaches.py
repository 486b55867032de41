"""The ways in which a given design breaks a plan's constraints."""

from collections.abc import Iterator

import numpy as np

from fem_oed.api.placing.request import having_status
from fem_oed.api.results.scored import Scored
from fem_oed.operators.plan import Plan
from fem_oed.operators.problem import Problem
from fem_oed.report.wording import counted, money, number, some_of
from fem_oed.runtime.errors import InputError
from fem_oed.selection.constraints import Constraints


def _too_close(problem: Problem, plan: Plan, design: list[int], fixed: set[int]) -> list[str]:
    """The pairs that `place` would not allow. Two installed sensors may be close."""
    members, positions = problem.candidates.members_of(design), problem.sensors.positions
    close = Constraints(
        len(design),
        count=1,
        positions=None if positions is None else positions[: members.sites.max() + 1],
        min_spacing=plan.min_spacing,
        members=members,
    ).close
    assert close is not None
    is_fixed, names = np.isin(design, list(fixed)), problem.candidates.names
    pairs = np.argwhere(np.triu(close) & ~np.outer(is_fixed, is_fixed))
    return [f"{names[design[one]]} with {names[design[other]]}" for one, other in pairs.tolist()]


def _breaches(problem: Problem, plan: Plan, design: list[int]) -> Iterator[str]:
    candidates, chosen = problem.candidates, set(design)
    if plan.count is not None and len(design) != plan.count:
        yield f"It has {counted(len(design), candidates.noun)}, where the count is {plan.count}."
    cost = float(candidates.costs[design].sum())
    if plan.budget is not None and cost > plan.budget * (1 + 1e-9):
        yield f"It costs {money(cost)}, where the budget is {money(plan.budget)}."
    fixed = set(having_status(problem, "fixed", plan.fixed))
    if missing := sorted(fixed - chosen):
        yield f"It leaves out the installed {some_of([candidates.names[i] for i in missing])}."
    if barred := sorted(chosen.intersection(having_status(problem, "forbidden", plan.forbidden))):
        yield f"It uses the forbidden {some_of([candidates.names[i] for i in barred])}."
    if plan.min_spacing and (pairs := _too_close(problem, plan, design, fixed)):
        spacing = f"{plan.min_spacing:g} {problem.report.length_unit or ''}".strip()
        yield f"It has sensors closer than {spacing}: {some_of(pairs)}."
    for limit in plan.limits:
        groups = candidates.sharing(limit.by)
        counts = {name: len(chosen.intersection(group)) for name, group in groups.items()}
        if full := [
            f"{count} with {name}" for name, count in counts.items() if count > limit.at_most
        ]:
            yield f"At most {limit.at_most} may share a {limit.by}, and it has {some_of(full)}."


def breaches(design: Scored) -> list[str]:
    """A sentence for each constraint of its problem's plan that a design breaks. Not collective."""
    problem, plan, found = design.problem, design.problem.plan, list[str]()
    try:
        found.extend(_breaches(problem, plan, design.indices))
    except InputError as error:  # the scores do not depend on the constraints, and stay valid
        found.append(f"Not all constraints could be checked: {error}")
    left = (design.worst_loss or {}).get("target_std_posterior", design.target_std_posterior)
    if plan.goal and left and design._target is plan.target and left > plan.goal * (1 + 1e-9):
        found.append(f"It leaves an error of {number(left)}, where the goal is {plan.goal:g}.")
    return found
