"""A nonlinear problem's criterion over its linearisations about draws from the prior."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fem_oed.api.results.scored import Scored
from fem_oed.api.scoring.combined import CombinedObjective, workspaces
from fem_oed.api.scoring.combined_scores import intact_scores
from fem_oed.api.scoring.scores import Scores
from fem_oed.linalg.draws import standard_error
from fem_oed.nonlinear.runs import Runs
from fem_oed.operators.plan import Plan, Target
from fem_oed.operators.problem import Problem
from fem_oed.operators.scenarios import Scenarios
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.checks import integer
from fem_oed.runtime.console import muted, progress, warn
from fem_oed.runtime.errors import CapabilityError, ComputationError, InputError
from fem_oed.runtime.memory import require_memory
from fem_oed.runtime.ranks import has_spare_communicators
from fem_oed.selection.select import SUBSPACE_METHODS
from fem_oed.sweeps.route import factor_bytes, whole_bytes

_ERROR = "target_std_posterior"
_FEW_DRAWS = 4  # that show how the score of a design from one linearisation varies


class Draws(Scenarios):
    """Each scenario, or the problem if there are none, linearised about each of some draws.

    A draw has the same random numbers in every scenario. Collective.

    Args:
        problem: The problem.
        plan: It has the scenarios and the seed.
        numbers: Which draws of the seed's endless sample.
    """

    are_drawn = True

    def __init__(self, problem: Problem, plan: Plan, numbers: range) -> None:
        self.given = plan.scenarios
        versions = self.given.versions_of(problem) if self.given else [problem]
        prefixes = [f"{name}, " for name in self.given.names] if self.given else [""]
        problems = {}
        with progress("Linearising about draws", len(versions) * len(numbers)) as tick:
            for prefix, version in zip(prefixes, versions, strict=True):
                for number in numbers:
                    name = f"{prefix}member {number} of the draws"
                    problems[name] = _about_draw(version, number, plan.seed, name)
                    tick()
        self.given_weights = self.given.weights if self.given else np.ones(1)
        super().__init__(problems, np.repeat(self.given_weights, len(numbers)))

    def table(self, entries: list[dict[str, Any]], key: str) -> Array:
        """One figure of the scenarios' entries, shape (given scenarios, draws)."""
        return np.reshape([entry[key] for entry in entries], (len(self.given_weights), -1))


def _about_draw(problem: Problem, number: int, seed: int, name: str) -> Problem:
    if not problem.linearised:
        return problem
    if not has_spare_communicators(problem.comm):
        raise ComputationError(
            f"MPI has no communicators left for {name}, as each linearisation holds a few. "
            "Use fewer draws."
        )
    runs = Runs(problem)
    errors = runs.draws(slice(number, number + 1), integer("seed", seed, 0), "draws")
    trajectory = runs.run(errors, [name])[:, 0]
    try:
        return runs.linearised(errors[:, 0], trajectory)
    except ComputationError as error:
        raise ComputationError(f"Linearising about {name} failed. {error}") from error


def is_nonlinear(problem: Problem, plan: Plan) -> bool:
    """Whether the problem, or any of its scenarios, is only a linearisation."""
    given = plan.scenarios
    versions = given.versions_of(problem) if isinstance(given, Scenarios) else [problem]
    return any(each.linearised for each in versions)


def checked_draws(plan: Plan) -> int:
    """How many draws the criterion is averaged over; 0 for none."""
    count = 0 if plan.draws is None else integer("draws", plan.draws, 0)
    if count == 1:
        raise InputError("draws is 1, which gives no standard error. Use 2 or more, or 0 for none.")
    if count and not isinstance(plan.scenarios, Scenarios | None):
        raise InputError('scenarios must be Scenarios, such as Scenarios({"west": problem}).')
    if count and callable(plan.criterion):
        raise InputError("draws has no effect on a criterion of your own. Remove it.")
    if count and plan.scenarios and plan.scenarios.combine == "worst":
        raise CapabilityError(
            "draws goes with the mean of the scenarios, and not with their worst. Change "
            "combine, or remove draws."
        )
    return count


def require_search_over_draws(plan: Plan) -> None:
    """Refuse, before anything is drawn, a method that serves one linearisation only."""
    if checked_draws(plan) and plan.method in SUBSPACE_METHODS:
        raise CapabilityError(
            f"method '{plan.method}' takes no draws. Use 'auto' or 'greedy', or set draws to 0."
        )


