"""Answers to a planner's questions, as they stand in design.json."""

from dataclasses import replace
from functools import partial
from typing import Any

from fem_oed.api.search import run_search
from fem_oed.api.workspace import Workspace
from fem_oed.criteria.criterion import Criterion
from fem_oed.criteria.custom import Custom
from fem_oed.criteria.information import Information
from fem_oed.criteria.variance import VarianceRemoved
from fem_oed.operators.plan import Plan
from fem_oed.operators.problem import Problem
from fem_oed.runtime.ranks import on_root
from fem_oed.selection.answers import failure_loss, gain_curve, random_scores
from fem_oed.selection.constraints import Constraints


def own_answers(problem: Problem, own: Criterion, indices: list[int]) -> dict[str, Any]:
    """The gain curve and the loss if each sensor fails, from the criterion on the design alone."""
    places, names = range(len(indices)), problem.sensors.names
    return {
        "gain_curve": [
            {"count": count, "index": indices[place], "value": value}
            for count, (place, value) in enumerate(gain_curve(own, places), 1)
        ],
        "failure_loss": [
            {"index": index, "name": names[index], "loss": loss}
            for index, loss in zip(indices, failure_loss(own, places), strict=True)
        ],
    }


def comparisons(
    work: Workspace,
    objective: Criterion,
    constraints: Constraints,
    plan: Plan,
    pivoting: str,
    value: float,
) -> dict[str, Any]:
    """Random designs, and the design made without model error. Both need G whole."""
    if objective.lazy:
        return {}
    problem, custom = work.problem, isinstance(objective, Custom)
    rows = constraints.largest * len(problem.observed)
    count = 50 if custom else max(20, min(500, int(1e10 / rows**3)))
    draw = partial(random_scores, objective, constraints, count, work.seed)
    values = draw() if custom else on_root(problem.comm, draw)
    answers: dict[str, Any] = {
        "random_designs": {
            "count": count,
            "values": values.tolist(),
            "mean": float(values.mean()),
            "best": float(values.max()),
            "share_beaten": float((values < value - 1e-9 * abs(value)).mean()),
        }
    }
    if not custom and len(problem.terms) > 1 and plan.method != "random":
        blind: Criterion = Information(work.gram().strong)
        if plan.criterion == "variance":
            blind = VarianceRemoved(work.gram().strong, work.target(plan.target, strong=True))
        # Like is compared with like, but a second search for a proof would double the wait.
        method = plan.method if plan.method in ("greedy", "gks", "raf") else "exchange"
        blind_plan = replace(plan, method=method)
        sites = run_search(problem.strong(), blind, constraints, blind_plan, pivoting).indices
        score = objective.score(sites)
        answers["strong_design"] = {"sensors": sites, "value": score, "loss": value - score}
    return answers
