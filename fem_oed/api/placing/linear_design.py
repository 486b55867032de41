"""Choosing a design for a linear problem, or for one as it is linearised."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from fem_oed.api.pictures.design import Shown
from fem_oed.api.placing.analysis import (
    Comparisons,
    OwnAnalysis,
    comparisons,
    installed_first,
    own_analysis,
)
from fem_oed.api.placing.best_alone import best_alone, with_best_alone
from fem_oed.api.placing.goal import reach_goal
from fem_oed.api.placing.long_combined import long_combined_placement
from fem_oed.api.placing.long_placement import long_placement
from fem_oed.api.placing.request import checked_constraints, in_case
from fem_oed.api.placing.search import run_search
from fem_oed.api.placing.trade_off import trade_off_entries
from fem_oed.api.results.design import Design
from fem_oed.api.results.long_chance import Typical
from fem_oed.api.scoring.combined import CombinedObjective, workspaces
from fem_oed.api.scoring.combined_scores import (
    CombinedScores,
    gathered_scores,
    intact_scores,
    require_survivors,
    with_worst_loss,
)
from fem_oed.api.scoring.expected_error import expected_error
from fem_oed.api.scoring.long_route import require_design_memory, searches_long
from fem_oed.api.scoring.objective import Objective
from fem_oed.api.scoring.scores import Scores
from fem_oed.criteria.criterion import Criterion
from fem_oed.criteria.custom import Custom
from fem_oed.criteria.information import Information
from fem_oed.operators.plan import Plan, Target
from fem_oed.operators.problem import Problem
from fem_oed.operators.sensing.candidates import ALWAYS
from fem_oed.operators.system import System
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import CapabilityError, InputError
from fem_oed.runtime.ranks import together
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.select import SUBSPACE_METHODS, Selection
from fem_oed.sweeps.gram import Gram
from fem_oed.sweeps.route import fits_whole
from fem_oed.sweeps.shell_blocks import shell_blocks, vectors_that_fit


class Options(NamedTuple):
    """The arguments of `place` that are not in its plan, and the keys that it has overridden."""

    overrides: dict[str, Any]
    pivoting: str
    matrix_free: bool
    reduce: bool
    cache: str | Path | None


def linear_design(options: Options, problem: Problem, plan: Plan, target: Target | None) -> Design:
    """The design for a problem, or its scenarios, as they are linearised."""
    overrides, pivoting, matrix_free, reduce, cache = options
    works = workspaces(problem, plan, cache, reduce)
    with in_case(problem):
        objective = CombinedObjective(problem, works, plan, target)
        constraints = checked_constraints(objective, plan)
        pivots = pivoting != "column" and plan.method != "auto"
        if plan.method not in SUBSPACE_METHODS and (matrix_free or pivots):
            raise InputError("pivoting and matrix_free apply to the methods gks and raf.")

    with objective.working({"sweeps": 6, "search": 3, "analysis": 1}) as notes:
        if searches_by_filters(objective, plan, constraints.largest):
            placed = _long_placement(objective, constraints, plan, pivoting)
        else:
            placed = _placement(objective, constraints, plan, pivoting, matrix_free)
        chosen, scored, scores = placed.chosen, placed.scored, placed.scored.scores
        error = expected_error(objective, scored.each, constraints.fixed)
        if _tells_nothing(scores):
            warn(
                "No site tells anything about the target, so these sensors are arbitrary. Check "
                "that it is uncertain, and that it acts on the state before the last reading."
            )
    value, bound, number = scores["value"], chosen.upper_bound, scored.shown(objective)
    if bound and scores["exact"] and scores.get("target_std_error") == 0:
        bound = min(bound, scores["target_std_prior"] ** 2)
    return Design(
        problem=problem,
        seed=works[0].seed,
        warnings=notes,
        method=plan.method,
        upper_bound=value if chosen.proved_optimal else bound and max(bound, value),
        proved_optimal=chosen.proved_optimal,
        time_limit_reached=chosen.time_limit_reached,
        goal=placed.goal,
        expected_error=error,
        constraints=placed.constraints,
        _overrides=overrides,
        _target=objective.first.target,
        _shown=Shown(
            works[number].problem,
            plan.scenarios.names[number] if plan.scenarios else None,
            placed.grams[number],
            scored.each[number].variances,
        ),
        _trade_off=placed.trade_off,
        _typical=placed.typical,
        **scores,
        **placed.analysis,
        **placed.others,
    )


def searches_by_filters(objective: CombinedObjective, plan: Plan, sensors: int) -> bool:
    """Whether the search is that for a long record. It refuses now what would fail later."""
    first, problem = objective.first, objective.problem
    if problem.candidates.are_sites and plan.goal is None:
        require_design_memory(first, sensors)
    if callable(plan.criterion):
        return False
    if (problem.candidates.members.times != ALWAYS).any() and objective.is_too_long():
        raise CapabilityError(
            "With when or choose_times, the search needs the covariance of all readings, and that "
            f"of {problem.sensors.count} sites at {len(problem.observed):,} times is too large. "
            "Use fewer reading times, such as those of the visits alone, or fewer sites."
        )
    if plan.goal is not None or not objective.is_plain:
        return objective.is_too_long()
    # Subset selection needs no K for all candidates, only the design's own.
    rows = sensors * len(problem.observed)
    fits = plan.method in SUBSPACE_METHODS and fits_whole(first.work.problem.prior, rows)
    return not fits and searches_long(first)


def _tells_nothing(scores: Scores) -> bool:
    """Whether the value is at the level of rounding."""
    if "variance_removed" in scores:
        return scores["variance_removed"] <= 1e-14 * scores["target_std_prior"] ** 2
    intact = scores["worst_loss"]["value_intact"] if "worst_loss" in scores else scores["value"]
    return scores["criterion"] == "eig" and intact <= 1e-12 * max(scores["phi"], 1)


class _Placement(NamedTuple):
    chosen: Selection
    scored: CombinedScores
    constraints: Constraints
    analysis: OwnAnalysis
    others: Comparisons
    grams: Sequence[Gram | None]
    goal: dict[str, Any] | None = None
    trade_off: Callable[[], list[dict[str, Any]]] | None = None
    typical: Typical | None = None


def _long_placement(
    objective: CombinedObjective, constraints: Constraints, plan: Plan, pivoting: str
) -> _Placement:
    goal = None
    if objective.is_plain and plan.goal is None:
        chosen, own, analysis, typical = long_placement(
            objective.first, constraints, plan, pivoting
        )
        scored = gathered_scores(objective, [own])
        if objective.scenarios:
            (entry,), best = scored.scores["scenarios"], replace(chosen, value=own.scores["value"])
            scored.scores["scenarios"] = [with_best_alone(entry, best, own.scores["exact"])]
    else:
        chosen, scored, analysis, constraints, goal, typical = long_combined_placement(
            objective, constraints, plan
        )
    analysis = installed_first(analysis, scored.intact, chosen.indices, constraints.fixed, False)
    grams = [None] * len(scored.each)
    return _Placement(chosen, scored, constraints, analysis, {}, grams, goal, typical=typical)


def _placement(
    objective: CombinedObjective,
    constraints: Constraints,
    plan: Plan,
    pivoting: str,
    matrix_free: bool,
) -> _Placement:
    """Search on K, or on the user's own criterion."""
    work, goal = objective.first.work, None
    too_large = plan.method in SUBSPACE_METHODS and not work.fits_whole(work.scope())
    needs_no_gram = callable(plan.criterion) or matrix_free or too_large
    criteria, grams = _unformed(objective.first, plan) if needs_no_gram else objective.criteria()
    if plan.goal is None:
        chosen, scored, searched = _best_of_its_size(
            objective, criteria, constraints, plan, pivoting
        )
    else:
        with in_case(objective.problem):
            chosen, scored, searched, constraints, goal = reach_goal(
                objective, criteria, constraints, plan
            )
    caveats = [*(gram.covariance.caveat for gram in grams if gram), searched.caveat]
    if not searched.user_code and (caveat := next(filter(None, caveats), None)):
        warn(caveat)
        chosen = replace(chosen, upper_bound=None, proved_optimal=False)
        goal = goal and goal | {"proved_cheapest": False}
    if objective.needs_priors and scored.is_estimated:  # then so is what was maximised
        chosen = replace(chosen, upper_bound=None, proved_optimal=False)

    analysis = own_analysis(objective.problem, scored.intact, chosen.indices)
    analysis = installed_first(analysis, scored.intact, chosen.indices, constraints.fixed, True)
    if objective.scenarios and not objective.scenarios.are_drawn:
        scored.scores["scenarios"] = best_alone(
            objective, criteria, constraints, plan, chosen, scored
        )
    others = comparisons(objective, searched, constraints, plan, pivoting, scored.scores["value"])
    # A design keeps no copy of G that can be had again from its problem's K.
    kept = None if needs_no_gram or objective.holds_covariance else searched
    sizes = partial(
        trade_off_entries, objective, constraints, plan, chosen.indices, scored.priors, kept
    )
    trade_off = None if needs_no_gram else sizes
    return _Placement(chosen, scored, constraints, analysis, others, grams, goal, trade_off)


