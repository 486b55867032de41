"""Function spaces as layouts, with row ids that do not depend on the partition."""

import hashlib
import weakref
from collections.abc import Hashable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from fem_oed.fem.meshing.cell_numbers import lasting_numbers
from fem_oed.linalg.garbage import clean_up_after
from fem_oed.linalg.layout import Layout
from fem_oed.runtime.arrays import Indices
from fem_oed.runtime.errors import InputError

# By id, since UFL's own equality would take a space on a rescaled mesh for the same one.
_layouts: dict[int, Layout] = {}


class _MeshToken:
    """Stands for a mesh in its layouts, without keeping it alive. Unlike an id it is unique."""


_mesh_tokens: weakref.WeakKeyDictionary[Any, _MeshToken] = weakref.WeakKeyDictionary()


def owned_cells(V: fem.FunctionSpace) -> int:
    """The number of cells that this rank owns."""
    return V.mesh.topology.index_map(V.mesh.topology.dim).size_local


def cell_dofs(V: fem.FunctionSpace) -> Indices:
    """Local dofs of each owned cell, unrolled by block size, shape (cells, dofs a cell)."""
    nodes, block = V.dofmap.list[: owned_cells(V)], V.dofmap.bs
    return (nodes[:, :, None] * block + np.arange(block)).reshape(-1, nodes.shape[1] * block)


def cell_dof_ids(V: fem.FunctionSpace) -> Indices:
    """An id for each dof of each owned cell, the same on any number of ranks."""
    count = V.dofmap.list.shape[1] * V.dofmap.bs
    return lasting_numbers(V.mesh)[:, None] * count + np.arange(count)


def global_dofs(V: fem.FunctionSpace) -> Indices:
    """The global number of each local dof, ghosts included."""
    nodes, block = V.dofmap.index_map, V.dofmap.index_map_bs
    numbers = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
    return (numbers[:, None] * block + np.arange(block)).ravel()


def _dof_ids(V: fem.FunctionSpace) -> Indices:
    """For each owned dof, the least of the ids that its cells give it."""
    comm: MPI.Comm = V.mesh.comm
    nodes, block = V.dofmap.index_map, V.dofmap.index_map_bs
    numbers, owned = global_dofs(V), nodes.size_local * block
    ids = np.full(len(numbers), np.iinfo(np.int64).max)
    np.minimum.at(ids, cell_dofs(V).ravel(), cell_dof_ids(V).ravel())
    owners, ghosts = np.repeat(nodes.owners, block), np.array([numbers, ids])[:, owned:]
    for number, other in comm.alltoall([ghosts[:, owners == rank] for rank in range(comm.size)]):
        np.minimum.at(ids, number - nodes.local_range[0] * block, other)
    return ids[:owned]


def _require_ghosts_in_1d(V: fem.FunctionSpace) -> None:
    topology = V.mesh.topology
    if topology.dim == 1:
        ghosts = np.array([topology.index_map(dim).num_ghosts for dim in (0, 1)])
        vertices, cells = V.mesh.comm.allreduce(ghosts)
        if vertices and not cells:
            raise InputError(
                "A 1D mesh on several ranks needs ghost_mode=GhostMode.shared_facet, or DOLFINx "
                "takes the vertices between ranks for boundaries."
            )


def _require_space(V: Any) -> None:
    if not isinstance(V, fem.FunctionSpace):
        raise InputError(f"V must be a DOLFINx function space, not {type(V).__name__}.")


def _scalar_parts(element: Any) -> list[Any]:
    """The elements that a vector, tensor or mixed element is made of."""
    return [part for sub in element.sub_elements for part in _scalar_parts(sub)] or [element]


def require_continuous(V: fem.FunctionSpace, what: str) -> None:
    """Refuse a space whose functions may jump between cells. `what` names what needs it."""
    _require_space(V)
    for element in _scalar_parts(V.ufl_element()):
        if element.discontinuous or not element.sobolev_space <= ufl.H1:
            family = "discontinuous " * element.discontinuous + element.family_name
            raise InputError(
                f"{what} needs a continuous space, and V has a {family} element of degree "
                f"{element.degree}, whose functions may jump between cells. "
                'Use a space such as ("Lagrange", 1).'
            )


def _identity(V: fem.FunctionSpace, ids: Indices) -> Hashable:
    """Equal for two spaces with one mesh, one element and one numbering of their dofs."""
    if V.mesh not in _mesh_tokens:
        _mesh_tokens[V.mesh] = _MeshToken()
        # Every operator and solver holds a layout, so the token outlives their matrices.
        clean_up_after(_mesh_tokens[V.mesh], V.mesh.comm)
    # A collapsed subspace can have the element of another space, and its dofs in another order.
    numbering = V.mesh.comm.allgather(hashlib.blake2b(ids.tobytes()).digest())
    return _mesh_tokens[V.mesh], V.ufl_element(), tuple(numbering)


def layout_of(V: fem.FunctionSpace) -> Layout:
    """The layout of V's owned dofs. Collective the first time."""
    _require_space(V)
    if id(V) not in _layouts:
        _require_ghosts_in_1d(V)
        # The mesh's communicator is freed with the mesh, which a layout may outlive.
        comm = V.mesh.comm
        for lasting in (MPI.COMM_WORLD, MPI.COMM_SELF):
            if comm.Compare(lasting) in (MPI.IDENT, MPI.CONGRUENT):
                comm = lasting
                break
        ids = _dof_ids(V)
        _layouts[id(V)] = Layout(comm, ids, _identity(V, ids))
        weakref.finalize(V, _layouts.pop, id(V))
    return _layouts[id(V)]
