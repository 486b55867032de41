"""Singular vectors for GKS and RAF-OED, from shell matrices and without G."""

import numpy as np

from fem_oed.linalg.iterative import right_singular_vectors
from fem_oed.linalg.layout import Layout, Stack
from fem_oed.linalg.operator import Operator
from fem_oed.operators.system import System
from fem_oed.runtime.arrays import Array
from fem_oed.sweeps.sketch import sketch

OVERSAMPLING = 20


def reshaped(system: System) -> Operator:
    """A_R: the blocks of A for each reading time, one above the other."""
    A = system.A
    times = len(system.problem.observed)
    rows = Stack([A.rows] * times)
    cols = Layout.on_root(system.problem.comm, len(system.sites))

    def apply(block: Array) -> Array:
        return np.vstack(np.hsplit(A @ np.kron(np.eye(times), block), times))

    def transpose(block: Array) -> Array:
        readings = A.T @ np.hstack(rows.split(block))
        return np.einsum("titm->im", readings.reshape(times, cols.local, times, block.shape[1]))

    return Operator(rows, cols, apply, transpose, "the reshaped A")


def svd_vectors(system: System, count: int) -> Array:
    """The leading right singular vectors of A_R, shape (sites, count)."""
    return right_singular_vectors(reshaped(system), count, "fem_oed_svd_")


def sketch_vectors(system: System, count: int, seed: int) -> Array:
    """The same for a sketch of A with (n_T + 1)k + 20 rows. No adjoint is used."""
    rows = len(system.problem.observed) * count + OVERSAMPLING
    stacked = sketch(system, rows, seed).reshape(-1, len(system.sites))
    return np.linalg.svd(np.linalg.qr(stacked, mode="r"), full_matrices=False)[2][:count].T
