"""What the pictures mark: sites, sources, unknowns and the target."""

from collections import Counter
from typing import Any

import numpy as np

from fem_oed.fem.models.element_model import FiniteElementModel
from fem_oed.fem.models.source_places import SourcePlaces, source_places
from fem_oed.operators.plan import Target
from fem_oed.operators.problem import Problem
from fem_oed.report.scenes import Marks
from fem_oed.selection.constraints import Constraints


def marks_of(problem: Problem, target: Target | None) -> Marks:
    """The sources, the unknowns and the target; rank 0's are whole. Collective."""
    sources = _sources(problem)
    unknowns = {
        name: sources.unknown.get(name) if each.positions is None else each.positions
        for name, each in problem.prior.unknowns.items()
    }
    if target is None:
        return Marks(unknowns, sources=sources.known)
    domain, points, cells = problem.model.domain, None, None
    if isinstance(target.points, str):
        points = problem.sensors.positions
    elif target.points is not None:
        points = np.array(target.points, dtype=float).reshape(len(target.points), -1)
    if domain is not None and target.region is not None:
        cells = domain.on_grid(target.region)
    names = _target_names(problem, target)
    return Marks(unknowns, points, cells, list(target.unknowns), names, sources.known)


def _sources(problem: Problem) -> SourcePlaces:
    model = problem.model.field_model
    if not isinstance(model, FiniteElementModel):
        return SourcePlaces({}, {})
    names = {
        each.response.key: name
        for name, each in problem.prior.unknowns.items()
        if each.response is not None and each.response.key is not None
    }
    return source_places(model, names)


def _target_names(problem: Problem, target: Target) -> dict[int, str]:
    """The names of those of the target's points that the case gives by name."""
    planned = problem.plan.target
    if not (problem.source and planned and np.array_equal(target.points, planned.points)):
        return {}
    stated = problem.source.resolved.get("design", {}).get("target", {}).get("points")
    places = stated if isinstance(stated, list) else []
    return {number: place for number, place in enumerate(places) if isinstance(place, str)}


def marked_sites(problem: Problem, indices: list[int], constraints: Constraints) -> dict[str, Any]:
    """The arguments of a `SensorScene` that depend on the design."""
    candidates = problem.candidates
    permitted = np.setdiff1d(np.arange(candidates.count), constraints.forbidden)
    barred = np.setdiff1d(np.arange(problem.sensors.count), candidates.sites(permitted))
    chosen = candidates.sites(indices)
    names: list[str | None] = list(problem.sensors.names)
    for site in chosen:
        names[site] = None  # a bundle is named once, at its first site
    links, samples = [], Counter[int]()
    for index in indices:
        _, sites, times = candidates.members_of([index])
        path = sites[np.argsort(times, kind="stable")].tolist()
        links += [path] * (len(path) > 1 and path not in links)
        names[path[0]] = candidates.names[index]
        if problem.sensors.grouping.choose_times:
            samples[path[0]] += 1
            names[path[0]] = f"{candidates.names[index].rpartition('@')[0]} ×{samples[path[0]]}"
    return {
        "chosen": chosen,
        "names": names,
        "fixed": candidates.sites(constraints.fixed),
        "forbidden": barred.tolist(),
        "grouped": not candidates.are_sites,
        "links": links,
    }
