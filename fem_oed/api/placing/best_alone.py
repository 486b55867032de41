"""The best design for each scenario alone, beside the one that serves them all."""

from dataclasses import replace
from typing import Any

from fem_oed.api.placing.search import run_search
from fem_oed.api.placing.trade_off import ANALYSIS_SHARE
from fem_oed.api.scoring.combined import CombinedObjective
from fem_oed.api.scoring.combined_scores import CombinedScores
from fem_oed.criteria.criterion import Criterion
from fem_oed.operators.plan import Plan
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.select import Selection
from fem_oed.selection.ties import exceeds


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
    hurried = replace(
        plan, method=method, time_limit=ANALYSIS_SHARE * plan.time_limit / len(criteria)
    )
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
