"""The default method: good designs first, then bounds, then proof while time lasts."""

import math

import numpy as np

from fem_oed.criteria.criterion import State
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.exact import BranchAndBound
from fem_oed.selection.exchange import exchange
from fem_oed.selection.exhaustive import exhaustive
from fem_oed.selection.greedy import grow
from fem_oed.selection.random import random_design
from fem_oed.selection.record import Record

_FEW_DESIGNS = 100_000  # up to this many, a criterion with no bounds is searched exhaustively
_RESTARTS = 10
_STRETCH = 300  # visits of branch and bound between restarts


def auto(base: State, constraints: Constraints, record: Record, seed: int) -> None:
    """Improve on the record's design, and bound the best value."""
    if not record.closed:
        exchange(base, constraints, record, record.design, record.value)
    rng = np.random.default_rng(seed)
    if base.criterion.monotone:
        search = BranchAndBound(base, constraints, record)
        for _ in range(_RESTARTS):
            if search.run(_STRETCH) or record.stopped:
                return
            _restart(base, constraints, record, rng)
        search.run()
    elif _design_count(constraints) <= _FEW_DESIGNS:
        exhaustive(base, constraints, record)
    else:
        for _ in range(_RESTARTS):
            _restart(base, constraints, record, rng)


def _restart(
    base: State, constraints: Constraints, record: Record, rng: np.random.Generator
) -> None:
    """Leave a local optimum: keep part of a random design, complete it greedily, and exchange."""
    if record.closed or record.expired():
        return
    plan = random_design(constraints, rng)
    state = base
    for site in rng.permutation(plan)[: rng.integers(1, 4)].tolist():
        state = state if site in state.chosen else state.add(site)
    for grown in grow(state, constraints, plan, per_cost=constraints.count is None):
        if record.expired():
            return
        state = grown
    record.offer(state.chosen, state.value)
    exchange(base, constraints, record, state.chosen, state.value)


def _design_count(constraints: Constraints) -> int:
    """An upper bound on the number of feasible designs."""
    free = int(constraints.open_sites(constraints.fixed).sum())
    most = constraints.largest - len(constraints.fixed)
    sizes = range(most + 1) if constraints.count is None else [most]
    return sum(math.comb(free, size) for size in sizes)
