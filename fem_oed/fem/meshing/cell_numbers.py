"""Numbers for a mesh's cells that do not depend on how the ranks share them."""

import weakref

import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from fem_oed.runtime.arrays import Indices

_lasting: weakref.WeakKeyDictionary[Mesh, Indices] = weakref.WeakKeyDictionary()


def input_numbers(mesh: Mesh) -> Indices:
    """Each owned cell's place in the mesh's input. A submesh has none, and goes by position."""
    # `original_cell_index` raises on a submesh, where this list is empty.
    if not mesh.topology._cpp_object.original_cell_indices:
        return lasting_numbers(mesh)
    return np.asarray(mesh.topology.original_cell_index[: _owned(mesh)], dtype=np.int64)


def lasting_numbers(mesh: Mesh) -> Indices:
    """A number for each owned cell, the same on any number of ranks. Collective the first time.

    The input of a refined mesh is made rank by rank, and nothing marks a mesh as refined. So the
    input's order serves only for a grid, or after `keep_input_order`.
    """
    if mesh not in _lasting:
        has_input = bool(mesh.topology._cpp_object.original_cell_indices)
        by_input = has_input and _is_numbered_as_grid(mesh)
        _lasting[mesh] = input_numbers(mesh) if by_input else _numbers_by_position(mesh)
    return _lasting[mesh]


def keep_input_order(mesh: Mesh) -> Mesh:
    """Declare that the mesh's input is the same on any number of ranks, as a file is."""
    _lasting[mesh] = input_numbers(mesh)
    return mesh


def _owned(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local


def _is_numbered_as_grid(mesh: Mesh) -> bool:
    """Whether in every cell the nodes' input numbers rise with z, then y, then x."""
    nodes = mesh.geometry.dofmaps[0][: _owned(mesh)]
    order = np.argsort(mesh.geometry.input_global_indices[nodes], axis=1)
    steps = np.diff(mesh.geometry.x[np.take_along_axis(nodes, order, axis=1)], axis=1)
    rising = np.sign(steps) @ [1, 2, 4] > 0
    return mesh.comm.allreduce(bool(rising.all()), MPI.LAND)


def _numbers_by_position(mesh: Mesh) -> Indices:
    """Each cell's place when the centres of all are sorted by z, then y, then x."""
    centres = mesh.geometry.x[mesh.geometry.dofmaps[0][: _owned(mesh)]].mean(axis=1)
    parts, shares = mesh.comm.gather(centres), None
    if parts is not None:
        places = np.argsort(np.lexsort(np.concatenate(parts).T))
        shares = np.split(places, np.cumsum([len(part) for part in parts[:-1]], dtype=int))
    return mesh.comm.scatter(shares)
