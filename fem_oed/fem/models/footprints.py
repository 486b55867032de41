"""Where a source or an unknown acts, as a few points for pictures, the same on every rank."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, compute_midpoints

from fem_oed.fem.boundary import Dirichlet, claimed_facets
from fem_oed.fem.fields import Transient, current, made_of
from fem_oed.fem.meshing.cell_maps import bounding_box
from fem_oed.fem.nodal import nodal_values
from fem_oed.fem.spaces import layout_of
from fem_oed.runtime.arrays import Array

_BOXES = {1: 60, 2: 40, 3: 14}  # along each axis, by dimension; each box keeps one point
_MOST_TIMES = 12  # at which a shape that moves is looked at
_EVERYWHERE = 0.9  # a shape that is large at this share of the nodes has no one place


def shape_footprint(V: fem.FunctionSpace, shape: Any, times: Array) -> Array | None:
    """Nodes where a shape reaches half its largest size; None if that is nearly everywhere.

    A shape that is 0 at every node has an empty footprint.
    """
    comm, owned, expression = V.mesh.comm, layout_of(V).local, current(shape)
    if not ufl.algorithms.extract_type(expression, (ufl.SpatialCoordinate, ufl.Coefficient)):
        return None
    size = ufl.sqrt(ufl.inner(expression, expression))
    size_at = nodal_values(V, made_of(size, shape), "shape")
    stride = -(-len(times) // _MOST_TIMES) if isinstance(shape, Transient) else len(times)
    sizes = np.max([size_at(time)[:owned] for time in times[::stride]], axis=0)
    largest = max(comm.allgather(sizes[np.isfinite(sizes)].max(initial=0)))
    large = (sizes >= largest / 2) & (sizes > 0)
    if comm.allreduce(int(large.sum())) > _EVERYWHERE * layout_of(V).size:
        return None
    return _thinned(V.mesh, V.tabulate_dof_coordinates()[:owned][large])


def boundary_footprint(mesh: Mesh, wheres: Sequence[Any], entry: int) -> Array:
    """Midpoints of the facets of one entry of `boundary` that no later entry takes from it."""
    facets = claimed_facets(mesh, [Dirichlet(where) for where in wheres]).find(entry)
    return _thinned(mesh, compute_midpoints(mesh, mesh.topology.dim - 1, facets))


def _thinned(mesh: Mesh, points: Array) -> Array:
    """Of all ranks' points, shape (n, 3), one in each box of a lattice over the mesh."""
    comm, dimension = mesh.comm, mesh.geometry.dim
    low, high = bounding_box(mesh)

    def one_a_box(points: Array) -> Array:
        # Rounding makes the choice independent of the cell that a node was computed from.
        places = np.round((points - low) / (high - low) * _BOXES[dimension], 6)
        order = np.lexsort(places.T)
        return points[order[np.unique(np.floor(places[order]), axis=0, return_index=True)[1]]]

    return one_a_box(np.vstack(comm.allgather(one_a_box(points[:, :dimension]))))
