"""Running a selection method under MPI and a time limit."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from mpi4py import MPI

from fem_oed.criteria.criterion import Criterion
from fem_oed.operators.plan import Plan
from fem_oed.operators.problem import Problem
from fem_oed.operators.system import System
from fem_oed.runtime.console import phase, progress
from fem_oed.runtime.ranks import on_root
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.select import Selection, select
from fem_oed.selection.singular_vectors import sketch_vectors, svd_vectors


class _Clock:
    """Whether time is up on rank 0, counted from the first call. It ticks off the seconds."""

    def __init__(self, comm: MPI.Comm, seconds: float, tasks: ExitStack) -> None:
        self._comm, self._seconds, self._tasks = comm, seconds, tasks
        self._tick: Callable[[float], None] | None = None
        self._start = self._last = 0.0

    def __call__(self) -> bool:
        now = time.monotonic()
        if self._tick is None:
            self._tick = self._tasks.enter_context(progress("Searching", self._seconds))
            self._start = self._last = now
        self._tick(now - self._last)
        self._last, over = now, now - self._start >= self._seconds
        return over if self._comm.size == 1 else self._comm.bcast(over)


def timed[T](
    problem: Problem,
    criterion: Criterion,
    seconds: float,
    search: Callable[..., T],
    everywhere: bool = False,
) -> T:
    """Call a search with a clock as `expired`: on rank 0 alone, unless it needs every rank."""

    def run(comm: MPI.Comm) -> T:
        with ExitStack() as tasks:
            return search(expired=_Clock(comm, seconds, tasks))

    if everywhere or criterion.lazy or criterion.user_code:
        return problem.comm.bcast(run(problem.comm))
    return on_root(problem.comm, lambda: run(MPI.COMM_SELF))


def run_search(
    problem: Problem,
    criterion: Criterion,
    constraints: Constraints,
    plan: Plan,
    pivoting: str = "column",
    rival: Sequence[int] = (),
) -> Selection:
    """Select by the plan's method. A search at least matches a feasible `rival`."""
    vectors: dict[str, Any] = {}
    phase("search")
    if plan.method == "raf":
        vectors["sketch_vectors"] = partial(sketch_vectors, System(problem), seed=plan.seed)
    if plan.method == "gks" and criterion.lazy:
        vectors["singular_vectors"] = partial(svd_vectors, System(problem))
    options = {"seed": plan.seed, "pivoting": pivoting, "rival": rival, **vectors}
    search = partial(select, criterion, constraints, plan.method, **options)
    return timed(problem, criterion, plan.time_limit, search, everywhere=bool(vectors))
