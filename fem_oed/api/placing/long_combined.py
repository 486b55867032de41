"""Choosing a design for scenarios, failures, bundles or a goal, on a record too long to have K."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fem_oed.api.placing.analysis import OwnAnalysis
from fem_oed.api.placing.best_alone import with_best_alone
from fem_oed.api.placing.goal import is_met, refuse_goal, warn_if_idle
from fem_oed.api.placing.long_placement import long_analysis
from fem_oed.api.placing.long_pooling import pooled_criterion, suits_pooling
from fem_oed.api.placing.long_search import (
    excerpt_criterion,
    excerpt_search,
    search_bytes,
    warn_no_proof,
)
from fem_oed.api.placing.request import in_case
from fem_oed.api.results.long_chance import Typical, typical_design
from fem_oed.api.scoring.combined import CombinedObjective
from fem_oed.api.scoring.combined_scores import (
    CombinedScores,
    intact_scores,
    require_survivors,
    with_worst_loss,
)
from fem_oed.api.scoring.long_scores import design_scores, require_scorable
from fem_oed.api.scoring.objective import Objective
from fem_oed.criteria.criterion import Criterion
from fem_oed.criteria.failures import AfterFailures
from fem_oed.operators.plan import Plan
from fem_oed.records.criterion import FilterCriterion
from fem_oed.records.excerpts import excerpts
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import phase
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.goal import cheapest_by_trials, no_dearer
from fem_oed.selection.select import Selection

_ROUNDS = 3  # of the search for the worst case of a variance
_TRIAL_SHARE = 0.25  # of the time limit, for each size that a goal tries


class LongCombined(NamedTuple):
    """A design, its scores and analysis, its constraints, its goal if any, and a random rival."""

    chosen: Selection
    scored: CombinedScores
    analysis: OwnAnalysis
    constraints: Constraints
    goal: dict[str, Any] | None
    typical: Typical


def _stand_in(objective: Objective) -> Criterion:
    if suits_pooling(objective):
        return pooled_criterion(objective)[0]
    return excerpt_criterion(objective, excerpts(objective.work.problem, objective.target))


class _ExcerptSearch:
    """Searches on excerpts of each scenario's record, and scores on the whole records."""

    def __init__(self, objective: CombinedObjective, plan: Plan, sensors: int) -> None:
        self.objective = objective
        self.criteria: list[Criterion] = []
        for own in objective.in_turn("Scenarios"):
            require_scorable(own, sensors)
            search_bytes(own, plan)
            self.criteria.append(_stand_in(own))
        self._priors: Array | None = None
        self._scored: dict[tuple[int, ...], CombinedScores] = {}

    @property
    def intact(self) -> Criterion:
        """The criterion on the excerpts, with no sensor lost."""
        return self.objective.over_scenarios(self.criteria, self._priors)

    @property
    def searched(self) -> Criterion:
        """The same after the failures."""
        failures = self.objective.failures
        return AfterFailures(self.intact, failures) if failures else self.intact

    def search(self, constraints: Constraints, plan: Plan) -> Selection:
        """The best design that is found on the excerpts."""
        return excerpt_search(self.objective.problem, self.searched, constraints, plan)

    def intact_scores(self, indices: list[int]) -> CombinedScores:
        """A design's scores with no sensor lost. Later searches learn from them."""
        if tuple(indices) not in self._scored:
            self._scored[tuple(indices)] = intact_scores(self.objective, indices)
        found = self._scored[tuple(indices)]
        if self.objective.needs_priors:
            # With these in place of the priors, the excerpts leave this design's true variances.
            left = np.array([one.scores["target_std_posterior"] for one in found.each]) ** 2
            self._priors = left + [each.score(indices) for each in self.criteria]
        return found

    def scores(self, indices: list[int]) -> CombinedScores:
        """The same after the failures."""
        found = self.intact_scores(indices)
        return found._replace(scores=with_worst_loss(self.objective, found.scores, found.intact))


