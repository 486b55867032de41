"""The cheapest design that leaves a target's standard deviation within a goal."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np

from fem_oed.api.combined import CombinedObjective
from fem_oed.api.combined_scores import CombinedScores, combined_scores, intact_scores
from fem_oed.api.search import run_search, timed
from fem_oed.criteria.criterion import Criterion
from fem_oed.operators.plan import Plan
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.checks import positive
from fem_oed.runtime.console import phase, warn
from fem_oed.runtime.errors import ComputationError, InputError
from fem_oed.runtime.ranks import on_root
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.goal import Cheapest, cheapest, no_dearer
from fem_oed.selection.select import Selection

_METHODS = ("auto", "greedy", "exchange", "exact", "exhaustive")
_ROUNDING = 1e-9  # the share of the goal by which a design that meets it may seem to miss
_ATTEMPTS = 4  # where the variance is an estimate, which moves a little with the design


class Reached(NamedTuple):
    """A design that meets a goal.

    Attributes:
        chosen: The design; its bound is on those that cost no more.
        scored: Its scores.
        criterion: What was searched.
        constraints: On the designs that cost no more.
        goal: The goal, as design.json has it.
    """

    chosen: Selection
    scored: CombinedScores
    criterion: Criterion
    constraints: Constraints
    goal: dict[str, Any]


def check_goal(plan: Plan) -> None:
    """Refuse a goal that the rest of the plan contradicts."""
    positive("goal", plan.goal)
    if plan.count is not None or plan.budget is not None:
        raise InputError("goal stands in place of count and budget. Give it or them.")
    if plan.criterion != "variance":
        raise InputError("goal is a standard deviation, so it needs the criterion 'variance'.")
    if plan.method not in _METHODS:
        raise InputError(f"method {plan.method!r} cannot seek a goal. Use {', '.join(_METHODS)}.")


class _Goal:
    """The goal as a score to reach, given the target's prior variance in each scenario."""

    def __init__(
        self, objective: CombinedObjective, criteria: list[Criterion], priors: Array, plan: Plan
    ) -> None:
        assert plan.goal is not None
        self.objective, self.plan, self.std = objective, plan, plan.goal
        self.criterion = objective.after_failures(objective.over_scenarios(criteria, priors))
        self.prior = objective.variance(priors)
        # Only a design that outlasts its failures scores above 0.
        least = 1e-12 * self.prior * bool(objective.failures)
        self.needed = max(self.prior * (1 - 1e-13) - (self.std * (1 + _ROUNDING)) ** 2, least)

    def _refuse(self, cause: str, value: float, failures: int, mend: str) -> NoReturn:
        left = math.sqrt(max(self.prior - value, 0))
        digits = 4 if f"{left:.4g}" != f"{self.std:.4g}" else 9
        loss = f" after losing {failures}" if failures else " with none lost"
        raise InputError(
            f"goal = {self.std:.9g} {cause} a target_std_posterior of {left:.{digits}g}"
            f"{loss * bool(self.objective.failures)}. Raise goal, or {mend}."
        )

    def _refuse_all(self, count: int, value: float, failures: int) -> NoReturn:
        noun = self.objective.problem.candidates.noun
        cause = f"cannot be met: all {count} permitted {noun}s together reach"
        self._refuse(cause, value, failures, "add sites or lower their noise")

    def require_within_reach(self, constraints: Constraints) -> None:
        """Refuse a goal that all sites together miss, where they are quickly scored."""
        everyone, criterion = constraints.permitted(), self.criterion
        is_one_lost = self.objective.failures == 1

        def reached() -> float:
            intact = criterion.ceiling(everyone)
            return criterion.score(everyone) if is_one_lost and intact < math.inf else intact

        value = math.inf if criterion.lazy else on_root(self.objective.problem.comm, reached)
        if value < self.needed:
            self._refuse_all(len(everyone), value, int(is_one_lost))

    def cheapest(self, constraints: Constraints, method: str) -> Cheapest:
        """The cheapest design that a method finds in half of the time."""
        plan, criterion, failures = self.plan, self.criterion, self.objective.failures
        search = partial(cheapest, criterion, constraints, self.needed, method, seed=plan.seed)
        found = timed(self.objective.problem, criterion, plan.time_limit / 2, search)
        if not found.design and not constraints.has_conflicts:
            self._refuse_all(len(constraints.permitted()), found.value, failures)
        if not found.design:
            verb = "cannot be met" if found.proved else "was not met"
            cause = f"{verb} within min_spacing and limits: the best sensors found reach"
            self._refuse(cause, found.value, failures, "relax those")
        return found


def reach_goal(
    objective: CombinedObjective, criteria: list[Criterion], constraints: Constraints, plan: Plan
) -> Reached:
    """The cheapest design that meets the plan's goal, and of those the best. Collective."""
    scored = intact_scores(objective, constraints.example)
    priors, is_estimated = scored.priors, scored.is_estimated
    assert priors is not None
    goal = _Goal(objective, criteria, priors, plan)
    if goal.prior <= goal.std**2:
        warn(f"The goal is met with no reading: the prior's deviation is {goal.prior**0.5:.4g}.")
    if is_estimated:
        # An estimate is off by a share of the variance that is left, so little must be left.
        search = partial(cheapest, goal.criterion, constraints, goal.needed, "greedy")
        near = timed(objective.problem, goal.criterion, 0, search).design or constraints.permitted()
        priors = intact_scores(objective, near).priors
    phase("search")
    for _ in range(_ATTEMPTS):
        assert priors is not None
        goal = _Goal(objective, criteria, priors, plan)
        goal.require_within_reach(constraints)
        found = goal.cheapest(constraints, plan.method)
        within, rest = (
            no_dearer(constraints, found.design),
            replace(plan, time_limit=plan.time_limit / 2),
        )
        chosen = run_search(objective.problem, goal.criterion, within, rest, rival=found.design)
        scored = combined_scores(objective, chosen.indices)
        if scored.std_left**2 <= (goal.std * (1 + 100 * _ROUNDING)) ** 2 + 1e-9 * goal.prior:
            is_cheapest = found.proved and not is_estimated and scored.scores["exact"]
            chosen = replace(
                chosen,
                proved_optimal=chosen.proved_optimal and is_cheapest,
                time_limit_reached=chosen.time_limit_reached or found.time_limit_reached,
            )
            entry = {"std": goal.std, "proved_cheapest": is_cheapest}
            return Reached(chosen, scored, goal.criterion, within, entry)
        assert scored.priors is not None
        priors, is_estimated = np.maximum(priors, scored.priors), True
    raise ComputationError(
        f"The target's variance is known too roughly to settle goal = {goal.std:g}: the last "
        f"design, of {len(chosen.indices)} sensors, reaches {scored.std_left:.6g}. Give a count."
    )
