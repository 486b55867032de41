"""What a result's target is, as plain data from which the reports can name it."""

from typing import Any

import numpy as np

from fem_oed.operators.plan import Target
from fem_oed.operators.problem import Problem


def _point_names(problem: Problem, target: Target) -> list[str]:
    """The names that the case gives a target's points, or else their coordinates."""
    points = np.asarray(target.points, dtype=float)
    positions = problem.sensors.positions
    points = points.reshape(-1, points.shape[-1] if positions is None else positions.shape[1])
    names = ["(" + ", ".join(f"{x:.7g}" for x in point) + ")" for point in points.tolist()]
    if problem.source is not None and target is problem.plan.target:
        stated = problem.source.resolved.get("design", {}).get("target", {}).get("points")
        if isinstance(stated, list) and len(stated) == len(names):
            return [a if isinstance(a, str) else b for a, b in zip(stated, names, strict=True)]
    return names


def subject_of(problem: Problem, target: Target | None) -> dict[str, Any]:
    """Its `kind`, the `names` of its unknowns or points, its `times`, and whether it is a `mean`.

    The kind is "unknowns", "points", "sites", "region", "everywhere", or the "values" of an
    `EnsembleProblem`. Not collective.
    """
    target, names = target or Target(), []
    if len(target.unknowns):
        kind, names = "unknowns", [str(name) for name in target.unknowns]
    elif isinstance(target.points, str):
        kind = "sites"
    elif target.points is not None:
        kind, names = "points", _point_names(problem, target)
    elif target.is_at_points:  # numbers that the user computed, which belong to no time
        return {"kind": "values", "names": [], "times": None, "mean": False}
    else:
        kind = "everywhere" if target.region is None else "region"
    time, times = problem.time, None
    if target.times is not None:
        places = sorted(time.index(float(each)) for each in np.atleast_1d(target.times))
        times = time.times[places].tolist()
    return {"kind": kind, "names": names, "times": times, "mean": bool(target.mean)}


def column_names(problem: Problem, subject: dict[str, Any], columns: int) -> list[str]:
    """A name for each value that is estimated at a target's points."""
    names = problem.sensors.names if subject["kind"] == "sites" else subject["names"]
    if len(names) == columns:
        return list(names)
    if columns == 1:
        return ["the target"]
    return [f"value {number} of the target" for number in range(1, columns + 1)]  # of components
