"""Keeping BLAS from starting a thread for every core in every rank."""

import os

from mpi4py import MPI
from threadpoolctl import threadpool_limits


def share_cores() -> None:
    """Give each of several ranks one thread, unless the user has chosen a number."""
    chosen = {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ)
    if MPI.COMM_WORLD.size > 1 and not chosen:
        threadpool_limits(1)
