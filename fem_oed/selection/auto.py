"""The default method: good designs first, then bounds, then proof while time lasts."""

import math
from collections.abc import Sequence

import numpy as np

from fem_oed.criteria.criterion import State
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.exact import BranchAndBound
from fem_oed.selection.exchange import exchange
from fem_oed.selection.exhaustive import exhaustive
from fem_oed.selection.greedy import extended, grow
from fem_oed.selection.random import random_design
from fem_oed.selection.record import Record

_FEW_DESIGNS = 100_000  # up to this many, a criterion with no bounds is searched exhaustively
_FIRST_NODES = 300  # settle a small problem before any relaxation is set up
_RESTARTS = 20


def auto(
    base: State,
    constraints: Constraints,
    record: Record,
    starts: Sequence[tuple[Sequence[int], float]],
    seed: int,
) -> None:
    """Improve on some designs, given with their values, and bound the best value."""
    for design, value in sorted(starts, key=lambda start: -start[1]):
        if not record.closed:
            exchange(base, constraints, record, design, value)
    if not base.criterion.monotone:
        _restart(base, constraints, record, seed)
        if _design_count(constraints) <= _FEW_DESIGNS:
            exhaustive(base, constraints, record)
        return
    if record.closed and base.criterion.lazy:
        return
    search = BranchAndBound(base, constraints, record)
    if search.run(_FIRST_NODES):
        return
    _restart(base, constraints, record, seed)
    search.run()


def _restart(base: State, constraints: Constraints, record: Record, seed: int) -> None:
    """Leave local optima: keep part of a random design, complete it greedily, and exchange."""
    rng = np.random.default_rng(seed)
    for _ in range(_RESTARTS):
        if record.closed or record.expired():
            return
        plan = random_design(constraints, rng)
        part = rng.permutation(plan)[: rng.integers(1, min(len(plan), 3) + 1)]
        for state in grow(extended(base, part), constraints, plan, constraints.count is None):
            if record.expired():
                return
        record.offer(state.chosen, state.value)
        exchange(base, constraints, record, state.chosen, state.value)


def _design_count(constraints: Constraints) -> int:
    """An upper bound on the number of feasible designs."""
    free = int(constraints.open_sites(constraints.fixed).sum())
    most = constraints.largest - len(constraints.fixed)
    sizes = range(most + 1) if constraints.count is None else [most]
    return sum(math.comb(free, size) for size in sizes)
