"""A design's candidates, as the sites that its map marks, names and links."""

from collections import Counter
from typing import Any

import numpy as np

from fem_oed.operators.problem import Problem
from fem_oed.selection.constraints import Constraints


def marked_sites(problem: Problem, indices: list[int], constraints: Constraints) -> dict[str, Any]:
    """The arguments of a `SensorScene` that depend on the design."""
    candidates = problem.candidates
    permitted = np.setdiff1d(np.arange(candidates.count), constraints.forbidden)
    barred = np.setdiff1d(np.arange(problem.sensors.count), candidates.sites(permitted))
    names: list[str | None] = [None] * problem.sensors.count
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
        "chosen": candidates.sites(indices),
        "names": names,
        "fixed": candidates.sites(constraints.fixed),
        "forbidden": barred.tolist(),
        "grouped": not candidates.are_sites,
        "links": links,
    }
