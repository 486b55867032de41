"""A distributed mesh and its groups from a Gmsh, XDMF or VTK file."""

from pathlib import Path

import basix.ufl
import numpy as np
from dolfinx.mesh import Mesh, create_mesh
from mpi4py import MPI

from fem_oed.fem.formats import files
from fem_oed.fem.formats.contents import NODES, Contents, first_equal, unsupported
from fem_oed.fem.meshing.cell_numbers import keep_input_order
from fem_oed.fem.meshing.groups import Groups, Labels
from fem_oed.fem.meshing.mesh_checks import Body, body_of, welded
from fem_oed.fem.meshing.meshes import FEW_CELLS, partitioner
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import together

_BOOKKEEPING = ("vtk", "gmsh:geometrical", "gmsh:bounding")  # arrays that writers add unasked


def read_mesh(
    path: str | Path, scale: float = 1, comm: MPI.Comm = MPI.COMM_WORLD
) -> tuple[Mesh, Groups]:
    """Read a Gmsh, XDMF or VTK file on rank 0, check it, and share out its cells.

    Args:
        path: The file.
        scale: A factor on its coordinates, such as 0.001 for a drawing in millimetres.
        comm: The ranks that share the mesh.
    """
    path, body, shared = Path(path), None, None
    with together(comm), files.reading(path):
        if comm.rank == 0:
            contents = welded(files.read(path))
            body = body_of(contents, scale)
            shared = _labels(contents, body), contents.unread, contents.notes + _notes(body)
    mesh = mesh_of(body, comm)
    labels, unread, notes = comm.bcast(shared)
    for note in notes:
        warn(f"{path}: {note}")
    return mesh, Groups(mesh, labels, str(path), unread)


def mesh_of(body: Body | None, comm: MPI.Comm) -> Mesh:
    """The DOLFINx mesh of a body that only rank 0 has."""
    kind = body and (body.cells.shape, body.cells.degree, body.cells.dim, len(body.cells.nodes))
    shape, degree, dim, count = comm.bcast(kind)
    cells = body.cells.nodes if body else np.empty((0, NODES[shape][degree - 1]), dtype=np.int64)
    x = body.x if body else np.empty((0, dim))
    element = basix.ufl.element("Lagrange", shape, degree, shape=(dim,))
    split = partitioner(count < FEW_CELLS * comm.size, dim) if comm.size > 1 else None
    return keep_input_order(create_mesh(comm, cells, element, x, split))


def _labels(contents: Contents, body: Body) -> list[Labels]:
    """Every integer array on cells or facets."""
    dim, found = body.cells.dim, []
    renumbered = np.full(len(contents.points), -1)
    renumbered[body.used] = np.arange(len(body.used))
    arrays = [("cell", name, *pair) for name, pair in body.data.items()]
    for block in contents.blocks:
        if block.dim == dim - 1:
            if not block.supported:
                raise unsupported(f"{block.nodes.shape[1]}-node {block.shape}")
            if ((block.nodes < 0) | (block.nodes >= len(renumbered))).any():
                raise InputError("a facet uses a node that is not defined. Save the mesh again.")
            vertices = np.sort(renumbered[block.vertices], axis=1)
            arrays += [("facet", name, vertices, tags) for name, tags in block.data.items()]
    for kind, name, members, tags in arrays:
        if tags.dtype.kind in "iu" and tags.size == len(tags) and not name.startswith(_BOOKKEEPING):
            tags = tags.ravel().astype(np.int64)
            tagged = (tags != 0) | (name not in ("physical", "gmsh:physical"))  # Gmsh's "none"
            wanted = dim - (kind == "facet")
            names = {tag: text for (d, tag), text in contents.names.items() if d == wanted}
            found.append(Labels(kind, name, members[tagged], tags[tagged], names))
    return found


def _notes(body: Body) -> list[str]:
    notes = []
    if twins := np.count_nonzero(first_equal(body.x) != np.arange(len(body.x))):
        notes.append(
            f"{twins} node(s) coincide with others, and nothing passes between the cells on either "
            "side. Unless that is meant, merge them (in Gmsh: Coherence or BooleanFragments)."
        )
    if np.abs(body.level).max(initial=0) > 1e-9 * np.ptp(body.x, axis=0).max():
        axes = "xyz"[body.cells.dim :]
        level = ", ".join(f"{k} = {c:g}" for k, c in zip(axes, body.level, strict=False))
        notes.append(f"the mesh lies at {level}, and is used as a {body.cells.dim}D mesh at zero.")
    return notes
