"""[mesh] as a function space, and the parts of it that `where` and `region` name."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, compute_midpoints
from mpi4py import MPI

from fem_oed.case import schema
from fem_oed.case.expressions import parse
from fem_oed.case.folder import Folder
from fem_oed.case.messages import at
from fem_oed.case.places import Places
from fem_oed.case.value_types import Place
from fem_oed.fem.meshing import meshes
from fem_oed.fem.meshing.groups import Groups
from fem_oed.fem.projection import Projection
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.memory import require_memory

# Bytes an unknown, over all ranks, by dimension: mesh, matrices, a factor and a few blocks.
_BYTES = {1: 1e3, 2: 3e3, 3: 4e3}


@dataclass
class Geometry:
    """The state's space `V`, the mesh's groups, and the scale that its file was read with.

    Conditions and formulas on it may use the `parameters`. The `projection` is that of
    `mesh.crs`, and the `named_points` are an outline's.
    """

    V: fem.FunctionSpace
    groups: Groups
    scale: float = 1.0
    parameters: dict[str, float] = field(default_factory=dict)
    projection: Projection | None = None
    named_points: dict[str, Array] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return self.V.mesh.geometry.dim

    @property
    def axes(self) -> str:
        """The letters of the coordinates."""
        return "xyz"[: self.dimension]

    @cached_property
    def _rounding(self) -> float:
        mesh = self.V.mesh
        return 1e-13 * max(mesh.comm.allgather(np.abs(mesh.geometry.x).max(initial=0)))

    @cached_property
    def places(self) -> Places:
        """What finds the points of a case. Collective when first asked for."""
        return Places(_extent(self.V.mesh), self.projection, self.named_points)

    def points(self, points: Sequence[Place]) -> Array:
        """Points as an array (n, dimension). Collective."""
        return self.places.points(points)

    def condition(self, text: str) -> Callable[[Array], Mask]:
        """A condition as a function of points (dimension or 3, n). Collective."""
        parsed = parse(text, self.axes, condition=True, parameters=self.parameters)
        return partial(parsed.at, slack=self._rounding)

    def where(self, label: str | int) -> Any:
        """Part of the boundary: "all", local facets, or a condition. Collective."""
        if label == "all":
            return label
        if _is_condition(label) and not self.groups.has_facets(label):
            return self.condition(str(label))
        return self.groups.facets(label)

    def region(self, label: str | int) -> Indices | None:
        """The local cells of a group or that meet a condition; None for "all". Collective."""
        if label == "all":
            return None
        if not _is_condition(label) or self.groups.has_cells(label):
            return self.groups.cells(label)
        mesh = self.V.mesh
        cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
        cells = cells[
            self.condition(str(label))(compute_midpoints(mesh, mesh.topology.dim, cells).T)
        ]
        if not mesh.comm.allreduce(len(cells)):
            raise InputError(f"no cell's midpoint meets {label!r}. Widen the condition.")
        return cells


def _is_condition(label: str | int) -> bool:
    return bool(re.search("[<>=]", str(label)))


def _extent(mesh: Mesh) -> Array:
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    lows, highs = x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)
    lows, highs = mesh.comm.allgather(lows), mesh.comm.allgather(highs)
    return np.array([np.min(lows, axis=0), np.max(highs, axis=0)])


def _from_outline(
    table: schema.Mesh, folder: Folder, projection: Projection | None, sources: Mapping[str, Place]
) -> tuple[Mesh, Groups, dict[str, Array]]:
    """The mesh with its groups, and the outline's named points."""
    from fem_oed.fem.meshing.outline_meshes import load_outline, mesh_outline

    with at("mesh.outline"):
        path = folder.find(str(table.outline))
        outline = load_outline(path, projection, folder.comm)
    extent = np.array([outline.edges.min(axis=(0, 1)), outline.edges.max(axis=(0, 1))])
    places, near = Places(extent, projection, outline.points), []
    for key, place in sources.items():
        with at(key):
            near += places.points([place]).tolist()
    with at("mesh", keys=["fine_size"]):
        size, fine_size = table.size or 0.0, table.fine_size
        mesh, groups = mesh_outline(outline, path, size, near, fine_size, folder.comm)
    # A scenario's tables may lack these points, and another Gmsh may mesh them otherwise.
    folder.note([near, mesh.topology.index_map(2).size_global])
    return mesh, groups, outline.points


def _built_in(table: schema.Mesh, comm: MPI.Comm) -> Mesh:
    shape, cells = table.given("interval", "rectangle", "box")[0], table.cells or []
    unknowns = math.prod(float(n * table.degree + 1) for n in cells)
    with at("mesh.cells"):
        needed = unknowns * _BYTES[len(cells)] / comm.size
        mend = "Use fewer cells, or more machines."
        require_memory(comm, needed, f"a mesh of {unknowns:,.0f} unknowns", mend)
        return getattr(meshes, shape)(getattr(table, shape), cells, comm)


def _check_map(mesh: Mesh, projection: Projection) -> None:
    if mesh.geometry.dim == 1:
        raise InputError("has no effect, as the mesh is 1D. Remove it.")
    for doubt in projection.doubts(_extent(mesh).mean(axis=0)[:2]):
        warn(f"mesh.crs: {doubt}")


def build_geometry(
    table: schema.Mesh,
    folder: Folder,
    parameters: dict[str, float],
    sources: Mapping[str, Place] | None = None,
) -> Geometry:
    """Build or read the mesh. One that cannot fit is refused first. Collective.

    The mesh of an outline is finer near the `sources`, which are points by their dotted key.
    """
    groups, named_points = Groups(), dict[str, Array]()
    with at("mesh.crs"):
        projection = Projection.of(table.crs)
    if table.outline is not None:
        mesh, groups, named_points = _from_outline(table, folder, projection, sources or {})
    elif table.file is not None:
        from fem_oed.fem.formats.files import referenced_files
        from fem_oed.fem.meshing.mesh_files import read_mesh

        with at("mesh.file"):
            path = folder.find(table.file, referenced_files)
            mesh, groups = read_mesh(path, table.scale or 1, folder.comm)
    else:
        mesh = _built_in(table, folder.comm)
    if projection and table.outline is None:  # an outline is checked as it is read
        with at("mesh.crs"):
            _check_map(mesh, projection)
    V = fem.functionspace(mesh, ("Lagrange", table.degree))
    return Geometry(V, groups, table.scale or 1, parameters, projection, named_points)
