"""Ending a program on every rank, with one message and the right status."""

import contextlib
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from typing import Any, NoReturn

from mpi4py import MPI

from fem_oed.runtime.errors import ComputationError, InputError
from fem_oed.runtime.launcher import require_one_job

_PATIENCE = 3.0  # seconds for the other ranks to meet the same failure
_TERMINATED = 128 + signal.SIGTERM, "Terminated."


class Terminated(KeyboardInterrupt):
    """SIGTERM, as from `timeout` or a batch system. It unwinds the program as Ctrl-C does."""


def _terminate(number: int, frame: Any) -> NoReturn:
    # `timeout` signals the process and then its group, and the second must not stop the clean-up.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    # The exception is lost if it is raised in a destructor.
    last_resort = threading.Timer(3 * _PATIENCE, os._exit, [_TERMINATED[0]])
    last_resort.daemon = True
    last_resort.start()
    raise Terminated


@contextlib.contextmanager
def _catching_sigterm() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGTERM) is _terminate:
            signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


def _was_terminated(error: BaseException | None) -> bool:
    """An import or a callback from PETSc wraps the exception in one of its own."""
    seen = set()  # an error that was raised again out of its wrapper makes a ring
    while error is not None and id(error) not in seen and not isinstance(error, Terminated):
        seen.add(id(error))
        error = error.__cause__ or error.__context__
    return isinstance(error, Terminated)


def _describe(error: BaseException) -> tuple[int, str]:
    if _was_terminated(error):
        return _TERMINATED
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
    if (status, message) == _TERMINATED:
        # Every rank had the signal, but some wait inside MPI. The first of the others speaks.
        time.sleep(min(0.5 * comm.rank, _PATIENCE))
    else:
        message = f"Rank {comm.rank}: {message}"
    print(message, file=sys.stderr, flush=True)
    # The launcher may drop what it has not forwarded when a rank aborts.
    time.sleep(0.2)
    if status == _TERMINATED[0]:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would report the abort as a fault
    comm.Abort(status)
    os._exit(status)


@contextlib.contextmanager
def clean_exit() -> Iterator[None]:
    """Turn an exception or SIGTERM on any rank into the end of all ranks.

    It also decorates a `main`.
    """
    # Its own communicator, so that the wait cannot be matched by another rank's collective.
    comm = MPI.COMM_WORLD.Dup()
    try:
        with _catching_sigterm():
            require_one_job()
            yield
    except (Exception, KeyboardInterrupt) as error:
        _fail(comm, *_describe(error))
    comm.Free()
