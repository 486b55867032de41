"""The maps from the reference cell to the cells of a mesh, for many points at once."""

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.errors import InputError

_NEWTON_STEPS = 20


def geometry_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """The element whose basis maps the reference cell to a cell, given that cell's nodes."""
    cmap = mesh.geometry.cmaps[0]
    variant = basix.LagrangeVariant(cmap.variant)
    return basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, variant)


def bounding_box(mesh: Mesh) -> tuple[Array, Array]:
    """The low and the high corner of the box around all ranks' nodes. Collective."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    low = np.min(mesh.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(mesh.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    return low, high


class CellMaps:
    """The geometry of this rank's own cells.

    Methods take `nodes`, shape (n, nodes a cell, dim), and one reference point for each of the n.
    Nodes are given relative to a nearby origin, so map coordinates cost no precision.

    Attributes:
        x: Coordinates of the nodes, shape (nodes, dim).
        dofmap: Nodes of each cell, vertices first, shape (cells, nodes a cell).
        element: The Basix element of the geometry.
        vertices: Vertices of the reference cell.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.dim = mesh.topology.dim
        # DOLFINx's `uniform_refine` pads the coordinates of a flat mesh with zeros.
        padded = mesh.geometry.dim > self.dim
        if padded and any(mesh.comm.allgather(mesh.geometry.x[:, self.dim :].any())):
            raise InputError(
                f"The mesh has {self.dim}D cells in {mesh.geometry.dim}D space. Points can be "
                f"located only in a flat mesh: create it with {self.dim} coordinate(s)."
            )
        self.x = np.asarray(mesh.geometry.x[:, : self.dim], dtype=float)
        self.dofmap = mesh.geometry.dofmaps[0][: mesh.topology.index_map(self.dim).size_local]
        self.element = geometry_element(mesh)
        self.vertices = basix.geometry(mesh.basix_cell())
        self.simplex = len(self.vertices) == self.dim + 1

    def nodes(self, cells: Indices, origins: Array) -> Array:
        """The cells' nodes, relative to one origin or to one for each cell."""
        return self.x[self.dofmap[cells]] - origins[..., None, :]

    def bulge(self) -> float:
        """A bound on how far a curved cell reaches beyond the box around its nodes."""
        if self.element.degree == 1:
            return 0.0
        linear = basix.create_element(basix.ElementFamily.P, self.element.cell_type, 1)
        nodes = self.x[self.dofmap]
        straight = linear.tabulate(0, self.element.points)[0, ..., 0] @ nodes[:, : linear.dim]
        return self.dim * float(np.abs(nodes - straight).max(initial=0))

    def push(self, nodes: Array, reference: Array) -> tuple[Array, Array]:
        """Images of reference points, shape (n, dim), and Jacobians, shape (n, dim, dim)."""
        table = self.element.tabulate(1, np.ascontiguousarray(reference))[..., 0]
        mapped = np.einsum("knp,npd->ndk", table, nodes)
        return mapped[..., 0], mapped[..., 1:]

    def clip(self, reference: Array) -> Array:
        """Nearby points of the reference cell."""
        clipped = reference.clip(0, 1)
        return clipped / clipped.sum(1, keepdims=True).clip(1) if self.simplex else clipped

    def pull(self, nodes: Array, face: Array | None = None) -> tuple[Array, Array]:
        """Seek the origin in each cell, or on one face, edge or vertex of it, by Gauss-Newton.

        Args:
            nodes: Relative to the points sought.
            face: Reference vertices of the part to search.

        Returns:
            Points of the reference cell, and their images: zero where the cell holds the origin.
        """
        corners = self.vertices if face is None else face
        reference = np.tile(corners.mean(0), (len(nodes), 1))
        spans = corners[1:] - corners[0]
        axes = np.linalg.svd(spans)[2][: np.linalg.matrix_rank(spans)] if len(spans) else spans
        affine = self.simplex and self.element.degree == 1
        moving = np.arange(len(nodes) if len(axes) else 0)
        for _ in range(1 if affine else _NEWTON_STEPS):
            if not len(moving):
                break
            image, jacobian = self.push(nodes[moving], reference[moving])
            step = _least_squares(np.tensordot(jacobian, axes.T, 1), image) @ axes
            # The map need not be invertible outside the cell.
            moved = self.clip(reference[moving] - step)
            still = np.abs(moved - reference[moving]).max(1) < 1e-13
            reference[moving] = moved
            moving = moving[~still]
        return reference, self.push(nodes, reference)[0]

    def closest(self, nodes: Array) -> tuple[Array, Array]:
        """As `pull`, but the point of each cell's boundary that is closest to the origin."""
        parts = basix.topology(self.element.cell_type)[:-1]
        found = [self.pull(nodes, self.vertices[part]) for kind in parts for part in kind]
        reference, images = map(np.array, zip(*found, strict=True))
        best = np.linalg.norm(images, axis=2).argmin(0), np.arange(len(nodes))
        return reference[best], images[best]


def determinant(a: Array) -> Array:
    """Of many matrices, shape (n, dim, dim), for which a LAPACK call each would be slow."""
    if a.shape[1] == 3:
        return np.einsum("ni,ni->n", a[:, 0], np.cross(a[:, 1], a[:, 2]))
    return a[:, 0, 0] * a[:, 1, 1] - a[:, 0, 1] * a[:, 1, 0] if a.shape[1] == 2 else a[:, 0, 0]


def _least_squares(matrices: Array, vectors: Array) -> Array:
    """By Cramer's rule, on the normal equations if not square. Zero where there is no solution."""
    if matrices.shape[1] != matrices.shape[2]:
        vectors = np.einsum("nij,ni->nj", matrices, vectors)
        matrices = np.einsum("nij,nik->njk", matrices, matrices)
    columns = np.eye(matrices.shape[1], dtype=bool)
    above = np.array([determinant(np.where(c, vectors[..., None], matrices)) for c in columns])
    below = determinant(matrices)
    return np.divide(above, below, out=np.zeros_like(above), where=below != 0).T
