"""A design's sensors, as result files list them."""

from typing import Any

import numpy as np

from fem_oed.operators.problem import Problem
from fem_oed.operators.sensing.candidates import ALWAYS
from fem_oed.operators.time import time_name


def _site(problem: Problem, site: int) -> dict[str, Any]:
    sites, noise = problem.sensors, problem.noise
    entry = {
        "index": site,
        "name": sites.names[site],
        "position": None if sites.positions is None else sites.positions[site].tolist(),
        "noise_std": float(sites.noise_std[site]),
        "cost": float(sites.costs[site]),
    }
    if noise.bias_std[site]:
        drifts = np.isfinite(noise.bias_time[site])
        entry["bias_std"] = float(noise.bias_std[site])
        entry["bias_time"] = float(noise.bias_time[site]) if drifts else None
    return entry


def _member(problem: Problem, site: int, place: int) -> dict[str, Any]:
    """A site with the one time at which it is read, if it has one."""
    entry, time = _site(problem, site), problem.time
    if not problem.sensors.has_costs:  # then a candidate costs 1, whatever it consists of
        entry["cost"] = None
    entry["time"] = None if place == ALWAYS else float(time.reading_times[place])
    if place != ALWAYS and time.start is not None:
        entry["date"] = time_name(time, entry["time"])
    return entry


def sensor_entries(problem: Problem, indices: list[int]) -> list[dict[str, Any]]:
    """One for each candidate. A group has its first site's particulars, and lists its `sites`."""
    candidates, entries = problem.candidates, []
    positions = candidates.positions
    for index in indices:
        _, sites, places = (each.tolist() for each in candidates.members_of([index]))
        entry = _site(problem, sites[0]) if sites else {"noise_std": None}
        entry |= {"index": index, "name": candidates.names[index]}
        entry["position"] = None if positions is None else positions[index].tolist()
        entry["cost"] = float(candidates.costs[index])
        if not candidates.are_sites:
            entry["sites"] = [_member(problem, *pair) for pair in zip(sites, places, strict=True)]
        entries.append(entry)
    return entries
