"""Small meshes, written by meshio and Gmsh, and the cell shapes that tests run over."""

import itertools

import meshio
import numpy as np
import pytest
from dolfinx import mesh as dmesh
from dolfinx import plot
from mpi4py import MPI

from fem_oed.runtime.ranks import on_root

FORMATS = {
    "gmsh22": (".msh", {"file_format": "gmsh22", "binary": False}),
    "gmsh22-binary": (".msh", {"file_format": "gmsh22", "binary": True}),
    "gmsh41": (".msh", {"file_format": "gmsh", "binary": False}),
    "gmsh41-binary": (".msh", {"file_format": "gmsh", "binary": True}),
    "xdmf": (".xdmf", {}),
    "vtu": (".vtu", {}),
}
SHAPES = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
KINDS = ["line", "triangle", "quad", "tetra", "hexahedron"]  # the same, as meshio calls them
_KINDS = {
    "line": ("interval", "vertex"),
    "triangle": ("triangle", "line"),
    "quad": ("quadrilateral", "line"),
    "tetra": ("tetrahedron", "triangle"),
    "hexahedron": ("hexahedron", "quad"),
}


def cases(*choices, ranks):
    """Every combination of the choices. Those listed in `ranks` also run under MPI."""
    return [
        pytest.param(*case, marks=[pytest.mark.ranks] * (case in ranks))
        for case in itertools.product(*choices)
    ]


def sample(kind, n=4, seed=0):
    """A shuffled unit cube with a spare node. Groups 1 and 2 meet at x = ½; 7 is at x = 1."""
    shape, comm = dmesh.CellType[_KINDS[kind][0]], MPI.COMM_SELF
    dim = dmesh.cell_dim(shape)
    if dim == 1:
        mesh = dmesh.create_unit_interval(comm, n)
    else:
        mesh = (dmesh.create_unit_square, dmesh.create_unit_cube)[dim - 2](comm, *[n] * dim, shape)
    cells, _, points = plot.vtk_mesh(mesh)
    cells = cells.reshape(-1, cells[0] + 1)[:, 1:]
    wall = dmesh.locate_entities_boundary(mesh, dim - 1, lambda x: np.isclose(x[0], 1))
    facets = dmesh.entities_to_geometry(mesh, dim - 1, wall)
    facets = facets[:, [0, 1, 3, 2]] if kind == "hexahedron" else facets

    rng = np.random.default_rng(seed)
    points = np.vstack([points, [9, 9, 9]])
    place, cells = rng.permutation(len(points)), rng.permutation(cells)
    tags = [np.full(len(facets), 7), 1 + (points[cells, 0].mean(1) > 0.5)]
    return meshio.Mesh(
        points[np.argsort(place)],
        [(_KINDS[kind][1], place[facets]), (kind, place[cells])],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
    )


def write(mesh, folder, form, stem="mesh"):
    """Write a meshio mesh on rank 0, and return its path."""
    suffix, options = FORMATS[form]
    path = folder / f"{stem}{suffix}"
    if form.startswith("gmsh41"):
        mesh = _with_entities(mesh)
    on_root(MPI.COMM_WORLD, lambda: meshio.write(path, mesh, **options))
    return path


def write_with_gmsh(build, folder, dim, **options):
    """Mesh what `build(gmsh.model)` makes, with these of Gmsh's Mesh options."""
    path = folder / "gmsh.msh"

    def run():
        import gmsh

        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            build(gmsh.model)
            for key, value in ({"MeshSizeMax": 0.25} | options).items():
                gmsh.option.setNumber(f"Mesh.{key}", value)
            gmsh.model.mesh.generate(dim)
            gmsh.write(str(path))
        finally:
            gmsh.finalize()

    on_root(MPI.COMM_WORLD, run)
    return path


def _with_entities(mesh):
    """Format 4.1 tags whole entities, so each group needs its own block and a node."""
    blocks, tags = [], []
    for block, labels in zip(mesh.cells, mesh.cell_data["gmsh:physical"], strict=True):
        for tag in np.unique(labels):
            blocks.append(meshio.CellBlock(block.type, block.data[labels == tag]))
            tags.append(labels[labels == tag])
    entities = [(block.dim, labels[0]) for block, labels in zip(blocks, tags, strict=True)]
    return meshio.Mesh(
        mesh.points,
        blocks,
        point_data={"gmsh:dim_tags": np.resize(entities, (len(mesh.points), 2))},
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
    )
