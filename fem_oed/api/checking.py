"""What a case will cost and what may spoil it, before any long work."""

from typing import Any

import numpy as np

from fem_oed.api.long_route import (
    FILTER,
    filter_bytes,
    require_design_memory,
    searches_long,
)
from fem_oed.api.long_scores import require_scorable
from fem_oed.api.objective import Objective, objective_of
from fem_oed.api.placement import constraints_of
from fem_oed.api.result import working_on
from fem_oed.api.workspace import Workspace
from fem_oed.fem.linear_model import FiniteElementModel
from fem_oed.operators.problem import Problem
from fem_oed.runtime.memory import GB, rank_memory
from fem_oed.runtime.version import RESULT_FORMAT, VERSION


def _route(objective: Objective, sensors: int) -> tuple[str, bool, float]:
    """The route of `place` in words, whether it holds K whole, and its peak memory."""
    problem = objective.work.problem
    require_design_memory(objective, sensors)
    if searches_long(objective, problem.plan):
        require_scorable(objective, sensors)
        return FILTER, False, filter_bytes(objective, sensors)
    route = objective.work.route(objective.scope())
    return route.words(), route.whole, route.peak_bytes + objective.search_bytes(route)


def check(problem: Problem) -> dict[str, Any]:
    """Validate a case's design request, and give its sizes and warnings. Collective."""
    model, plan, comm = problem.model.field_model, problem.plan, problem.comm
    assert isinstance(model, FiniteElementModel)
    mesh = model.V.mesh
    with working_on(problem) as notes:
        objective = objective_of(Workspace(problem), plan.criterion, None)
        sensors = 1
        if plan.count is not None or plan.budget is not None:
            sensors = constraints_of(problem, plan).largest
        route, whole, peak_bytes = _route(objective, sensors)
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    corners = np.array(comm.allgather([x.min(0, initial=np.inf), x.max(0, initial=-np.inf)]))
    return {
        "format": RESULT_FORMAT,
        "version": VERSION,
        "extent": [corners[:, 0].min(axis=0).tolist(), corners[:, 1].max(axis=0).tolist()],
        "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
        "unknowns": model.layout.size,
        "steps": problem.time.steps,
        "windows": problem.time.windows,
        "candidates": problem.sensors.count,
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
