"""Sparse columns that read a finite-element function at points, or average it around them."""

from collections.abc import Sequence

import basix
import numpy as np
from dolfinx.fem import FunctionSpace
from scipy.sparse import coo_array, csr_array

from fem_oed.fem.ball_quadrature import ball_rule
from fem_oed.fem.location import Location, cells_near
from fem_oed.fem.meshing.cell_maps import CellMaps
from fem_oed.fem.spaces import global_dofs
from fem_oed.fem.subspaces import Component, scalar_spaces
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.errors import InputError

Entries = tuple[Indices, Indices, Array]  # local dofs (ghosts too), columns, values


def basis(space: FunctionSpace, reference: Array) -> Array:
    """A scalar space's basis functions at reference points, shape (points, dofs a cell)."""
    element = space.element.basix_element
    if element.map_type != basix.MapType.identity or space.element.needs_dof_transformations:
        raise InputError(
            f"Point values need Lagrange elements, not {element.family.name}. "
            "Write the readings as forms, with FormSensors."
        )
    return element.tabulate(0, np.ascontiguousarray(reference, element.dtype))[0, ..., 0]


def point_columns(
    V: FunctionSpace, located: Location, components: Sequence[Component]
) -> csr_array:
    """Columns that each read one component at one point, shape (owned dofs, points)."""
    entries = []
    for component, space in scalar_spaces(V).items():
        if component in components:
            wanted = np.array([c == component for c in components])
            held = np.flatnonzero(wanted & (located.cells >= 0))
            dofs = space.dofmap.list[located.cells[held]]
            values = basis(space, located.reference[held])
            entries.append((dofs.ravel(), held.repeat(dofs.shape[1]), values.ravel()))
    return _owned(V, entries, len(components))


def ball_columns(
    V: FunctionSpace, centres: Array, radius: float, components: Sequence[Component]
) -> csr_array:
    """Columns that each average one component over the mesh within `radius` of a centre."""
    maps, spaces = CellMaps(V.mesh), scalar_spaces(V)
    for component in set(components):  # refuse an element on all ranks, not only on those nearby
        basis(spaces[component], maps.vertices)
    which, near = cells_near(V.mesh, centres, radius)
    entries, volumes = [], np.zeros(len(centres))
    for site in np.unique(which):
        space = spaces[components[site]]
        nearby = near[slice(*np.searchsorted(which, [site, site + 1]))]
        degree = space.element.basix_element.degree
        cells, reference, weights = ball_rule(maps, nearby, centres[site], radius, degree)
        shares = weights[:, None] * basis(space, reference)
        sums = np.bincount(space.dofmap.list[cells].ravel(), shares.ravel())
        dofs = np.flatnonzero(sums)
        entries.append((dofs, np.full(len(dofs), site), sums[dofs]))
        volumes[site] = weights.sum()
    volumes = V.mesh.comm.allreduce(volumes)
    return _owned(V, [(i, j, sums / volumes[j]) for i, j, sums in entries], len(centres))


def _owned(V: FunctionSpace, entries: Sequence[Entries], count: int) -> csr_array:
    """Sum the entries of all ranks, each on the rank that owns its dof."""
    comm, index_map, block = V.mesh.comm, V.dofmap.index_map, V.dofmap.index_map_bs
    nothing = np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0)
    dofs, columns, values = map(np.concatenate, zip(nothing, *entries, strict=True))
    rows = global_dofs(V)[dofs]
    first, end = (block * i for i in index_map.local_range)
    owners = np.searchsorted(comm.allgather(end), rows, "right")
    parcels = [
        (rows[to], columns[to], values[to]) for to in (owners == r for r in range(comm.size))
    ]
    rows, columns, values = map(np.concatenate, zip(*comm.alltoall(parcels), strict=True))
    return coo_array((values, (rows - first, columns)), shape=(end - first, count)).tocsr()
