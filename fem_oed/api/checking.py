"""What a case will cost and what may spoil it, before any long work."""

from typing import Any

import numpy as np

from fem_oed.api.placing.linear_design import searches_by_filters
from fem_oed.api.placing.long_search import search_bytes
from fem_oed.api.placing.request import checked_constraints, in_case
from fem_oed.api.scoring.combined import CombinedObjective, workspaces
from fem_oed.api.scoring.draws import (
    checked_draws,
    require_room_for_draws,
    require_search_over_draws,
)
from fem_oed.api.scoring.long_route import FILTER, design_bytes
from fem_oed.api.scoring.long_scores import require_scorable
from fem_oed.api.scoring.objective import Objective, TargetVariance
from fem_oed.assimilation.prior_covariances import is_small
from fem_oed.fem.models.linear_model import FiniteElementModel
from fem_oed.operators.plan import Plan
from fem_oed.operators.problem import Problem
from fem_oed.operators.quantity import StateQuantity
from fem_oed.runtime.memory import GB, rank_memory
from fem_oed.runtime.version import RESULT_FORMAT, VERSION
from fem_oed.sweeps.route import standing_bytes

_TRACE_COPIES = 9  # of a matrix of the state's size squared


def _trace_bytes(objective: Objective) -> float:
    """The peak memory for the exact prior variance of a region, which a small state has."""
    prior = objective.work.problem.prior
    if not (isinstance(objective, TargetVariance) and is_small(prior)):
        return 0.0
    is_region = isinstance(objective.quantity, StateQuantity) and objective.quantity.probes is None
    matrix = 8.0 * prior.layout.counts.max() * prior.layout.size
    return standing_bytes(prior) + is_region * _TRACE_COPIES * matrix


def _route(combined: CombinedObjective, plan: Plan, sensors: int) -> tuple[str, bool, float]:
    """The route of `place` in words, whether it holds K whole, and its peak memory."""
    objective = combined.first
    if searches_by_filters(combined, plan, sensors):
        require_scorable(objective, sensors)
        return FILTER, False, max(design_bytes(objective, sensors), search_bytes(objective, plan))
    route = objective.work.route(objective.scope())
    peak_bytes = route.peak_bytes + objective.search_bytes(route) + combined.further_bytes()
    return route.words(), route.whole, max(peak_bytes, _trace_bytes(objective))


def check(problem: Problem) -> dict[str, Any]:
    """Validate a case's design request, and give its sizes and warnings. Collective."""
    model, plan, comm = problem.model.field_model, problem.plan, problem.comm
    assert isinstance(model, FiniteElementModel)
    mesh = model.V.mesh
    objective = CombinedObjective(problem, workspaces(problem, plan, None, True), plan, None)
    with objective.working() as notes:
        sensors = 1
        with in_case(problem):
            draws = checked_draws(plan)
            require_search_over_draws(plan)
            if (plan.count, plan.budget, plan.goal) != (None, None, None):
                sensors = checked_constraints(objective, plan).largest
        route, whole, peak_bytes = _route(objective, plan, sensors)
        peak_bytes += require_room_for_draws(objective, draws)
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    corners = np.array(comm.allgather([x.min(0, initial=np.inf), x.max(0, initial=-np.inf)]))
    return {
        "format": RESULT_FORMAT,
        "version": VERSION,
        "extent": [corners[:, 0].min(axis=0).tolist(), corners[:, 1].max(axis=0).tolist()],
        "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
        "unknowns": model.layout.size,
        "scheme": problem.time.scheme,
        "steps": problem.time.steps,
        "windows": problem.time.windows,
        "candidates": problem.candidates.count,
        **({"scenarios": len(plan.scenarios.names)} if plan.scenarios else {}),
        **({"draws": draws} if draws else {}),
        "readings": problem.sensors.count * len(problem.observed),
        "uncertainties": problem.prior.names,
        "route": route,
        "gram_held_whole": whole,
        "memory_gb": peak_bytes / GB,
        "memory_available_gb": rank_memory(comm) / GB,
        **model.facts(),
        "warnings": notes,
        "case": problem.source and problem.source.resolved,
    }
