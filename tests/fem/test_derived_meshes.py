"""Refined meshes and submeshes serve as any other, on any number of ranks."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from mpi4py import MPI

import fem_oed as oed
from fem_oed.fem.meshing.cell_numbers import input_numbers, lasting_numbers
from fem_oed.fem.meshing.whole_mesh import WholeMesh
from fem_oed.fem.models.point_sources import PointLoads

pytestmark = pytest.mark.ranks


def left(domain, dim):
    return mesh.locate_entities(domain, dim, lambda x: x[0] < 0.51)


DERIVED = {
    "refined": lambda coarse: mesh.refine(coarse)[0],
    "partly refined": lambda coarse: mesh.refine(coarse, left(coarse, 1))[0],
    "uniformly refined": mesh.uniform_refine,
    "submesh": lambda coarse: mesh.create_submesh(coarse, 2, left(coarse, 2))[0],
}


def derived(kind, comm):
    coarse = mesh.create_unit_square(comm, 4, 4)
    coarse.topology.create_entities(1)
    return DERIVED[kind](coarse)


def readings(domain):
    V = fem.functionspace(domain, ("P", 1))
    problem = oed.Problem(
        oed.AdvectionDiffusion(V, oed.TimeGrid(1, 1, 1), diffusivity=0.1),
        background=oed.BiLaplacian.matern(V, 1, 0.5),
        sensors=oed.PointSensors(V, [[0.3, 0.4], [0.25, 0.5]], 1),
    )
    return problem.sensors.read(oed.assimilate(problem, np.zeros((2, 2))).samples(2)[:, 0])


@pytest.mark.parametrize("kind", DERIVED)
def test_samples_do_not_depend_on_the_ranks(kind):
    shared, alone = (readings(derived(kind, comm)) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    assert np.allclose(shared, alone, 1e-10, 0) and np.abs(alone).min() > 0


def test_a_submesh_is_gathered_in_one_order():
    shared, alone = (WholeMesh(derived("submesh", c), 1) for c in (MPI.COMM_WORLD, MPI.COMM_SELF))
    assert (len(alone.points), len(alone.cells)) == (15, 16)
    if MPI.COMM_WORLD.rank == 0:
        assert np.array_equal(shared.points[shared.cells], alone.points[alone.cells])


def test_a_grid_keeps_the_order_of_its_input():
    for kind in (mesh.CellType.tetrahedron, mesh.CellType.hexahedron):
        grid = mesh.create_unit_cube(MPI.COMM_WORLD, 3, 2, 3, kind)
        assert np.array_equal(lasting_numbers(grid), input_numbers(grid))


def test_sensors_on_a_flat_mesh_with_three_coordinates():
    V = fem.functionspace(derived("uniformly refined", MPI.COMM_WORLD), ("P", 1))
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    for points, radius in (([[0.3, 0.4]], 0), ([[0.3, 0.4, 0]], 0.1)):
        read = oed.PointSensors(V, points, 1, radius=radius).read(x @ [[1], [2], [0]])
        assert read[0, 0] == pytest.approx(1.1, abs=1e-4 if radius else 1e-14)
    V.mesh.geometry.x[:, 2] = np.maximum(V.mesh.geometry.x[:, 0] - 0.9, 0)
    with pytest.raises(oed.InputError, match="flat mesh"):
        oed.PointSensors(V, [[0.3, 0.4]], 1)


def test_a_point_source_on_a_flat_mesh_with_three_coordinates():
    V = fem.functionspace(derived("uniformly refined", MPI.COMM_WORLD), ("P", 1))
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    for at in ([0.3, 0.4], [0.3, 0.4, 0]):
        load = PointLoads(V, [oed.PointSource(at, 2)]).load()
        assert V.mesh.comm.allreduce(load @ x) == pytest.approx([0.6, 0.8, 0])