def _best_of_its_size(searches: _ExcerptSearch, constraints: Constraints, plan: Plan) -> Selection:
    """Which scenario is the worst shows only in the true scores, so that search is repeated."""
    objective = searches.objective
    found: list[Selection] = []
    for _ in range(_ROUNDS if objective.needs_priors else 1):
        chosen = searches.search(constraints, plan)
        size = len(chosen.indices)
        require_survivors(objective.failures, size, "the best design that was found has only")
        if any(chosen.indices == each.indices for each in found):
            break
        found.append(replace(chosen, value=searches.scores(chosen.indices).scores["value"]))
    return max(found, key=lambda each: each.value)


def _for_goal(
    searches: _ExcerptSearch, constraints: Constraints, plan: Plan, goal: float
) -> Selection:
    """The cheapest that meets a goal, of the designs that the excerpts give for some sizes."""
    objective, hurried = (
        searches.objective,
        replace(plan, time_limit=_TRIAL_SHARE * plan.time_limit),
    )
    tried: list[Selection] = []

    def meets(scores: Callable[[list[int]], CombinedScores]) -> bool:
        return is_met(scores(tried[-1].indices), goal)

    def trial(within: Constraints) -> list[int]:
        tried.append(searches.search(within, hurried))
        # The losses cost a filter each, and are not needed if the whole design falls short.
        outlasts = len(tried[-1].indices) > objective.failures
        return tried[-1].indices * (
            outlasts and meets(searches.intact_scores) and meets(searches.scores)
        )

    design = cheapest_by_trials(constraints, objective.failures, trial)
    if not design:
        largest, is_whole = tried[-1].indices, not meets(searches.intact_scores)
        reached = (searches.intact_scores if is_whole else searches.scores)(largest).std_left
        lost = 0 if is_whole else objective.failures
        refuse_goal(
            objective, goal, constraints, reached, lost, everyone=not constraints.has_conflicts
        )
    warn_if_idle(goal, searches.intact_scores(design).scores["target_std_prior"])
    stopped = any(each.time_limit_reached for each in tried)
    return Selection(design, 0.0, plan.method, time_limit_reached=stopped)


def _add_best_alone(
    searches: _ExcerptSearch,
    constraints: Constraints,
    plan: Plan,
    chosen: Selection,
    scored: CombinedScores,
) -> None:
    objective, entries = searches.objective, scored.scores.get("scenarios", [])
    for number, entry in enumerate(entries):
        own, best = objective.objectives[number], replace(chosen, value=entry["value"])
        hurried = replace(plan, time_limit=_TRIAL_SHARE * plan.time_limit / len(entries))
        rival = excerpt_search(objective.problem, searches.criteria[number], constraints, hurried)
        if rival.indices != chosen.indices:
            found = replace(rival, value=design_scores(own, rival.indices).scores["value"])
            best = max(best, found, key=lambda each: each.value)
        entries[number] = with_best_alone(entry, best, is_exact=False)


def long_combined_placement(
    objective: CombinedObjective, constraints: Constraints, plan: Plan
) -> LongCombined:
    """The design, with its scores for the whole records."""
    searches, goal = _ExcerptSearch(objective, plan, constraints.largest), None
    if plan.goal is None:
        chosen = _best_of_its_size(searches, constraints, plan)
    else:
        with in_case(objective.problem):
            chosen = _for_goal(searches, constraints, plan, plan.goal)
        constraints = no_dearer(constraints, chosen.indices)
        goal = {"std": plan.goal, "proved_cheapest": False}
    warn_no_proof(plan, "excerpts")
    phase("analysis")
    scored = searches.scores(chosen.indices)
    scored.scores["route"] += ", searched on excerpts"
    if objective.scenarios and not objective.scenarios.are_drawn:
        _add_best_alone(searches, constraints, plan, chosen, scored)

    whole = FilterCriterion(lambda places: (scored.intact.score(places), 0.0), len(chosen.indices))
    whole.effort = sum(getattr(each.criterion, "effort", 0.0) for each in scored.each)
    analysis = long_analysis(objective.problem, searches.intact, whole, chosen.indices)
    typical = partial(
        typical_design,
        objective.problem,
        searches.searched,
        constraints,
        objective.first.work.seed,
        lambda design: searches.scores(design).scores["value"],
        objective.failures,
    )
    return LongCombined(chosen, scored, analysis, constraints, goal, typical)
