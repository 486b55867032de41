import meshio
import numpy as np
import pytest
from dolfinx import fem, io
from dolfinx import mesh as dmesh
from mesh_samples import cases, sample, write
from mpi4py import MPI

from fem_oed.fem.file_fields.field_files import read_field
from fem_oed.fem.formats.files import referenced_files
from fem_oed.fem.meshing import meshes
from fem_oed.fem.meshing.mesh_files import read_mesh
from fem_oed.runtime.console import recorded
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.ranks import on_root

COMM = MPI.COMM_WORLD


def with_data(kind, n=4, seed=0):
    source = sample(kind, n, seed)
    x, cells = source.points, source.cells[1]
    return meshio.Mesh(
        x,
        [cells],
        point_data={"rough": np.sin(9 * x.sum(1)), "U": x[:, [1, 0, 2]] * [1, -2, 0]},
        cell_data={"k": [np.exp(x[cells.data].mean(1).sum(1))]},
    )


def matches(function, formula):
    x = function.function_space.tabulate_dof_coordinates()
    return np.allclose(function.x.array, np.ravel(formula(x)), rtol=0, atol=1e-12)


def square(n, low=0, high=1):
    return meshes.rectangle([[low, low], [high, high]], [n, n])


@pytest.mark.parametrize(
    ("kind", "form"),
    cases(["line", "triangle", "hexahedron"], ["vtu", "xdmf"], ranks=[("triangle", "xdmf")]),
)
def test_data_on_the_same_mesh_in_another_order_is_exact(kind, form, shared_path):
    mesh, _ = read_mesh(write(sample(kind), shared_path, "gmsh22"))
    path = write(with_data(kind, seed=1), shared_path, form)
    rough = read_field(path, "rough", mesh, vector=False, end=1)
    assert matches(rough, lambda x: np.sin(9 * x.sum(1)))
    assert matches(read_field(path, "k", mesh, vector=False, end=1), lambda x: np.exp(x.sum(1)))
    assert referenced_files(path) == [path, path.with_suffix(".h5")][: 1 + (form == "xdmf")]


@pytest.mark.parametrize("kind", ["triangle", pytest.param("quad", marks=pytest.mark.ranks)])
def test_data_on_another_mesh_is_interpolated(kind, shared_path):
    path = write(with_data(kind), shared_path, "vtu")
    with recorded() as notes:
        flow = read_field(path, "U", square(7, 0, 2), 2, vector=True, end=1)
    assert matches(flow, lambda x: x[:, [1, 0]] * [0.5, -1]) and not notes
    with recorded() as notes:
        flow = read_field(path, "U", square(7, -0.01), vector=True, end=1)
    assert matches(flow, lambda x: x[:, [1, 0]].clip(0) * [1, -2]) and "0.0141 outside" in notes[0]
    with pytest.raises(InputError, match=r"mesh\.vtu: its mesh does not cover"):
        read_field(path, "U", square(7, -0.2), vector=True, end=1)


def test_cell_data_on_another_mesh_comes_from_the_cell_around_each_midpoint(tmp_path):
    k = read_field(write(with_data("quad"), tmp_path, "vtu"), "k", square(8), vector=False, end=1)
    assert matches(k, lambda x: np.exp((np.floor(4 * x[:, :2]) + 0.5).sum(1) / 4))


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("writer", "name", "degree"), [(io.VTKFile, "u.pvd", 2), (io.XDMFFile, "u.xdmf", 1)]
)
def test_series_of_dolfinx_are_linear_in_time(writer, name, degree, shared_path):
    source = dmesh.create_unit_cube(COMM, 2, 2, 2, dmesh.CellType.hexahedron)
    u, path = fem.Function(fem.functionspace(source, ("P", degree)), name="T"), shared_path / name
    with writer(COMM, path, "w") as file:
        if writer is io.XDMFFile:
            file.write_mesh(source)
        for t in (0, 1, 3):
            u.interpolate(lambda x, t=t: t**2 * ([1, 2, 3] @ x) ** degree / 36)
            file.write_function(u, t)
    COMM.barrier()
    mesh = meshes.box([[0, 0, 0], [1, 1, 1]], [3, 1, 3])
    field = read_field(path, "T", mesh, vector=False, end=3)
    for t, factor in [(2, 5), (0.25, 0.25), (3, 9)]:
        field.update(t)
        assert matches(field.expression, lambda x, c=factor: c * (x @ [1, 2, 3]) ** degree / 36)
    assert len(referenced_files(path)) == (4 + 3 * COMM.size if degree == 2 else 2)
    with pytest.raises(InputError, match="from 0 to 3, but the model's run from 0 to 4"):
        read_field(path, "T", mesh, vector=False, end=4)


@pytest.mark.ranks
def test_bad_fields_are_refused(shared_path):
    source, mesh = with_data("triangle"), square(2)
    source.point_data["rough"][source.cells[0].data[0, 0]] = np.nan
    path = write(source, shared_path, "vtu")
    for name, vector, cause in [
        ("u", True, "no array 'u'.*'U'.*'k'"),
        ("rough", False, "NaN"),
        ("U", False, "3 component.*scalar"),
        ("k", True, "1 component.*vector"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_field(path, name, mesh, vector=vector, end=1)
    series = shared_path / "flow.pvd"
    sets = '<DataSet timestep="0" file="mesh.vtu"/><DataSet timestep="1" file="gone.vtu"/>'
    on_root(COMM, lambda: series.write_text(f"<VTKFile><Collection>{sets}</Collection></VTKFile>"))
    with pytest.raises(InputError, match=r"gone\.vtu: there is no such file"):
        read_field(series, "U", mesh, vector=True, end=1)
