import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mesh_samples import KINDS, cases, sample, write
from mpi4py import MPI

import fem_oed as oed
from fem_oed.fem.domain import FunctionDomain
from fem_oed.fem.meshing import meshes
from fem_oed.fem.meshing.mesh_files import read_mesh
from fem_oed.fem.spaces import layout_of
from fem_oed.runtime.errors import InputError

COMM = MPI.COMM_WORLD


def state(V, formula):
    function = fem.Function(V)
    function.interpolate(formula)
    return function.x.array[: layout_of(V).local, None]


@pytest.mark.ranks
def test_average_is_the_mean_square_over_a_region():
    V = fem.functionspace(meshes.rectangle([[0, 0], [2, 1]], [4, 2]), ("P", 1))
    domain, u = FunctionDomain(V, layout_of(V)), state(V, lambda x: x[0])
    for region, mean in [(None, 4 / 3), (lambda x: x[0] > 1, 7 / 3)]:
        assert COMM.allreduce(np.vdot(u, domain.average(region) @ u)) == pytest.approx(mean)
    for empty in (lambda x: x[0] > 5, []):
        with pytest.raises(InputError, match="holds no cell"):
            domain.average(empty)


@pytest.mark.parametrize(
    ("kind", "degree"), cases(KINDS, [1, 2], ranks=[("line", 1), ("tetra", 2)])
)
def test_grid_is_the_same_on_any_ranks_and_in_vtk_order(kind, degree, shared_path):
    from vtkmodules.vtkCommonDataModel import vtkGenericCell

    source = sample(kind, 2)
    path = write(source, shared_path, "xdmf")
    V, alone = (
        fem.functionspace(read_mesh(path, comm=comm)[0], ("P", degree, (2,)))
        for comm in (COMM, MPI.COMM_SELF)
    )

    def formula(x):
        return np.array([x[0] ** degree, x.sum(0)])

    domain = FunctionDomain(V, layout_of(V))
    grid, values = domain.grid(), domain.nodal(state(V, formula))
    point = np.full((1, V.mesh.geometry.dim), 0.3)
    probed = COMM.allreduce(domain.probes(point).T @ state(V, formula))
    assert np.allclose(probed, formula(point.T))
    if COMM.rank:
        assert grid is None and values is None
        return
    serial = FunctionDomain(alone, layout_of(alone)).grid()
    assert np.array_equal(grid.cells, serial.cells) and np.allclose(grid.points, serial.points)
    used = source.points[source.points[:, 0] < 9]
    assert np.array_equal(grid.points[: len(used)], used)
    assert len(grid.points) == (2 * degree + 1) ** grid.dimension
    assert np.allclose(values[..., 0], formula(grid.points.T)) and len(grid.components) == 2

    # Every cell here is an affine image of VTK's own reference cell.
    cell = vtkGenericCell()
    cell.SetCellType(grid.cell_type)
    reference = np.reshape(cell.GetRepresentativeCell().GetParametricCoords(), (-1, 3))
    affine, nodes = np.column_stack([reference, np.ones(len(reference))]), grid.points[grid.cells]
    assert np.allclose(affine @ np.linalg.pinv(affine) @ nodes, nodes)


@pytest.mark.ranks
def test_grid_carries_the_flow_and_only_piecewise_constant_materials():
    mesh = meshes.rectangle([[0, 0], [2, 1]], [2, 1])
    V, x = fem.functionspace(mesh, ("P", 1)), ufl.SpatialCoordinate(mesh)
    layers = ufl.conditional(x[0] < 1, 3.0, 5.0)
    grid = FunctionDomain(V, layout_of(V), ufl.as_vector([x[1], 2]), layers).grid()
    smooth = FunctionDomain(V, layout_of(V), ufl.as_vector([1, 2]), 1 + x[0]).grid()
    if COMM.rank == 0:
        assert np.allclose(grid.velocity, [[y, 2, 0] for y in grid.points[:, 1]])
        assert np.array_equal(grid.materials == 3, grid.points[grid.cells, 0].mean(1) < 1)
        assert smooth.materials is None and np.allclose(smooth.velocity, [1, 2, 0])


@pytest.mark.ranks
@pytest.mark.parametrize("kind", [("P", 1), ("DG", 0)], ids=["P1", "DG0"])
def test_components_and_means_over_a_region(kind):
    square = meshes.rectangle([[0, 0], [1, 1]], [4, 4])
    V = fem.functionspace(square, (*kind, (2,)))
    domain, u = FunctionDomain(V, layout_of(V)), fem.Function(V)
    u.interpolate(lambda x: (x[0], 3 + 0 * x[0]))
    u, total = u.x.array[: domain.layout.local], square.comm.allreduce

    def right(x):
        return x[0] > 0.5

    assert total(domain.mean(right).T @ u) == pytest.approx([0.75, 3], rel=1e-12)
    assert total(domain.mean(None, 0).T @ u) == pytest.approx([0.5], rel=1e-12)
    first, second, both = (total(u @ (domain.average(right, c) @ u)) for c in (0, 1, None))
    assert (second, both) == pytest.approx([9, first + 9], rel=1e-12)
    assert total(domain.probes(np.array([[0.3, 0.1]]), 1).T @ u) == pytest.approx([3])
    grid, inside, values = domain.grid(), domain.on_grid(right), domain.nodal(u[:, None])
    if square.comm.rank == 0:
        assert np.array_equal(inside, grid.points[grid.cells].mean(axis=1)[:, 0] > 0.5)
        assert np.abs(values[0, :, 0] - grid.points[:, 0]).max() < (0.17 if kind[1] == 0 else 1e-12)
    else:
        assert inside is None
    with pytest.raises(InputError, match="component is 2, but the space needs one of 0, 1"):
        domain.mean(None, 2)


def test_a_flow_that_changes_is_drawn_at_a_stated_time():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    wind = oed.Transient.of(domain, lambda t: ufl.as_vector([1, 2 * t]))
    V, time = fem.functionspace(domain, ("Lagrange", 1)), oed.TimeGrid(1, 4, 2)
    model = oed.AdvectionDiffusion(V, time, diffusivity=1, velocity=wind)
    wind.update(0.9)
    if grid := model.domain.grid():
        assert grid.velocity_time == 0.25 and np.allclose(grid.velocity, [1, 0.5, 0])
