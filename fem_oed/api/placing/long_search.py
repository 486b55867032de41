"""Searching a long record: on the record itself if that is cheap, and else on a stand-in."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_oed.api.placing.long_pooling import pooled_criterion, suits_pooling
from fem_oed.api.placing.search import run_search
from fem_oed.api.scoring.long_scores import (
    filtered_criterion,
    filters_of,
    filters_target,
    require_scorable,
)
from fem_oed.api.scoring.objective import Objective, TargetVariance
from fem_oed.api.workspace import Workspace
from fem_oed.criteria.criterion import Criterion
from fem_oed.criteria.endless.rate import information_rate
from fem_oed.criteria.weighted_sum import WeightedSum
from fem_oed.operators.plan import Plan
from fem_oed.operators.problem import Problem
from fem_oed.records.excerpts import Excerpt, excerpts
from fem_oed.records.functionals import Functionals
from fem_oed.records.kalman import step_effort
from fem_oed.records.markov import Markov, markov_of
from fem_oed.records.phi_bound import phi_bound
from fem_oed.records.record_filters import RecordFilters
from fem_oed.records.reduction import holds_whole
from fem_oed.records.segments import segment_length
from fem_oed.records.sizing import reduction_bytes
from fem_oed.runtime.console import progress, warn
from fem_oed.runtime.memory import require_memory
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.select import SUBSPACE_METHODS, Selection
from fem_oed.sweeps.grouped_gram import by_groups
from fem_oed.sweeps.route import standing_bytes

_AFFORDABLE = 4e11  # operations for greedy on the record itself
_GUIDE_TOLERANCE = 1e-5  # of the chain behind the rate; the bound allows for it
_START_SHARE = 0.05  # of Φ, above which a design by the rate, which ignores the start, gets a rival


class LongSearch(NamedTuple):
    """What a search found.

    Attributes:
        chosen: The design. Its bound and proof are for the true length; its value may not be.
        criterion: What was searched.
        stand_in: That in words, unless it was the record itself.
        filters: Those of all candidates, if it was.
    """

    chosen: Selection
    criterion: Criterion
    stand_in: str | None = None
    filters: RecordFilters | None = None


def _is_affordable(objective: Objective, markov: Markov, constraints: Constraints) -> bool:
    problem = objective.work.problem
    if not (holds_whole(markov.layout.size, markov.is_uniform) and filters_target(objective)):
        return False
    count = problem.sensors.count
    size = markov.layout.size + int(np.count_nonzero(problem.noise.bias_std))
    steps = len(problem.time.times) / (segment_length(size, count) if markov.is_uniform else 1)
    passes = 4 if isinstance(objective, TargetVariance) else 1
    return bool(count * constraints.largest * passes * steps * step_effort(size) <= _AFFORDABLE)


def _has_rate(objective: Objective, markov: Markov) -> bool:
    """Whether Φ grows by the same for every further window."""
    noise, later = objective.work.problem.noise, markov.injections[2:]
    alike = markov.is_uniform and bool(later[0]) and all(now == later[0] for now in later)
    same_noise = noise.shared is None and (noise.white == noise.white[0]).all()
    return not objective.has_target and alike and bool(same_noise)


def _by_rate(objective: Objective, constraints: Constraints, plan: Plan) -> LongSearch:
    problem = objective.work.problem
    noise, count = problem.noise, problem.sensors.count
    functionals = Functionals(problem, range(count), tolerance=_GUIDE_TOLERANCE)
    chain, memory = functionals.reduction.chain, np.exp(-problem.time.times[1] / noise.bias_time)
    link = chain[-1]
    criterion, error = information_rate(
        link.transition, link.factor(), link.outputs[:count], noise.white[0], noise.bias_std, memory
    )
    found, bound = run_search(problem, criterion, constraints, plan, "column"), None
    start = phi_bound(chain, noise, memory, 0.0, constraints.largest)
    if found.upper_bound is not None:
        slack = 10 * constraints.largest * functionals.reduction.error
        rate = found.upper_bound * (1 + 10 * error) + slack
        bound = len(problem.observed) * rate + start
    best = LongSearch(found, criterion, "the information rate")
    if start > _START_SHARE * len(problem.observed) * criterion.score(found.indices):
        rival = _by_excerpts(objective, constraints, plan, "column", with_start=True)
        if set(rival.chosen.indices) != set(found.indices):
            best = max(best, rival, key=lambda each: _true_value(objective, each.chosen.indices))
    bound = bound if bound and bound < np.inf else None
    return best._replace(chosen=replace(best.chosen, upper_bound=bound, proved_optimal=False))


def _true_value(objective: Objective, indices: list[int]) -> float:
    return filtered_criterion(objective, filters_of(objective, indices)).score(range(len(indices)))


def excerpt_criterion(objective: Objective, parts: list[Excerpt]) -> WeightedSum:
    """The criterion on some excerpts, each for its share of the record; Φ is that of one window."""
    work, criteria = objective.work, []
    with progress("Excerpts of the record", len(parts)) as tick:
        for part, target, _ in parts:
            own = type(objective)(Workspace(part, work.seed, reduce=work.reduce), target)
            gram = by_groups(own.work.gram(own.scope()), part.candidates.groups())
            criteria.append(own.criterion(gram))
            tick()
    weights = np.array([part.share for part in parts])
    if not objective.has_target:  # Φ is a sum over the times, and not a mean
        weights = weights / [part.problem.time.windows for part in parts]
    return WeightedSum(criteria, weights)


def excerpt_search(
    problem: Problem,
    criterion: Criterion,
    constraints: Constraints,
    plan: Plan,
    pivoting: str = "column",
) -> Selection:
    """Search on excerpts. A proof for them would prove nothing, so no time is spent on one."""
    method = "exchange" if plan.method in ("auto", "exact", "exhaustive") else plan.method
    found = run_search(problem, criterion, constraints, replace(plan, method=method), pivoting)
    return replace(found, upper_bound=None, proved_optimal=False)


def warn_no_proof(plan: Plan, stand_in: str | None) -> None:
    """Tell a user who asked for a proof that the search was on a stand-in."""
    if plan.method in ("exact", "exhaustive"):
        warn(
            f"The record is too long for the method '{plan.method}' to prove a design. The search "
            f"was on {stand_in}; the scores are for the whole record."
        )


def _by_excerpts(
    objective: Objective,
    constraints: Constraints,
    plan: Plan,
    pivoting: str,
    with_start: bool = False,
) -> LongSearch:
    parts = excerpts(objective.work.problem, objective.target, with_start)
    pivots = plan.method in SUBSPACE_METHODS
    parts = parts[len(parts) // 2 :][:1] if pivots else parts  # those methods need one matrix
    total = excerpt_criterion(objective, parts)
    criterion = total if len(parts) > 1 else total.criteria[0]
    found = excerpt_search(parts[0].problem, criterion, constraints, plan, pivoting)
    lengths = [part.problem.time.windows for part in parts]
    sizes = " and ".join(f"{count} × {length}" for length, count in Counter(lengths).items())
    return LongSearch(found, criterion, f"{sizes} windows")


def search_bytes(objective: Objective, plan: Plan) -> float:
    """About the peak memory of a rank that searches on a stand-in. Collective.

    Raises:
        InputError: That does not fit.
    """
    work, problem = objective.work, objective.work.problem
    if plan.method in SUBSPACE_METHODS or not _has_rate(objective, markov_of(problem.prior)):
        part, target, _ = excerpts(problem, objective.target)[0]
        own = type(objective)(Workspace(part, work.seed, reduce=work.reduce), target)
        route = own.work.route(own.scope())
        return route.peak_bytes + own.search_bytes(route)
    count = problem.sensors.count
    size = standing_bytes(problem.prior) + reduction_bytes(problem.prior, count)
    what, mend = f"The information rate of {count} candidates", "Use fewer, or more nodes."
    require_memory(problem.comm, size, what, mend)
    return size


def long_search(
    objective: Objective, constraints: Constraints, plan: Plan, pivoting: str
) -> LongSearch:
    """Choose a design for a long record."""
    problem = objective.work.problem
    require_scorable(objective, constraints.largest)
    markov, by_scores = markov_of(problem.prior), plan.method not in SUBSPACE_METHODS
    if by_scores and _is_affordable(objective, markov, constraints):
        filters = filters_of(objective, range(problem.sensors.count))
        criterion = filtered_criterion(objective, filters)
        chosen = run_search(problem, criterion, constraints, plan, "column")
        return LongSearch(chosen, criterion, None, filters)
    search_bytes(objective, plan)
    if by_scores and _has_rate(objective, markov):
        found = _by_rate(objective, constraints, plan)
    elif suits_pooling(objective):
        pooled, words = pooled_criterion(objective)
        found = LongSearch(excerpt_search(problem, pooled, constraints, plan), pooled, words)
    else:
        found = _by_excerpts(objective, constraints, plan, pivoting)
    warn_no_proof(plan, found.stand_in)
    return found
