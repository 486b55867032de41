"""Meshes of an interval, a rectangle and a box."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import cpp, graph
from dolfinx import mesh as dmesh
from dolfinx.mesh import GhostMode, Mesh
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_oed.fem.meshing.cell_numbers import keep_input_order
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError

_SLAB_RANKS = 4  # up to here, a graph partition takes longer than its shorter cuts save
FEW_CELLS = 100  # a rank; on very small graphs the partitioners fail, or print complaints


def interval(
    bounds: ArrayLike, cells: int | Sequence[int], comm: MPI.Comm = MPI.COMM_WORLD
) -> Mesh:
    """Equal cells between `bounds = (a, b)`."""
    corners, counts = _checked("interval", bounds, cells, 1)
    mesh = dmesh.create_interval(comm, counts[0], corners.ravel(), **_partition(comm, counts))
    return keep_input_order(mesh)


def rectangle(bounds: ArrayLike, cells: Sequence[int], comm: MPI.Comm = MPI.COMM_WORLD) -> Mesh:
    """A grid between two corners, shape (2, 2), each square cut into two triangles."""
    corners, counts = _checked("rectangle", bounds, cells, 2)
    return keep_input_order(
        dmesh.create_rectangle(comm, corners, counts, **_partition(comm, counts))
    )


def box(bounds: ArrayLike, cells: Sequence[int], comm: MPI.Comm = MPI.COMM_WORLD) -> Mesh:
    """A grid between two corners, shape (2, 3), each brick cut into six tetrahedra."""
    corners, counts = _checked("box", bounds, cells, 3)
    return keep_input_order(
        dmesh.create_box(comm, list(corners), counts, **_partition(comm, counts))
    )


def partitioner(slabs: bool, dim: int) -> Callable[..., Any]:
    """Shares out cells by their graph, or as equal runs in input order. Only 1D has ghosts."""
    if not slabs and dim > 1:
        return dmesh.create_cell_partitioner(GhostMode.none, 2)

    def in_order(comm: MPI.Comm, parts: int, types: list[Any], vertices: list[Any]) -> Any:
        count = len(vertices[0]) // cpp.mesh.cell_num_vertices(types[0])
        counts = comm.allgather(count)
        numbers = sum(counts[: comm.rank]) + np.arange(count)
        owners = (numbers * parts // sum(counts)).astype(np.int32)
        if dim == 1:
            return _with_neighbours(comm, np.reshape(vertices[0], (-1, 2)), owners, parts)
        return graph.adjacencylist(owners)._cpp_object

    return in_order


def _with_neighbours(comm: MPI.Comm, ends: Any, owners: Any, parts: int) -> Any:
    """Each interval's owner, then the other ranks that touch it and so hold it as a ghost.

    Without ghosts DOLFINx takes a vertex between two ranks for an end of the domain.
    """
    touches = np.zeros((max(comm.allgather(ends.max(initial=0))) + 1, parts), dtype=bool)
    touches[ends, owners[:, None]] = True
    comm.Allreduce(MPI.IN_PLACE, touches, MPI.LOR)
    cells, ranks = np.nonzero(touches[ends].any(axis=1))
    ranks = ranks[np.lexsort((ranks != owners[cells], cells))]
    offsets = np.searchsorted(cells, np.arange(len(ends) + 1))
    return graph.adjacencylist(ranks.astype(np.int32), offsets.astype(np.int32))._cpp_object


def _partition(comm: MPI.Comm, counts: list[int]) -> dict[str, Any]:
    slabs = comm.size <= _SLAB_RANKS or math.prod(counts) < FEW_CELLS * comm.size
    split = partitioner(slabs, len(counts)) if comm.size > 1 else None
    return {"ghost_mode": GhostMode.none, "partitioner": split}


def _checked(key: str, bounds: ArrayLike, cells: ArrayLike, dim: int) -> tuple[Array, list[int]]:
    try:
        corners = np.asarray(bounds, dtype=float).reshape(2, dim)
    except (TypeError, ValueError):
        raise InputError(
            f"{key} needs two corners of {dim} coordinate(s) each, not {bounds!r}."
        ) from None
    if not (np.isfinite(corners).all() and (corners[0] < corners[1]).all()):
        raise InputError(
            f"{key} needs finite corners, the first below the second in every coordinate, "
            f"not {bounds!r}."
        )
    counts = np.atleast_1d(cells)
    if counts.shape != (dim,) or counts.dtype.kind not in "iu" or (counts < 1).any():
        raise InputError(
            f"cells needs {dim} positive whole number(s) for this {key}, not {cells!r}."
        )
    return corners, counts.tolist()
