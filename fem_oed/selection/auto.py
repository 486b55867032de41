"""The default method: good designs first, then bounds, then proof while time lasts."""

import math
from collections.abc import Iterator

import numpy as np

from fem_oed.criteria.criterion import State
from fem_oed.selection import branch_and_bound
from fem_oed.selection.branch_and_bound import BranchAndBound
from fem_oed.selection.clusters import ClusterSearch, suits_clusters
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.exchange import exchange
from fem_oed.selection.exhaustive import exhaustive
from fem_oed.selection.greedy import grow
from fem_oed.selection.incumbent import Incumbent
from fem_oed.selection.levels import LevelSearch, suits_levels
from fem_oed.selection.random import random_design

_FEW_DESIGNS = 100_000  # up to this many, a criterion with no bounds is searched exhaustively
_RESTARTS = 10
_TURN = 300  # visits of nodes in one turn of a search
_LEADER_TURNS = 20  # for each turn of the other search


def auto(base: State, constraints: Constraints, incumbent: Incumbent, seed: int) -> None:
    """Improve on the incumbent's design, and bound the best value."""
    if not incumbent.closed:
        exchange(base, constraints, incumbent, incumbent.design, incumbent.value)
    rng = np.random.default_rng(seed)
    if base.criterion.monotone:
        for turn, search in enumerate(_turns(base, constraints, incumbent)):
            if search.run(_TURN) or incumbent.stopped:
                return
            if turn < _RESTARTS:
                _restart(base, constraints, incumbent, rng)
    elif _design_count(constraints) <= _FEW_DESIGNS:
        exhaustive(base, constraints, incumbent)
    else:
        for _ in range(_RESTARTS):
            _restart(base, constraints, incumbent, rng)


def _rival(
    base: State, constraints: Constraints, incumbent: Incumbent
) -> ClusterSearch | LevelSearch | None:
    """A second search, for where relaxations are weak."""
    if _design_count(constraints) <= branch_and_bound.MANY_DESIGNS:
        return None
    if suits_clusters(base, constraints):
        return ClusterSearch(base, constraints, incumbent)
    return LevelSearch(base, constraints, incumbent) if suits_levels(base, constraints) else None


def _turns(
    base: State, constraints: Constraints, incumbent: Incumbent
) -> Iterator[BranchAndBound | ClusterSearch | LevelSearch]:
    """The search to run next. Where two apply, the one with the lower bound gets most turns."""
    branching = BranchAndBound(base, constraints, incumbent)
    rival = _rival(base, constraints, incumbent)
    while rival is None:
        yield branching
    # A first relaxation may take seconds, in which the levels fall by most of the gap.
    levels_first = isinstance(rival, LevelSearch) and not incumbent.closed
    yield from (rival, branching) if levels_first else (branching, rival)
    # Branch and bound caps its nodes by the best bound known, so a tie is not of its own making.
    while True:
        for _ in range(_LEADER_TURNS):
            yield branching if branching.bound < rival.bound else rival
        yield rival if branching.bound < rival.bound else branching


def _restart(
    base: State, constraints: Constraints, incumbent: Incumbent, rng: np.random.Generator
) -> None:
    """Leave a local optimum: keep part of a random design, complete it greedily, and exchange."""
    if incumbent.closed or incumbent.expired():
        return
    fallback = random_design(constraints, rng)
    state = base
    for site in rng.permutation(fallback)[: rng.integers(1, 4)].tolist():
        state = state if site in state.chosen else state.add(site)
    for grown in grow(state, constraints, fallback, per_cost=constraints.count is None):
        if incumbent.expired():
            return
        state = grown
    incumbent.offer(state.chosen, state.value)
    exchange(base, constraints, incumbent, state.chosen, state.value)


def _design_count(constraints: Constraints) -> int:
    """An upper bound on the number of feasible designs."""
    free = int(constraints.open_sites(constraints.fixed).sum())
    most = constraints.largest - len(constraints.fixed)
    sizes = range(most + 1) if constraints.count is None else [most]
    return sum(math.comb(free, size) for size in sizes)
