"""What a design is scored by: an objective in each scenario, combined, after failures."""

import hashlib
import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fem_oed.api.results.result import working_on
from fem_oed.api.scoring.long_route import filters_design
from fem_oed.api.scoring.objective import Objective, TargetVariance, objective_of
from fem_oed.api.workspace import Workspace
from fem_oed.criteria.criterion import Criterion
from fem_oed.criteria.failures import AfterFailures
from fem_oed.criteria.minimum import Minimum
from fem_oed.criteria.weighted_sum import WeightedSum
from fem_oed.operators.plan import Plan, Target
from fem_oed.operators.problem import Problem
from fem_oed.operators.scenarios import Scenarios
from fem_oed.operators.uncertainty import MODEL_ERROR
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.checks import integer
from fem_oed.runtime.console import progress, warn
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.memory import rank_memory, require_memory
from fem_oed.sweeps.gram import Gram
from fem_oed.sweeps.grouped_gram import by_groups
from fem_oed.sweeps.route import fits_whole, whole_bytes

_LIVE_COPIES = 8  # of a design's factor for each loss: a search holds several designs, with H


def _least_noisy(problem: Problem, problems: list[Problem]) -> Problem:
    """The scenario whose K serves this one too: it differs only by having no more noise."""
    for other in problems:
        finer = other.noise.white.min(axis=0) <= problem.noise.white.min(axis=0)
        if other.prior is problem.prior and finer.all():
            problem = other
    return problem


def workspaces(
    problem: Problem, plan: Plan, cache: str | Path | None, reduce: bool
) -> list[Workspace]:
    """One for each scenario, or for the problem if there are none. Collective."""
    scenarios = plan.scenarios
    if scenarios is None:
        return [Workspace(problem, plan.seed, cache, reduce)]
    if not isinstance(scenarios, Scenarios):
        raise InputError('scenarios must be Scenarios, such as Scenarios({"west": problem}).')
    problems, found = scenarios.versions_of(problem), []
    cache = None if scenarios.are_drawn else cache
    for each in problems:
        owner = _least_noisy(each, problems)
        name = scenarios.names[problems.index(owner)].encode(errors="replace")
        prefix = f"scenario-{hashlib.sha256(name).hexdigest()[:8]}-"
        found.append(Workspace(each, plan.seed, cache, reduce, owner=owner, prefix=prefix))
    return found


