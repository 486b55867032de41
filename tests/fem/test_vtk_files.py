"""VTK files in pieces, in collections, and on cells that a model could not use."""

import basix.ufl
import meshio
import numpy as np
import pytest
import pyvista
from dolfinx import fem, io
from dolfinx import mesh as dmesh
from mpi4py import MPI
from support import DATA

from fem_oed.fem.file_fields.field_files import read_field
from fem_oed.fem.formats.files import referenced_files
from fem_oed.fem.meshing import meshes
from fem_oed.fem.meshing.mesh_files import read_mesh
from fem_oed.runtime.console import recorded
from fem_oed.runtime.errors import InputError

COMM, FAULTS = MPI.COMM_WORLD, DATA / "faults"
SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
CUBE = np.vstack([SQUARE, SQUARE + np.array([0, 0, 1])])
FACES = [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
PRISMS = [("wedge", [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]])]


def unit(dim, n=3):
    make = {2: meshes.rectangle, 3: meshes.box}[dim]
    return make([[0] * dim, [1] * dim], [n] * dim)


def linear(x):
    return 1 + x[:, 0] + 2 * x[:, 1] + 3 * x[:, 2]


def assert_is(function, formula, tolerance=1e-12):
    x = function.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(function.x.array, np.ravel(formula(x)), rtol=0, atol=tolerance)


def written(folder, points, cells, name="a.vtu", formula=linear, **more):
    meshio.write(folder / name, meshio.Mesh(points, cells, {"u": formula(points)}, **more))
    return folder / name


def collected(folder, *entries):
    sets = "".join(f'<DataSet timestep="{t}" part="{p}" file="{f.name}"/>' for t, p, f in entries)
    (folder / "a.pvd").write_text(f"<VTKFile><Collection>{sets}</Collection></VTKFile>")
    return folder / "a.pvd"


def test_files_of_other_programs():
    mesh = unit(2)
    with recorded() as notes:
        mixed = read_field(FAULTS / "mixed_field.vtu", "u", mesh, vector=False, end=1)
        layer = read_field(FAULTS / "one_cell_thick.vtu", "U", mesh, vector=True, end=1)
    assert_is(mixed, lambda x: np.ones(len(x)))
    assert_is(layer, lambda x: [[1, 0]] * len(x))
    assert not notes
    after_mesh = read_field(FAULTS / "mesh_then_u.pvd", "u", mesh, vector=False, end=1)
    assert_is(after_mesh, lambda x: np.zeros(len(x)))
    with pytest.raises(InputError, match="mixes"):
        read_mesh(FAULTS / "mixed_field.vtu")


@pytest.mark.ranks
def test_a_mesh_and_two_functions_in_one_collection(shared_path):
    source, path = dmesh.create_unit_square(COMM, 4, 4), shared_path / "a.pvd"
    u, v = (fem.Function(fem.functionspace(source, ("P", 1)), name=name) for name in "uv")
    with io.VTKFile(COMM, path, "w") as file:
        file.write_mesh(source)
        for t in (0, 1, 2):
            u.interpolate(lambda x, t=t: t**2 * linear(x.T))
            v.interpolate(lambda x, t=t: -t * linear(x.T))
            for function in [u] if t == 1 else [u, v]:
                file.write_function(function, t)
    COMM.barrier()
    with recorded() as notes:
        mesh, _ = read_mesh(path)
        fields = [read_field(path, name, mesh, vector=False, end=2) for name in "uv"]
    assert mesh.geometry.index_map().size_global == 25
    assert mesh.topology.index_map(2).size_global == 32
    for field, factor in zip(fields, (2.5, -1.5), strict=True):
        field.update(1.5)
        assert_is(field.expression, lambda x, factor=factor: factor * linear(x))
    assert len(notes) == 1 and "lack 'v', first 1" in notes[0]
    with pytest.raises(InputError, match=r"no array 'w'.*'u'.*'v'"):
        read_field(path, "w", mesh, vector=False, end=2)


def test_pieces_are_joined(tmp_path):
    halves = [
        written(tmp_path, SQUARE[corners], [("triangle", [[0, 1, 2]])], f"{i}.vtu")
        for i, corners in enumerate([[0, 1, 2], [0, 2, 3]])
    ]
    first, second = (half.read_text() for half in halves)
    piece = second[second.index("<Piece") : second.index("</UnstructuredGrid>")]
    (tmp_path / "a.vtu").write_text(first.replace("</Unstr", f"{piece}</Unstr"))
    (tmp_path / "a.pvtu").write_text('<V><Piece Source="0.vtu"/><Piece Source=".\\1.vtu"/></V>')
    parts = collected(tmp_path, (0, 0, halves[0]), (0, 1, halves[1]))
    for path in (tmp_path / "a.vtu", tmp_path / "a.pvtu", parts):
        with recorded() as notes:
            assert read_mesh(path)[0].geometry.index_map().size_global == 4
        assert not notes
        assert_is(read_field(path, "u", unit(2), vector=False, end=1), linear)
    twice = collected(tmp_path, (0, 0, halves[0]), (0, 0, halves[1]))
    with pytest.raises(InputError, match="time 0 twice"):
        read_field(twice, "u", unit(2), vector=False, end=1)


