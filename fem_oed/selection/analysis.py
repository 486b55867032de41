"""What a planner asks of a design: each sensor's worth, and how chance would do."""

import numpy as np

from fem_oed.criteria.criterion import Criterion
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.random import random_design
from fem_oed.selection.ties import first_best


def gain_curve(criterion: Criterion, indices: Sites) -> list[tuple[int, float]]:
    """The design's sensors, best first, each with the value of itself and those before it."""
    sites = sorted(int(site) for site in indices)
    state = criterion.restricted(sites).start()
    curve = []
    for _ in sites:
        state = state.add(int(state.candidates[first_best(state.value + state.gains)]))
        curve.append((sites[state.chosen[-1]], state.value))
    return curve


def failure_loss(criterion: Criterion, indices: Sites) -> list[float]:
    """What the design loses if one sensor fails, for each in the order given."""
    losses = criterion.restricted(indices).losses(range(len(indices)))
    return (losses.clip(0) if criterion.monotone else losses).tolist()


def random_scores(criterion: Criterion, constraints: Constraints, count: int, seed: int) -> Array:
    """The values of `count` random feasible designs. With a lazy G each costs a `submatrix`."""
    rng, scores = np.random.default_rng(seed), []
    with progress("Scoring random designs", count) as tick:
        for _ in range(count):
            scores.append(criterion.score(random_design(constraints, rng)))
            tick()
    return np.array(scores)