class CombinedObjective:
    """The objectives of all scenarios, as one criterion on the candidates. Collective.

    Args:
        problem: The problem, whose candidates they share.
        works: As `workspaces` gives them.
        plan: It names the criterion, the scenarios and the failures.
        target: In place of the plan's.

    Attributes:
        objectives: One for each scenario; without scenarios, the problem's own.
        weights: Theirs, which sum to 1.
    """

    def __init__(
        self, problem: Problem, works: list[Workspace], plan: Plan, target: Target | None
    ) -> None:
        self.problem, self.scenarios = problem, plan.scenarios
        self.failures = integer("failures", plan.failures, 0)
        if self.scenarios and callable(plan.criterion):
            raise InputError("scenarios have no effect on a criterion of your own. Remove them.")
        self.objectives: list[Objective] = []
        for number, work in enumerate(works):
            try:
                self.objectives.append(objective_of(work, plan.criterion, target, problem.plan))
            except InputError as error:
                where = f"scenario {self.scenarios.names[number]!r}: " if self.scenarios else ""
                raise type(error)(f"{where * (number > 0)}{error}") from None
        self.weights = self.scenarios.weights if self.scenarios else np.ones(1)
        self.is_worst = bool(self.scenarios and self.scenarios.combine == "worst")

    @property
    def first(self) -> Objective:
        """The first scenario's objective. All are of its kind, and have its target."""
        return self.objectives[0]

    @property
    def is_plain(self) -> bool:
        """Whether it is just its first objective, on whole sites."""
        return len(self.objectives) == 1 and not self.failures and self.problem.candidates.are_sites

    @property
    def needs_priors(self) -> bool:
        """Whether the criterion depends on the target's prior variance in each scenario."""
        several = len(self.objectives) > 1
        return several and self.is_worst and isinstance(self.first, TargetVariance)

    @property
    def has_model_error(self) -> bool:
        """Whether some scenario has, and in none it is all that is uncertain."""
        names = [each.work.problem.prior.names for each in self.objectives]
        return any(MODEL_ERROR in own for own in names) and [MODEL_ERROR] not in names

    @contextmanager
    def working(self, shares: Mapping[str, float] | None = None) -> Iterator[list[str]]:
        """As `working_on` the problem, with the warnings of its scenarios too."""
        with working_on(self.problem, shares) as notes:
            affected: dict[str, list[str]] = {}
            names = self.scenarios.names if self.scenarios else []
            for name, objective in zip(names, self.objectives, strict=False):
                problem = objective.work.problem
                notes += [
                    note
                    for note in (problem.source and problem.source.warnings) or ()
                    if note not in notes
                ]
                for concern in problem.concerns():
                    if concern not in notes:
                        affected.setdefault(concern, []).append(repr(name))
            for concern, own in affected.items():
                warn(f"In scenario{'s' * (len(own) > 1)} {', '.join(own)}: {concern}")
            yield notes

    def is_too_long(self) -> bool:
        """Whether the record is long, and K for all sites does not fit whole. Collective."""
        sites = self.problem.sensors.count
        rows = sites * len(self.problem.time.times)
        return any(
            filters_design(each, sites) and not fits_whole(each.work.problem.prior, rows)
            for each in self.objectives
        )

    def further_bytes(self) -> float:
        """The memory that the matrices of the scenarios after the first take, if held whole."""
        held = (each for each in self.objectives[1:] if each.work.fits_whole(each.scope()))
        return sum(whole_bytes(e.work.problem.prior, e.scope().readout.rows) / 2 for e in held)

    @property
    def holds_covariance(self) -> bool:
        """Whether K for all sites is held whole in every scenario. Collective."""
        return all(each.work.fits_whole(each.scope()) for each in self.objectives)

    def in_turn(self, label: str) -> Iterator[Objective]:
        """The objectives. If there are several, the progress bar counts them."""
        if len(self.objectives) == 1:
            yield self.first
            return
        with progress(label, len(self.objectives)) as tick:
            for objective in self.objectives:
                yield objective
                tick()

    def criteria(self, without: Collection[str] = ()) -> tuple[list[Criterion], list[Gram]]:
        """Each scenario's criterion on all candidates, and its K."""
        what = f"Holding the matrices of {len(self.objectives)} scenarios"
        mend = "Use fewer scenarios, candidates or reading times."
        require_memory(self.problem.comm, self.further_bytes(), what, mend)
        groups, criteria, grams = self.problem.candidates.groups(), [], []
        label = "Draws" if self.scenarios and self.scenarios.are_drawn else "Scenarios"
        for objective in self.in_turn(label):
            grams.append(objective.work.gram(objective.scope()))
            criteria.append(objective.criterion(by_groups(grams[-1], groups), without=without))
        return criteria, grams

    def over_scenarios(self, criteria: list[Criterion], priors: Array | None = None) -> Criterion:
        """The mean or the worst of a criterion for each scenario. See `needs_priors`."""
        if len(criteria) == 1:
            return criteria[0]
        if self.is_worst:
            # The greatest posterior variance is the greatest of prior less removed.
            return Minimum(criteria, 0.0 if priors is None else -priors)
        counted = np.flatnonzero(self.weights)
        return WeightedSum([criteria[number] for number in counted], self.weights[counted])

    def variance(self, variances: Array) -> float:
        """The mean or the worst of a variance for each scenario."""
        return float(variances.max() if self.is_worst else self.weights @ variances)

    def after_failures(self, criterion: Criterion) -> Criterion:
        """A criterion on all candidates, after the worst loss."""
        if not self.failures:
            return criterion
        rows = criterion.sites * self.problem.candidates.most_readings**2 * len(self.objectives)
        room = rank_memory(self.problem.comm) / (8.0 * _LIVE_COPIES * rows)
        return AfterFailures(criterion, self.failures, math.inf if criterion.user_code else room)