def _best_of_its_size(
    objective: CombinedObjective,
    criteria: list[Criterion],
    constraints: Constraints,
    plan: Plan,
    pivoting: str,
) -> tuple[Selection, CombinedScores, Criterion]:
    """The design for a count or a budget, its scores, and the criterion that was searched."""
    priors = (
        intact_scores(objective, constraints.example).priors if objective.needs_priors else None
    )
    searched = objective.after_failures(objective.over_scenarios(criteria, priors))
    chosen = run_search(objective.first.work.problem, searched, constraints, plan, pivoting)
    size = len(chosen.indices)
    require_survivors(objective.failures, size, "the best design that was found has only")
    scores, own, each = intact_scores(objective, chosen.indices)
    if searched.user_code:
        own = criteria[0].restricted(chosen.indices)
        scores["criterion"], scores["value"] = "custom", own.score(range(size))
    return chosen, CombinedScores(with_worst_loss(objective, scores, own), own, each), searched


def _unformed(objective: Objective, plan: Plan) -> tuple[list[Criterion], Sequence[Gram | None]]:
    """A criterion that does without K for all candidates, and that K if it is at hand."""
    work, function = objective.work, plan.criterion
    problem = work.problem
    if callable(function):

        def agreed(indices: list[int]) -> float:
            with together(problem.comm):
                value = function(indices)
            return problem.comm.bcast(value)

        return [Custom(agreed, problem.candidates.count)], [work.known_gram()]
    system = System(problem)
    width = vectors_that_fit(system.states)
    shell = shell_blocks(system.G, problem.readout, lambda s: work.gram_of(s).weak, width)
    return [Information(shell)], [work.known_gram()]
