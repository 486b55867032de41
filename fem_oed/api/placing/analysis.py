"""What a planner asks of a design, as it stands in design.json."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypedDict

import numpy as np

from fem_oed.api.placing.search import run_search
from fem_oed.api.scoring.combined import CombinedObjective
from fem_oed.criteria.criterion import Criterion
from fem_oed.operators.plan import Plan
from fem_oed.operators.problem import Problem
from fem_oed.operators.uncertainty import MODEL_ERROR
from fem_oed.runtime.console import phase
from fem_oed.runtime.ranks import on_root
from fem_oed.selection.analysis import failure_loss, gain_curve, random_scores
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.select import SUBSPACE_METHODS
from fem_oed.selection.ties import first_best
from fem_oed.sweeps.targets.numbers import KnownTargetError

_FEWEST_DRAWS, _MOST_DRAWS = 20, 500  # random designs


class OwnAnalysis(TypedDict):
    """What each of a design's sensors is worth."""

    gain_curve: list[dict[str, Any]]
    failure_loss: list[dict[str, Any]] | None


class Comparisons(TypedDict, total=False):
    """How other designs would do."""

    random_designs: dict[str, Any]
    strong_design: dict[str, Any]


def analysis_entries(
    problem: Problem,
    indices: list[int],
    curve: Iterable[tuple[int, float | None]],
    losses: list[float] | None,
) -> OwnAnalysis:
    """From the curve's places in the design with their values, and each sensor's loss."""
    entries = OwnAnalysis(
        gain_curve=[
            {"count": count, "index": indices[place], "value": value}
            for count, (place, value) in enumerate(curve, 1)
        ],
        failure_loss=None,
    )
    if losses is not None:
        entries["failure_loss"] = [
            {"index": index, "name": problem.candidates.names[index], "loss": loss}
            for index, loss in zip(indices, losses, strict=True)
        ]
    return entries


def own_analysis(problem: Problem, own: Criterion, indices: list[int]) -> OwnAnalysis:
    """The gain curve and the loss if each sensor fails, from the criterion on the design alone."""
    phase("analysis")
    places = range(len(indices))
    return analysis_entries(problem, indices, gain_curve(own, places), failure_loss(own, places))


def installed_first(
    analysis: OwnAnalysis, own: Criterion, indices: list[int], installed: Sequence[int], rank: bool
) -> OwnAnalysis:
    """The same with the installed sensors at the head of the gain curve.

    Args:
        analysis: With the sensors best first.
        own: The criterion on the design alone.
        indices: The design.
        installed: Those of its sensors that are fixed.
        rank: Whether to rank the sensors anew, which takes many scores. Else they keep their order.
    """
    curve = analysis["gain_curve"]
    order = sorted((step["index"] for step in curve), key=lambda index: index not in installed)
    if order == [step["index"] for step in curve]:
        return analysis
    values = [step["value"] for step in curve]
    if rank:
        state, is_installed = own.start(), np.isin(indices, installed)
        for number in range(len(indices)):
            waiting = np.flatnonzero(is_installed[state.candidates] | (number >= len(installed)))
            best = waiting[first_best(state.value + state.gains[waiting])]
            state = state.add(int(state.candidates[best]))
            order[number], values[number] = indices[state.chosen[-1]], state.value
    elif None not in values:
        places = [indices.index(index) for index in order]
        values[:-1] = [own.score(places[:size]) for size in range(1, len(places))]
    steps = enumerate(zip(order, values, strict=True), 1)
    return OwnAnalysis(
        gain_curve=[{"count": n, "index": index, "value": value} for n, (index, value) in steps],
        failure_loss=analysis["failure_loss"],
    )


def random_designs(
    problem: Problem,
    criterion: Criterion,
    constraints: Constraints,
    value: float,
    count: int,
    seed: int,
) -> dict[str, Any]:
    """The values of so many random feasible designs, and the share that this value beats."""
    draw = partial(random_scores, criterion, constraints, count, seed)
    values = draw() if criterion.user_code else on_root(problem.comm, draw)
    return {
        "count": count,
        "values": values.tolist(),
        "mean": float(values.mean()),
        "best": float(values.max()),
        "share_beaten": float((values < value - 1e-9 * abs(value)).mean()),
    }


def comparisons(
    objective: CombinedObjective,
    criterion: Criterion,
    constraints: Constraints,
    plan: Plan,
    pivoting: str,
    value: float,
) -> Comparisons:
    """Random designs, and the design made without model error. Both need K whole."""
    if criterion.lazy:
        return Comparisons()
    rows = constraints.largest * objective.problem.candidates.most_readings
    failures = objective.failures
    # Those of one score: one for each scenario, and a few for each loss but the last sensor's.
    factorisations = len(objective.objectives)
    factorisations *= 5 * math.comb(constraints.largest, failures - 1) if failures else 1
    affordable = min(1e10 / rows**3, 2500) / factorisations
    count = 50 if criterion.user_code else max(_FEWEST_DRAWS, min(_MOST_DRAWS, int(affordable)))
    seed = objective.first.work.seed
    drawn = random_designs(objective.problem, criterion, constraints, value, count, seed)
    found = Comparisons(random_designs=drawn)
    has_rival = objective.has_model_error and objective.holds_covariance and plan.method != "random"
    if criterion.user_code or objective.needs_priors or not has_rival:
        return found
    try:
        blind = objective.after_failures(
            objective.over_scenarios(objective.criteria([MODEL_ERROR])[0])
        )
    except KnownTargetError:  # a perfect model would leave nothing to design for
        return found
    # Like is compared with like, but a second search for a proof would double the wait.
    method = plan.method if plan.method in ("greedy", *SUBSPACE_METHODS) else "exchange"
    blind_plan = replace(plan, method=method)
    perfect = objective.first.work.problem.strong()
    sites = run_search(perfect, blind, constraints, blind_plan, pivoting).indices
    score = criterion.score(sites)
    found["strong_design"] = {"sensors": sites, "value": score, "loss": value - score}
    return found
