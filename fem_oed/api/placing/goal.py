"""The cheapest design that leaves a target's standard deviation within a goal."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np

from fem_oed.api.placing.search import run_search, timed
from fem_oed.api.scoring.combined import CombinedObjective
from fem_oed.api.scoring.combined_scores import CombinedScores, combined_scores, intact_scores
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
_VAGUE = 300  # times the goal; from such a prior on, designs that tie may differ by 1e-4 of it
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


def is_met(scored: CombinedScores, goal: float) -> bool:
    """Whether a design's scores meet a goal, rounding aside."""
    prior = scored.scores["target_std_prior"] ** 2
    return scored.std_left**2 <= (goal * (1 + 100 * _ROUNDING)) ** 2 + 1e-12 * prior


def warn_if_idle(goal: float, prior_std: float) -> None:
    """Say so if a goal needs no sensor."""
    if prior_std <= goal:
        warn(f"The goal is met with no reading: the prior's deviation is {prior_std:.4g}.")


def refuse_goal(
    objective: CombinedObjective,
    goal: float,
    constraints: Constraints,
    reached: float,
    lost: int,
    everyone: bool,
    proved: bool = False,
) -> NoReturn:
    """Say what is reached after a loss: by all candidates, or by the best design that was found."""
    count, noun = len(constraints.permitted()), objective.problem.candidates.noun
    cause = f"cannot be met: all {count} permitted {noun}s together reach"
    mend = "add sites or lower their noise"
    if not everyone:
        verb, mend = "cannot be met" if proved else "was not met", "relax those"
        cause = f"{verb} within min_spacing and limits: the best sensors found reach"
    digits = 4 if f"{reached:.4g}" != f"{goal:.4g}" else 9
    loss = f" after losing {lost}" if lost else " with none lost"
    raise InputError(
        f"goal = {goal:.9g} {cause} a target_std_posterior of {reached:.{digits}g}"
        f"{loss * bool(objective.failures)}. Raise goal, or {mend}."
    )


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

    def _left(self, value: float) -> float:
        return math.sqrt(max(self.prior - value, 0))

    def require_within_reach(self, constraints: Constraints) -> None:
        """Refuse a goal that all sites together miss, where they are quickly scored."""
        everyone, criterion = constraints.permitted(), self.criterion
        is_one_lost = self.objective.failures == 1

        def reached() -> float:
            intact = criterion.ceiling(everyone)
            return criterion.score(everyone) if is_one_lost and intact < math.inf else intact

        value = math.inf if criterion.lazy else on_root(self.objective.problem.comm, reached)
        if value < self.needed:
            left, lost = self._left(value), int(is_one_lost)
            refuse_goal(self.objective, self.std, constraints, left, lost, everyone=True)

    def cheapest(self, constraints: Constraints, method: str) -> Cheapest:
        """The cheapest design that a method finds in half of the time."""
        plan, criterion, failures = self.plan, self.criterion, self.objective.failures
        search = partial(cheapest, criterion, constraints, self.needed, method, seed=plan.seed)
        found = timed(self.objective.problem, criterion, plan.time_limit / 2, search)
        if not found.design:
            left, everyone = self._left(found.value), not constraints.has_conflicts
            refuse_goal(
                self.objective, self.std, constraints, left, failures, everyone, found.proved
            )
        return found


def reach_goal(
    objective: CombinedObjective, criteria: list[Criterion], constraints: Constraints, plan: Plan
) -> Reached:
    """The cheapest design that meets the plan's goal, and of those the best. Collective."""
    scored = intact_scores(objective, constraints.example)
    priors, is_estimated = scored.priors, scored.is_estimated
    assert priors is not None
    goal = _Goal(objective, criteria, priors, plan)
    warn_if_idle(goal.std, goal.prior**0.5)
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
        if chosen.value < goal.needed:  # under a vague prior, a tie may be far from the goal
            chosen = replace(chosen, indices=found.design, value=found.value)
        scored = combined_scores(objective, chosen.indices)
        if is_met(scored, goal.std):
            is_known = not is_estimated and scored.scores["exact"]
            is_cheapest = found.proved and is_known and goal.prior <= (_VAGUE * goal.std) ** 2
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
