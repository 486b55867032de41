"""Ending a program on every rank, with one message and the right status."""

import contextlib
import os
import sys
import time
import traceback
from collections.abc import Iterator
from typing import NoReturn

from mpi4py import MPI

from fem_oed.runtime.errors import ComputationError, InputError

_PATIENCE = 3.0  # seconds for the other ranks to meet the same failure


def _describe(error: BaseException) -> tuple[int, str]:
    if isinstance(error, InputError):
        return 2, f"Error: {error}"
    if isinstance(error, KeyboardInterrupt):
        return 130, "Interrupted."
    if isinstance(error, ComputationError | OSError | MemoryError):
        return 1, f"Error: {str(error) or 'out of memory.'}"
    return 1, "".join(traceback.format_exception(error)).rstrip()


def _fail(comm: MPI.Comm, status: int, message: str) -> NoReturn:
    everyone, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE
    with contextlib.suppress(KeyboardInterrupt):
        while not everyone.Test() and time.monotonic() < deadline:
            time.sleep(0.01)
    if everyone.Test():
        if comm.rank == 0:
            print(message, file=sys.stderr, flush=True)
        sys.exit(status)
    print(f"Rank {comm.rank}: {message}", file=sys.stderr, flush=True)
    # The launcher may drop what it has not forwarded when a rank aborts.
    time.sleep(0.2)
    comm.Abort(status)
    os._exit(status)


@contextlib.contextmanager
def clean_exit() -> Iterator[None]:
    """Turn an exception on any rank into the end of all ranks. It also decorates a `main`."""
    # Its own communicator, so that the wait cannot be matched by another rank's collective.
    comm = MPI.COMM_WORLD.Dup()
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        _fail(comm, *_describe(error))
    comm.Free()