def test_a_series_needs_only_the_times_of_the_run(tmp_path):
    grid = written(tmp_path, SQUARE, [("quad", [[0, 1, 2, 3]])])
    path = collected(tmp_path, (0, 0, grid), (1, 0, grid), (2, 0, tmp_path / "gone.vtu"))
    assert_is(read_field(path, "u", unit(2), vector=False, end=1).expression, linear)
    assert referenced_files(path) == [path, grid]


MORE = np.vstack([SQUARE, [[0.5, 0, 0], [1, 0.5, 0], [0.5, 1, 0], [0, 0.5, 0]]])
CELLS = {
    "mixed": (MORE, [("quad", [[0, 4, 6, 3]]), ("triangle", [[4, 1, 2], [4, 2, 6]])]),
    "polygon": (MORE, [("polygon", [[0, 1, 5, 6, 3]]), ("triangle", [[5, 2, 6]])]),
    "quad8": (MORE, [("quad8", [list(range(8))])]),
    "collapsed": (SQUARE, [("quad", [[0, 1, 2, 2]]), ("triangle", [[0, 2, 3]])]),
    "prisms": (CUBE, PRISMS),
    "pyramids": (np.vstack([CUBE, [0.5] * 3]), [("pyramid", [[*f[::-1], 8] for f in FACES])]),
}


@pytest.mark.parametrize(
    ("kind", "suffix"),
    [(kind, ".vtu") for kind in CELLS] + [(kind, ".xdmf") for kind in CELLS if kind != "polygon"],
)
def test_a_linear_field_is_kept_on_any_cells(kind, suffix, tmp_path):
    path = written(tmp_path, *CELLS[kind], f"a{suffix}")
    mesh = unit(3 if CELLS[kind][0][:, 2].any() else 2)
    with recorded() as notes:
        assert_is(read_field(path, "u", mesh, vector=False, end=1), linear, 1e-9)
    assert not notes


def test_polyhedra_in_a_layer_and_in_space(tmp_path):
    stream = [6, *(entry for face in FACES for entry in (4, *face))]
    grid = pyvista.UnstructuredGrid([len(stream), *stream], [42], CUBE)
    grid.point_data["u"] = linear(CUBE)
    grid.save(path := tmp_path / "a.vtu")
    assert_is(read_field(path, "u", unit(3), vector=False, end=1), linear, 1e-9)
    with recorded() as notes:
        middle = read_field(path, "u", unit(2), vector=False, end=1)
    assert_is(middle, lambda x: linear(x) + 1.5, 1e-9)
    assert "varies through the layer" in notes[0]


def test_a_thin_layer_far_from_the_origin(tmp_path):
    corner = np.array([5e5, 6e6, 80])
    points = corner + CUBE * [100, 100, 1e-3]
    path = written(
        tmp_path, points, PRISMS, formula=lambda x: x[:, 0] - 5e5, cell_data={"k": [[7.0, 9.0]]}
    )

    def read(name, margin=0):
        mesh = meshes.rectangle([corner[:2] - margin, corner[:2] + 100], [4, 4])
        return read_field(path, name, mesh, vector=False, end=1)

    assert_is(read("u"), lambda x: x[:, 0] - 5e5, 1e-6)
    assert_is(read("k"), lambda x: np.where(x[:, 0] - 5e5 > x[:, 1] - 6e6, 7, 9))
    with recorded() as notes:
        assert_is(read("u", 1), lambda x: (x[:, 0] - 5e5).clip(0), 1e-6)
    assert "1.41 outside" in notes[0]
    with pytest.raises(InputError, match="does not cover"):
        read("u", 100)


def test_a_cubic_function_of_dolfinx(tmp_path):
    evenly = basix.LagrangeVariant.equispaced  # as the nodes of VTK's cells are
    cubic = basix.ufl.element("P", "triangle", 3, lagrange_variant=evenly)
    u = fem.Function(fem.functionspace(unit(2, 2), cubic), name="u")
    u.interpolate(lambda x: x[0] * x[1])
    with io.VTKFile(COMM, tmp_path / "a.pvd", "w") as file:
        file.write_function(u)
    read = read_field(tmp_path / "a.pvd", "u", unit(2), vector=False, end=1)
    assert_is(read, lambda x: x[:, 0] * x[:, 1], 1e-6)


@pytest.mark.parametrize("kind", ["quad8", "polygon"])
def test_a_field_is_not_extrapolated(kind, tmp_path):
    path = written(tmp_path, *CELLS[kind])
    wider = meshes.rectangle([[-0.1, -0.1], [1, 1]], [3, 3])
    with recorded() as notes:
        assert_is(read_field(path, "u", wider, vector=False, end=1), lambda x: linear(x.clip(0)))
    assert "0.141 outside" in notes[0]


def test_a_solid_is_no_layer(tmp_path):
    path = written(tmp_path, np.vstack([CUBE, [0.5] * 3]), CELLS["pyramids"][1])
    with pytest.raises(InputError, match="not one flat layer of cells in z"):
        read_field(path, "u", unit(2), vector=False, end=1)


