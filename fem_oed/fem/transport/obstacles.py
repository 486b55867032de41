"""Telling a mesh's far boundary, which the wind crosses, from its obstacles and its ground."""

import numpy as np
from dolfinx import mesh as meshes
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull

from fem_oed.runtime.arrays import Array, Indices, Mask

_FLAT = 1e-6  # of the mesh's extent


def _on_outer_rings(numbers: Indices, corners: Array) -> Mask:
    """Of a 2D mesh's boundary edges, those whose ring lies within an even number of others."""
    ends = np.unique(numbers, return_inverse=True)[1].reshape(numbers.shape)
    links = coo_array((np.ones(len(ends)), ends[:, :2].T), shape=(ends.max() + 1,) * 2)
    rings = connected_components(links, directed=False)[1][ends[:, 0]]
    (x0, y0), (x1, y1) = corners[:, 0, :2].T, corners[:, 1, :2].T
    outer = np.zeros(len(rings), dtype=bool)
    for ring, first in zip(*np.unique(rings, return_index=True), strict=True):
        # Count the other rings' edges that a ray to the west crosses.
        spans = (rings != ring) & ((y0 > y0[first]) != (y1 > y0[first]))
        share = (y0[first] - y0[spans]) / (y1 - y0)[spans]
        outer[rings == ring] = np.sum(x0[spans] + share * (x1 - x0)[spans] < x0[first]) % 2 == 0
    return outer


def _on_sides_and_top(corners: Array) -> Mask:
    """Of a 3D mesh's boundary facets, those in its convex hull that do not face down."""
    corners = corners - corners.mean(axis=(0, 1))
    corners /= np.abs(corners).max()
    planes = np.unique(ConvexHull(corners.reshape(-1, 3)).equations.round(9), axis=0)
    found = np.zeros(len(corners), dtype=bool)
    for plane in planes[planes[:, 2] > -0.5]:
        found |= (np.abs(corners @ plane[:3] + plane[3]) < _FLAT).all(axis=1)
    return found


def far_facets(mesh: meshes.Mesh) -> Indices:
    """This rank's facets of the far boundary. Collective."""
    dim, comm = mesh.topology.dim, mesh.comm
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = meshes.exterior_facet_indices(mesh.topology)
    nodes = meshes.entities_to_geometry(mesh, dim - 1, facets)
    numbers = mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    counts = comm.allgather(len(facets))
    numbers, corners = (
        np.concatenate(comm.allgather(x)) for x in (numbers, mesh.geometry.x[nodes])
    )
    far = _on_outer_rings(numbers, corners) if dim == 2 else _on_sides_and_top(corners)
    return facets[far[sum(counts[: comm.rank]) :][: len(facets)]]
