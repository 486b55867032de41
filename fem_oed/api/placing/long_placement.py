"""Choosing, scoring and analysing a design on a long record."""

from dataclasses import replace
from functools import partial

from fem_oed.api.placing.analysis import OwnAnalysis, analysis_entries, own_analysis
from fem_oed.api.placing.long_search import long_search
from fem_oed.api.results.long_chance import Typical, typical_design
from fem_oed.api.scoring.long_scores import design_scores, long_scores
from fem_oed.api.scoring.objective import Objective
from fem_oed.api.scoring.scores import ScoredDesign
from fem_oed.criteria.criterion import Criterion
from fem_oed.operators.plan import Plan
from fem_oed.operators.problem import Problem
from fem_oed.records.criterion import FilterCriterion
from fem_oed.runtime.console import phase, warn
from fem_oed.selection.analysis import gain_curve
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.select import Selection

_ANALYSIS_EFFORT = 2e11  # the operations that the filters of a design's analysis may take


def long_analysis(
    problem: Problem, searched: Criterion, own: Criterion, indices: list[int]
) -> OwnAnalysis:
    """The sensors in the search's order, with the whole record's values if those are cheap."""
    count = len(indices)
    if not isinstance(own, FilterCriterion) or count**2 * own.effort <= _ANALYSIS_EFFORT / 10:
        return own_analysis(problem, own, indices)
    order = [indices.index(index) for index, _ in gain_curve(searched, indices)]
    is_cheap, whole = 2 * count * own.effort <= _ANALYSIS_EFFORT, own.score(order)
    values = [own.score(order[:size]) if is_cheap else None for size in range(1, count)]
    losses = own.losses(range(count)).clip(0).tolist() if is_cheap else None
    return analysis_entries(problem, indices, zip(order, [*values, whole], strict=True), losses)


def long_placement(
    objective: Objective, constraints: Constraints, plan: Plan, pivoting: str
) -> tuple[Selection, ScoredDesign, OwnAnalysis, Typical]:
    """The design, its scores for the whole record, each sensor's worth, and a random rival."""
    chosen, searched, stand_in, filters = long_search(objective, constraints, plan, pivoting)
    indices = chosen.indices
    phase("analysis")
    scored = (
        long_scores(objective, indices, filters) if filters else design_scores(objective, indices)
    )
    if stand_in:
        scored.scores["route"] += f", searched on {stand_in}"
    if searched.caveat and chosen.upper_bound is not None:
        warn(searched.caveat)
    if searched.caveat or not scored.scores["exact"]:
        chosen = replace(chosen, upper_bound=None, proved_optimal=False)
    problem, seed = objective.work.problem, objective.work.seed

    def true_value(design: list[int]) -> float:
        return design_scores(objective, design).scores["value"]

    typical = partial(typical_design, problem, searched, constraints, seed, true_value)
    return chosen, scored, long_analysis(problem, searched, scored.criterion, indices), typical
