"""A distributed mesh and its groups from a GeoJSON outline."""

from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_oed.fem.formats.contents import Block, Contents
from fem_oed.fem.formats.files import reading
from fem_oed.fem.meshing.groups import Groups, Labels
from fem_oed.fem.meshing.mesh_checks import Body, body_of
from fem_oed.fem.meshing.mesh_files import mesh_of
from fem_oed.fem.projection import Projection
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.runtime.checks import positive
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.memory import require_memory
from fem_oed.runtime.ranks import on_root, together

if TYPE_CHECKING:
    from fem_oed.fem.meshing.outline import Outline

_FINER = 5  # the size over the fine size, unless that is given
_FINEST = 1e4  # and at most
_BYTES = 3e3  # a node, while Gmsh works


def read_outline(
    path: str | Path,
    size: float,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    crs: Any = None,
    refine_near: ArrayLike = (),
    fine_size: float | None = None,
) -> tuple[Mesh, Groups]:
    """Mesh a GeoJSON polygon on rank 0, and share out its cells.

    The facet groups are "outer", "holes", "hole1" and so on, and the file's named lines and
    polygons. The cell groups are "outline", which is all of them, and the named polygons.

    Args:
        path: The file.
        size: The length of a triangle's side.
        comm: The ranks that share the mesh.
        crs: The coordinate system of x and y, or its `Projection`. With one, the file has
            longitudes and latitudes; without, x and y.
        refine_near: Points around which cells are smaller, in x and y, shape (n, 2).
        fine_size: The size at those points. Default: a fifth of `size`.
    """
    outline = load_outline(Path(path), Projection.of(crs), comm)
    return mesh_outline(outline, Path(path), size, refine_near, fine_size, comm)


def load_outline(path: Path, projection: Projection | None, comm: MPI.Comm) -> "Outline":
    """The outline in a file, on every rank. Collective."""
    from fem_oed.fem.meshing import outline

    with reading(path):
        found = on_root(comm, lambda: outline.read(path, projection))
        doubts = projection.doubts(found.edges.mean(axis=(0, 1))) if projection else []
    for note in found.notes + doubts:
        warn(f"{path}: {note}")
    return found


def mesh_outline(
    outline: "Outline",
    path: Path,
    size: float,
    refine_near: ArrayLike,
    fine_size: float | None,
    comm: MPI.Comm,
) -> tuple[Mesh, Groups]:
    """As `read_outline`, for the outline that was read from `path`. Collective."""
    size = positive("size", size)
    fine_size = positive("fine_size", size / _FINER if fine_size is None else fine_size)
    if not size / _FINEST <= fine_size <= size:
        raise InputError(
            f"fine_size is {fine_size:g}. Give one from {size / _FINEST:g} to the size, {size:g}."
        )
    near = np.atleast_2d(np.asarray(refine_near, dtype=float))
    if near.size and (near.shape[1:] != (2,) or not np.isfinite(near).all()):
        raise InputError("refine_near must be finite points, of shape (n, 2).")
    nodes = outline.area / size / size / np.sin(np.pi / 3)
    what = f"a mesh of {nodes:.3g} nodes, for a size of {size:g} on an area of {outline.area:.3g},"
    require_memory(comm, nodes * _BYTES, what, "Use a larger size.")

    body, labels = None, None
    with together(comm), reading(path):
        if comm.rank == 0:
            body, labels = _meshed(outline, size, np.unique(near.reshape(-1, 2), axis=0), fine_size)
    mesh = mesh_of(body, comm)
    return mesh, Groups(mesh, comm.bcast(labels), str(path))


def _meshed(
    outline: "Outline", size: float, near: Array, fine_size: float
) -> tuple[Body, list[Labels]]:
    from fem_oed.fem.meshing.triangulation import triangulate

    made = triangulate(outline, size, near, fine_size)
    triangles = np.concatenate(made.triangles)
    numbers = np.arange(len(triangles))
    body = body_of(Contents(made.x, [Block("triangle", triangles, numbers, {})]), 1.0)
    cells = np.split(numbers, np.cumsum([len(own) for own in made.triangles])[:-1])
    facets = [np.sort(np.searchsorted(body.used, nodes), axis=1) for nodes in made.facets]
    return body, [_labels("cell", outline.zones, cells), _labels("facet", outline.lines, facets)]


def _labels(kind: str, groups: dict[str, Mask], parts: Sequence[Indices]) -> Labels:
    """Groups of faces or edges, as groups of the cells or facets in those `parts`."""
    # A feature that is called 3 must also be the group 3.
    numbered = {name: int(name) for name in groups if name.isdecimal() and len(name) < 10}
    free = (tag for tag in count(1) if tag not in numbered.values())
    names, members, tags = {}, [], []
    for name, chosen in groups.items():
        if chosen.any():
            tag = numbered[name] if name in numbered and numbered[name] not in names else next(free)
            names[tag] = name
            members.append(np.concatenate([parts[i] for i in np.flatnonzero(chosen).tolist()]))
            tags.append(np.full(len(members[-1]), tag))
    return Labels(kind, "feature", np.concatenate(members), np.concatenate(tags), names)
