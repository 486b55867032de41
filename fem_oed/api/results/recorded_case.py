"""The case as a result records it, with what a call asked for in place of its `[design]`."""

from dataclasses import asdict
from typing import Any

import numpy as np

from fem_oed.operators.plan import Target
from fem_oed.operators.problem import Problem


def _stated(target: Target) -> dict[str, Any]:
    """A target from Python, as a table."""
    return {
        "region": None if target.region is None else "given in Python",
        "points": np.asarray(target.points).tolist(),
        "times": np.asarray(target.times).tolist(),
        "unknowns": [str(name) for name in target.unknowns] or None,
        "mean": bool(target.mean),
    }


def recorded_case(
    problem: Problem, asked: dict[str, Any], target: Target | None
) -> dict[str, Any] | None:
    """The case with some keys of its design replaced, and the target that was really scored."""
    if problem.source is None:
        return None
    case, design = dict(problem.source.resolved), problem.source.resolved.get("design", {}) | asked
    design = {key: value for key, value in design.items() if value is not None}
    if "limits" in asked:
        design["limits"] = [asdict(limit) for limit in asked["limits"]]
    if scenarios := design.pop("scenarios", None):
        case["scenarios"] = {"combine": scenarios.combine, "list": "given in Python"}
    if target is None:
        design.pop("target", None)
    elif target is not problem.plan.target:
        design["target"] = _stated(target)
    return case | {"design": design}
