"""Choosing a design where one linearisation is not the whole story."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from fem_oed.api.pictures.design import Shown
from fem_oed.api.placing.analysis import installed_first, own_analysis, random_designs
from fem_oed.api.placing.request import constraints_of, in_case
from fem_oed.api.results.design import Design
from fem_oed.api.results.result import working_on
from fem_oed.api.scoring.draws import (
    averaged,
    checked_draws,
    is_nonlinear,
    require_search_over_draws,
    spread_over_draws,
)
from fem_oed.api.scoring.ensemble_scores import EnsembleObjective, is_ensemble
from fem_oed.api.scoring.long_scores import design_scores
from fem_oed.api.scoring.objective import Objective
from fem_oed.api.workspace import Workspace
from fem_oed.operators.plan import Plan, Target
from fem_oed.operators.problem import Problem
from fem_oed.runtime.console import muted, phase

Search = Callable[[Problem, Plan, Target | None], Design]  # on a linear problem
_RANDOM_DESIGNS = 50


def _unproved(design: Design) -> Design:
    """What is proved of a sample is not proved of the problem."""
    goal = design.goal and design.goal | {"proved_cheapest": False}
    return replace(design, upper_bound=None, proved_optimal=False, goal=goal)


def _about_prior_mean(problem: Problem, plan: Plan, indices: list[int]) -> Shown:
    """For pictures, which cannot show every draw or member."""
    name = None
    if plan.scenarios:
        name = plan.scenarios.names[int(plan.scenarios.weights.argmax())]
        problem = plan.scenarios.problems[name]
    objective = Objective(Workspace(problem, plan.seed))
    return Shown(problem, name, None, lambda at: design_scores(objective, indices).variances(at))


def _by_ensemble(problem: Problem, plan: Plan, target: Target | None, search: Search) -> Design:
    constraints_of(problem, plan)  # a mistake in them should not wait for the runs
    objective = EnsembleObjective(problem, plan, target)
    searched = objective.searched()
    phase("search")
    with muted():
        found = search(searched, plan, searched.plan.target)
    scores, criterion = objective.scores(found.indices), objective.criterion
    drawn = partial(random_designs, problem, objective.after_failures(), found.constraints)
    own = criterion.restricted(found.indices)
    analysis = own_analysis(problem, own, found.indices)
    return replace(
        _unproved(found),
        problem=problem,
        warnings=[],
        random_designs=drawn(scores["value"], _RANDOM_DESIGNS, found.seed),
        _target=objective.target,
        _shown=_about_prior_mean(problem, plan, found.indices),
        _trade_off=None,
        **scores,
        **installed_first(analysis, own, found.indices, found.constraints.fixed, True),
    )


def _by_draws(
    problem: Problem, plan: Plan, target: Target | None, search: Search, reduce: bool
) -> Design:
    with in_case(problem):
        require_search_over_draws(plan)
        constraints_of(problem, plan)

    def searched(own: Plan) -> Design:
        phase("search")
        return search(problem, own, target)

    design = averaged(problem, plan, target, searched, reduce)
    design = replace(design, _shown=_about_prior_mean(problem, plan, design.indices))
    return design if design.exact else _unproved(design)


def design_for(
    problem: Problem, plan: Plan, target: Target | None, search: Search, reduce: bool
) -> Design:
    """Search on an ensemble, on draws from the prior, or on the problem as it is. Collective."""
    with in_case(problem):
        draws = checked_draws(plan)
    if is_ensemble(problem):
        with working_on(problem, {"runs": 1, "search": 2}) as notes:
            design = _by_ensemble(problem, plan, target, search)
    elif draws:
        with working_on(problem, {"runs": 1, "search": 2}) as notes:
            design = _by_draws(problem, plan, target, search, reduce)
    elif plan.draws is None and not callable(plan.criterion) and is_nonlinear(problem, plan):
        with working_on(problem, {"search": 2, "draws": 1}) as notes:
            design = search(problem, plan, target)
            phase("draws")
            spread = spread_over_draws(problem, plan, target, design, reduce)
            design = replace(design, draws=spread)
    else:
        return search(problem, plan, target)
    return replace(design, warnings=list(dict.fromkeys([*design.warnings, *notes])))
