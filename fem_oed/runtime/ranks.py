"""Keeping ranks in step when work or failure happens on only some of them."""

import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from mpi4py import MPI

from fem_oed.runtime.errors import ComputationError


def _portable(error: BaseException | None) -> BaseException | None:
    """The error itself if it survives pickling, else one with the same message."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return ComputationError(f"{type(error).__name__}: {error}")
    return error


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    if comm.size > 1:
        # A blocking collective spins, which would take a core from the rank still at work.
        arrived, start = comm.Ibarrier(), time.monotonic()
        while not arrived.Test():
            if time.monotonic() - start > 0.01:
                time.sleep(0.001)
        mine = None if error is None else (_portable(error), _portable(error.__cause__))
        first = next(filter(None, comm.allgather(mine)), None)
        if error is None and first is not None:
            raise first[0] from first[1]
    if error is not None:
        raise error


def has_spare_communicators(comm: MPI.Comm, count: int = 200) -> bool:
    """Whether every rank can make so many more. MPICH has about 2,000, and a lack is a crash."""
    made: list[MPI.Comm] = []
    with suppress(MPI.Exception):
        while len(made) < count:
            made.append(MPI.COMM_SELF.Dup())
    for each in made:
        each.Free()
    return all(comm.allgather(len(made) == count))


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, and give every rank its result or its exception."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]