def require_room_for_draws(objective: CombinedObjective, count: int) -> float:
    """The memory that so many linearisations add, each with its factors and its K. Collective."""
    size = 0.0
    for each in objective.objectives if count else ():
        problem, scope = each.work.problem, each.scope()
        if problem.linearised:
            matrix = whole_bytes(problem.prior, scope.readout.rows) / 2
            factors = factor_bytes(problem.prior, len(problem.time.times))
            size += count * (factors + matrix * each.work.fits_whole(scope))
    what = f"Holding the linearisations about {count} draws"
    require_memory(objective.problem.comm, size, what, "Use fewer draws, or more ranks.")
    return size


def _scores(
    problem: Problem, plan: Plan, target: Target | None, indices: list[int], reduce: bool
) -> Scores:
    """A design's scores in the plan's scenarios, with no sensor lost."""
    objective = CombinedObjective(problem, workspaces(problem, plan, None, reduce), plan, target)
    return intact_scores(objective, indices, with_unknowns=False).scores


def _figures(values: Array, errors: Array | None, averaged: bool) -> dict[str, Any]:
    """`Scored.draws`, from each draw's value and, for a variance, the target's error."""
    figures = {
        "averaged": averaged,
        "values": values.tolist(),
        "mean": float(values.mean()),
        "std": float(values.std(ddof=1)),
        "standard_error": standard_error(values),
    }
    return figures if errors is None else figures | {_ERROR: errors.tolist()}


def _given_entries(draws: Draws, entries: list[dict[str, Any]]) -> list[dict[str, Any]] | None:
    """The entries of the user's own scenarios, each over its draws."""
    if draws.given is None:
        return None
    columns = {"name": draws.given.names, "weight": draws.given.weights.tolist()}
    for key in (key for key in entries[0] if key not in (*columns, "best_alone")):
        power = 2 if "std" in key else 1
        columns[key] = (np.mean(draws.table(entries, key) ** power, axis=1) ** (1 / power)).tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _survivors(result: Scored) -> list[int]:
    """The sensors whose score is the result's value: all but those of its worst loss."""
    lost = result.worst_loss["sensors"] if result.worst_loss else ()
    return [index for index in result.indices if index not in lost]


def averaged[T: Scored](
    problem: Problem, plan: Plan, target: Target | None, score: Callable[[Plan], T], reduce: bool
) -> T:
    """What `score` gives for the mean of the criterion over the plan's draws. Collective."""
    count = checked_draws(plan)
    at_mean = CombinedObjective(problem, workspaces(problem, plan, None, True), plan, target)
    require_room_for_draws(at_mean, count)
    draws = Draws(problem, plan, range(count))
    own = replace(plan, scenarios=draws)
    result = score(own)
    assert result.scenarios is not None
    entries = result.scenarios
    if result.worst_loss:
        entries = _scores(problem, own, target, _survivors(result), reduce)["scenarios"]
    values, errors = draws.given_weights @ draws.table(entries, "value"), None
    if _ERROR in entries[0]:
        errors = np.sqrt(draws.given_weights @ draws.table(entries, _ERROR) ** 2)
    return replace(
        result,
        exact=result.exact and not result.linearised,
        draws=_figures(values, errors, averaged=True),
        scenarios=_given_entries(draws, result.scenarios),
        combine=draws.given.combine if draws.given else None,
    )


def spread_over_draws(
    problem: Problem, plan: Plan, target: Target | None, design: Scored, reduce: bool
) -> dict[str, Any] | None:
    """How a design's value varies over a few draws; None, with a warning, if one fails."""

    def scores(number: int) -> Scores:
        draw = Draws(problem, plan, range(number, number + 1))
        draw.combine = plan.scenarios.combine if plan.scenarios else "mean"
        own = replace(plan, scenarios=draw)
        return _scores(problem, own, target, _survivors(design), reduce)

    try:
        with muted():
            found = [scores(number) for number in range(_FEW_DRAWS)]
    except (ComputationError, InputError) as error:
        warn(f"The design could not be tried on draws from the prior. {error}")
        return None
    errors = (
        np.array([each["target_std_posterior"] for each in found]) if _ERROR in found[0] else None
    )
    return _figures(np.array([each["value"] for each in found]), errors, averaged=False)
