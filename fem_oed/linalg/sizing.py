"""Estimates of a factor's size, and the solver mode that they call for."""

import math

from mpi4py import MPI

from fem_oed.runtime.memory import Share, rank_memory

MODES = ("replicated", "distributed", "iterative")
DENSE_LIMIT = 2000  # unknowns up to which a matrix of the state's size squared is cheap
ENTRY_BYTES = 12  # a value and its index


def factor_entries(size: int, nonzeros: float, dimension: int) -> float:
    """About how many entries the LU factors have after nested dissection."""
    row = nonzeros / max(size, 1)
    if dimension == 1:
        return nonzeros
    if dimension == 2:
        return max(nonzeros, 5.0 * size * math.log2(size + 1) * (row / 7) ** 0.5)
    return max(nonzeros, 17.0 * size ** (4 / 3) * (row / 15) ** 0.5)


def dense_product_solves(size: int) -> float:
    """The solves of one column that a product of two dense matrices is worth."""
    return size**2 / 1000


def dense_power_solves(size: int, count: int) -> float:
    """The solves that forming `count` steps as a dense matrix is worth; inf if it is no gain."""
    if size > min(2 * DENSE_LIMIT, 200 * count):
        return math.inf
    return size + dense_product_solves(size) * math.log2(count)


def fastest_package(size: int, dimension: int, wide: bool, definite: bool) -> str:
    """The serial factorisation for narrow or wide blocks.

    PETSc's own has the least overhead for a solve, and supernodal ones the least for a column.
    """
    if dimension == 1 or size < (4000 if dimension == 3 else 20_000):
        return "petsc"
    if definite:
        return "cholmod"
    return "petsc" if dimension == 2 and not wide and size < 150_000 else "mumps"


def choose_mode(comm: MPI.Comm, entries: float, dimension: int) -> str:
    """The fastest mode whose factor fits. Collective."""
    room = Share.ONE_FACTOR * rank_memory(comm) / ENTRY_BYTES
    if entries <= room:
        return "replicated"
    if entries <= room * comm.size:
        return "distributed"
    return "iterative" if dimension > 1 else "distributed"