def test_jumps_in_point_data_get_a_warning(tmp_path):
    apart = SQUARE[[0, 1, 2, 0, 2, 3]], [("triangle", [[0, 1, 2], [3, 4, 5]])]
    path = written(tmp_path, *apart, formula=lambda x: np.repeat([1.0, 2.0], 3))
    with recorded() as notes:
        read_field(path, "u", unit(2), vector=False, end=1)
    assert "several values at some positions" in notes[0]


def test_hidden_cells_and_inner_times(tmp_path):
    hidden = {"vtkGhostType": [np.array([0, 32], dtype=np.uint8)]}
    path = written(tmp_path, SQUARE, [("triangle", [[0, 1, 2], [0, 2, 3]])], cell_data=hidden)
    assert read_mesh(path)[0].topology.index_map(2).size_global == 1
    path.write_text(
        path.read_text().replace("<UnstructuredGrid", '<UnstructuredGrid TimeValues="0 1"')
    )
    with pytest.raises(InputError, match="TimeValues"):
        read_mesh(path)


@pytest.mark.parametrize(
    ("cell", "degree"),
    [("triangle", 3), ("triangle", 5), ("quadrilateral", 4), ("tetrahedron", 3), ("hexahedron", 3)],
)
def test_unevenly_spaced_nodes_of_dolfinx(tmp_path, cell, degree):
    def cubic(x):
        return x[:, 0] ** 3 + 3 * x[:, 0] * x[:, 1] ** 2 - x[:, 2] ** 2

    dim = 3 if cell.endswith("hedron") else 2
    create = dmesh.create_unit_cube if dim == 3 else dmesh.create_unit_square
    coarse = create(COMM, 2, *[1] * (dim - 1), dmesh.CellType[cell])
    u = fem.Function(fem.functionspace(coarse, ("P", degree)), name="u")
    u.interpolate(lambda x: cubic(x.T))
    with io.VTKFile(COMM, tmp_path / "u.pvd", "w") as file:
        file.write_function(u)
    assert_is(read_field(tmp_path / "u.pvd", "u", unit(dim, 5 - dim), vector=False, end=1), cubic)


@pytest.mark.parametrize(
    ("suffix", "binary"),
    [
        (".vti", True),
        (".vtp", True),
        (".vtr", True),
        (".vts", True),
        (".vtk", True),
        (".vtk", False),
    ],
)
def test_images_polygons_and_legacy_files(suffix, binary, tmp_path):
    corner = np.array([4e5, 5.8e6]) + 0.125  # beyond single precision
    grid = pyvista.ImageData(dimensions=(5, 3, 1), spacing=(0.5, 1, 1), origin=(*corner, 0))
    x, y = (grid.points[:, :2] - corner).T
    grid["U"] = np.column_stack([x + y, x - 2 * y, 0 * x])
    grid["first"], grid["second"] = x, y
    grid.cell_data["k"] = np.arange(8.0)
    if suffix == ".vtp":
        faces = grid.cast_to_structured_grid().cast_to_unstructured_grid().cells
        polygons = pyvista.PolyData(grid.points, faces)
        polygons.copy_attributes(grid)
        grid = polygons
    elif suffix != ".vti":
        grid = (
            grid.cast_to_rectilinear_grid() if suffix == ".vtr" else grid.cast_to_structured_grid()
        )
    grid.save(path := tmp_path / f"field{suffix}", binary=binary)
    if not binary:  # as older programs write it; VTK's own text has too few digits
        values = "\n".join(f"{a + b} {a - 2 * b} 0" for a, b in zip(x, y, strict=True))
        path.write_text(
            "# vtk DataFile Version 2.0\nby hand\nASCII\nDATASET STRUCTURED_POINTS\n"
            f"DIMENSIONS 5 3 1\nORIGIN {corner[0]} {corner[1]} 0\nSPACING 0.5 1 1\n"
            "CELL_DATA 8\nSCALARS k float\nLOOKUP_TABLE default\n0 1 2 3 4 5 6 7\n"
            f"POINT_DATA 15\nVECTORS other float\n{'0 ' * 45}\nVECTORS U float\n{values}\n"
        )
    mesh = meshes.rectangle([corner, corner + 2], [8, 6], MPI.COMM_SELF)
    flow, k = read_field(path, "U", mesh, vector=True, end=1), read_field(path, "k", mesh, end=1)
    x, y = (flow.function_space.tabulate_dof_coordinates()[:, :2] - corner).T
    assert np.allclose(flow.x.array, np.column_stack([x + y, x - 2 * y]).ravel(), atol=1e-7)
    x, y = (k.function_space.tabulate_dof_coordinates()[:, :2] - corner).T
    assert np.array_equal(k.x.array, x // 0.5 + 4 * (y // 1))

    path.write_bytes(path.read_bytes()[: -len(path.read_bytes()) // 5])
    with pytest.raises(InputError, match="truncated"):
        read_field(path, "U", mesh, vector=True, end=1)
