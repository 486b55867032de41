"""What other counts or budgets would give, and what each scenario alone would."""

from dataclasses import replace
from functools import partial
from typing import Any

from fem_oed.api.combined import CombinedObjective
from fem_oed.api.combined_scores import CombinedScores
from fem_oed.api.search import run_search, timed
from fem_oed.criteria.criterion import Criterion
from fem_oed.operators.plan import Plan
from fem_oed.runtime.arrays import Array
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.select import Selection
from fem_oed.selection.ties import exceeds
from fem_oed.selection.trade_off import trade_off

_TIME_SHARE = 0.25  # of the time limit, that each of these analyses may take


def trade_off_entries(
    objective: CombinedObjective,
    constraints: Constraints,
    plan: Plan,
    indices: list[int],
    priors: Array | None,
    criterion: Criterion | None,
) -> list[dict[str, Any]]:
    """Good designs of other sizes, as `Design.trade_off` gives them. Collective."""
    if criterion is None:
        intact = objective.over_scenarios(objective.criteria()[0], priors)
        criterion = objective.after_failures(intact)
    costs, seconds = constraints.costs, _TIME_SHARE * plan.time_limit
    search = partial(trade_off, criterion, constraints, indices, is_by_cost(constraints))
    entries = []
    for design, value in timed(objective.problem, criterion, seconds, search):
        if len(design) > objective.failures:
            cost = float(costs[list(design)].sum())
            entries.append(
                {"count": len(design), "cost": cost, "sensors": [*design], "value": value}
            )
            if priors is not None:
                left = max(objective.variance(priors) - value, 0.0)
                entries[-1]["target_std_posterior"] = left**0.5
    return entries


def is_by_cost(constraints: Constraints) -> bool:
    """Whether it is money that limits a design, and not just the number of its sensors."""
    costs = constraints.costs[constraints.permitted()]
    return constraints.budget is not None and bool(costs.min() < costs.max())


def best_alone(
    objective: CombinedObjective,
    criteria: list[Criterion],
    constraints: Constraints,
    plan: Plan,
    chosen: Selection,
    scored: CombinedScores,
) -> list[dict[str, Any]]:
    """The scenarios' entries, each with the best design that is found for it alone. Collective."""
    entries = []
    method = "greedy" if plan.method in ("greedy", "random") else plan.method
    hurried = replace(plan, method=method, time_limit=_TIME_SHARE * plan.time_limit / len(criteria))
    for entry, criterion in zip(scored.scores["scenarios"], criteria, strict=True):
        if len(criteria) > 1 or objective.failures:
            own = replace(hurried, method="greedy") if criterion.lazy else hurried
            best = run_search(objective.problem, criterion, constraints, own, rival=chosen.indices)
        else:
            best = replace(chosen, value=entry["value"])
        entries.append(with_best_alone(entry, best, scored.scores["exact"]))
    return entries


def with_best_alone(entry: dict[str, Any], best: Selection, is_exact: bool) -> dict[str, Any]:
    """A scenario's entry with a design for it alone, which is at least as good as the chosen."""
    value = best.value if exceeds(best.value, entry["value"]) else entry["value"]
    alone = {"sensors": best.indices, "value": value}
    alone["proved_optimal"] = best.proved_optimal and is_exact
    if "target_std_posterior" in entry:
        left = entry["target_std_posterior"] ** 2 - (value - entry["value"])
        alone["target_std_posterior"] = max(left, 0.0) ** 0.5
    return entry | {"best_alone": alone}
