"""An error inside a shell matrix reaches the caller as itself."""

import gc
import weakref

import numpy as np
import pytest
from mpi4py import MPI

from fem_oed.linalg.layout import Layout
from fem_oed.linalg.operator import Operator


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_whenever_the_collector_runs():
    layout, watched, usual = Layout.even(MPI.COMM_SELF, 3), weakref.WeakSet(), gc.get_threshold()

    def fail(block):
        watched.update(Cycle() for _ in range(5))
        raise KeyError("the cause")

    try:
        for allocations in range(1, 80):
            gc.collect(0)
            gc.set_threshold(allocations, 10**6, 10**6)
            with pytest.raises(KeyError, match="the cause"):
                Operator(layout, layout, fail) @ np.ones((3, 2))
    finally:
        gc.set_threshold(*usual)
