"""Warnings and progress on standard error, from rank 0 alone."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial

from mpi4py import MPI

from fem_oed.runtime.bar import Bar, Phases, Task

logger = logging.getLogger("fem_oed")
_recorders: list[list[str]] = []
_mutes: list[bool] = []  # the argument of each open `muted`
_bars: list[Bar] = []  # the one bar, once for each open run


def warn(message: str) -> None:
    """Tell the user, once, of something that may spoil a result. Call it on every rank."""
    if _mutes:
        return
    repeated = any(message in notes for notes in _recorders)
    for notes in _recorders:
        if message not in notes:
            notes.append(message)
    if MPI.COMM_WORLD.rank == 0 and not repeated:
        logger.warning("Warning: %s", message)


@contextmanager
def recorded() -> Iterator[list[str]]:
    """Collect the warnings of a block, so that its result can carry them."""
    _recorders.append([])
    try:
        yield _recorders[-1]
    finally:
        _recorders.pop()


@contextmanager
def muted(bar: bool = False) -> Iterator[None]:
    """Drop the warnings of a block whose results are only trials; with `bar`, its progress too."""
    _mutes.append(bar)
    try:
        yield
    finally:
        _mutes.pop()


@contextmanager
def whole_run(shares: Mapping[str, float] | None = None) -> Iterator[None]:
    """Show all the `progress` within a block as one bar, once the work has proved long.

    Inside another run, the block is part of that run's present phase. Nothing shows if the
    `fem_oed` logger is above WARNING.

    Args:
        shares: The block's phases in order, each with its rough share of the time. The first
            starts at once, and `phase` starts the others.
    """
    if MPI.COMM_WORLD.rank or not logger.isEnabledFor(logging.WARNING):
        yield
        return
    bar, outermost = _bars[0] if _bars else Bar(), not _bars
    _bars.append(bar)
    bar.phases.append(Phases.within(bar.phases[-1].present, shares or {}))
    try:
        yield
    finally:
        bar.phases.pop()
        _bars.pop()
        if outermost:
            bar.close()


def phase(name: str) -> None:
    """Start a phase of the innermost run, if it has one of that name which is still to come."""
    if _bars:
        phases = _bars[0].phases[-1]
        phases.present = max(phases.present, phases.spans.get(name, phases.present))


@contextmanager
def progress(label: str, total: float) -> Iterator[Callable[..., None]]:
    """Yield `tick(amount=1)`, which moves the run's bar. Outside a run, the task is its own."""
    with nullcontext() if _bars else whole_run():
        if not _bars or any(_mutes):
            yield lambda amount=1: None
            return
        bar, task = _bars[0], Task(label, total)
        bar.tasks.append(task)
        try:
            yield partial(bar.tick, task)
        finally:
            bar.tasks.remove(task)
