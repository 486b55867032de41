"""What other counts or budgets would give."""

from functools import partial
from typing import Any

from fem_oed.api.placing.search import timed
from fem_oed.api.scoring.combined import CombinedObjective
from fem_oed.criteria.criterion import Criterion
from fem_oed.operators.plan import Plan
from fem_oed.runtime.arrays import Array
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.trade_off import trade_off

ANALYSIS_SHARE = 0.25  # of the time limit, that an analysis which searches may take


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
    costs, seconds = constraints.costs, ANALYSIS_SHARE * plan.time_limit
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
