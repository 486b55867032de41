"""A typical random design for a long record, on which many of them would take too long to score."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fem_oed.criteria.criterion import Criterion
from fem_oed.operators.problem import Problem
from fem_oed.runtime.console import muted
from fem_oed.runtime.ranks import on_root
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.random import random_design

Typical = Callable[[], dict[str, Any] | None]
DRAWS = 21


def typical_design(
    problem: Problem,
    searched: Criterion,
    constraints: Constraints,
    seed: int,
    true_value: Callable[[list[int]], float],
    failures: int = 0,
) -> dict[str, Any] | None:
    """The middle one of some random designs, by the criterion that was searched. Collective.

    Returns:
        Its `sensors`, its `value` for the whole record, and the `count` of designs. None if the
        failures would leave it no sensor.
    """

    def middle() -> list[int]:
        random = np.random.default_rng(seed)
        designs = [sorted(random_design(constraints, random)) for _ in range(DRAWS)]
        return sorted(designs, key=searched.score)[DRAWS // 2]

    with muted():  # the chosen design's scores have given the same warnings
        design = problem.comm.bcast(middle()) if searched.lazy else on_root(problem.comm, middle)
        if len(design) <= failures:
            return None
        return {"sensors": design, "value": true_value(design), "count": DRAWS}
