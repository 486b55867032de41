"""Warnings and progress on standard error, from rank 0 alone."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI
from rich.console import Console
from rich.progress import Progress

logger = logging.getLogger("fem_oed")
_DELAY = 1.5  # seconds of work before a bar is worth showing
_recorders: list[list[str]] = []
_bars: list[str] = []


def warn(message: str) -> None:
    """Tell the user, once, of something that may spoil a result. Call it on every rank."""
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
def progress(label: str, total: float) -> Iterator[Callable[..., None]]:
    """Yield `advance(amount=1)`, which shows a bar once the work has proved long.

    Only the outermost bar shows, and none does if the `fem_oed` logger is above WARNING.
    """
    if MPI.COMM_WORLD.rank or _bars or not logger.isEnabledFor(logging.WARNING):
        yield lambda amount=1: None
        return
    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(label, total=total)
    due = time.monotonic() + _DELAY

    def advance(amount: float = 1) -> None:
        nonlocal due
        bar.advance(task, amount)
        if time.monotonic() < due:
            return
        due = time.monotonic() + 2 * _DELAY
        if bar.console.is_terminal:
            bar.start()
        else:
            # mpirun and log files give no terminal to redraw on.
            share = bar.tasks[0].percentage
            print(f"{label} [{'#' * int(share / 5):<20}] {share:3.0f}%", file=sys.stderr)

    _bars.append(label)
    try:
        yield advance
    finally:
        _bars.pop()
        if bar.live.is_started:
            bar.stop()
