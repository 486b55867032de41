import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mesh_samples import SHAPES, cases
from mpi4py import MPI

from fem_oed.fem.meshing import meshes
from fem_oed.fem.sensors import FormSensors, PointSensors
from fem_oed.fem.spaces import layout_of
from fem_oed.runtime.console import recorded
from fem_oed.runtime.errors import InputError


def space(shape, degree, n=4):
    kind = dmesh.CellType[shape]
    dim = dmesh.cell_dim(kind)
    if dim == 1:
        return fem.functionspace(meshes.interval([0, 1], n), ("P", degree))
    make = dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube
    return fem.functionspace(make(MPI.COMM_WORLD, *[n] * dim, kind), ("P", degree))


def read(sensors, V, function):
    if not isinstance(function, fem.Function):
        function, formula = fem.Function(V), function
        function.interpolate(formula)
    return sensors.read(function.x.array[: layout_of(V).local, None])[:, 0]


@pytest.mark.parametrize(
    ("shape", "degree"), cases(SHAPES, [1, 2, 3], ranks=[("triangle", 1), ("tetrahedron", 3)])
)
def test_polynomials_are_read_exactly_on_vertices_edges_and_inside(shape, degree):
    V, rng = space(shape, degree), np.random.default_rng(1)
    dim = V.mesh.geometry.dim
    points = np.vstack([rng.integers(0, 9, (40, dim)) / 8, rng.random((10, dim))])

    def polynomial(x):
        return (1 + np.arange(1, dim + 1) @ x[:dim]) ** degree

    sensors = PointSensors(V, points, 0.1)
    assert np.array_equal(sensors.positions, points)
    assert read(sensors, V, polynomial) == pytest.approx(polynomial(points.T), rel=1e-12)


@pytest.mark.parametrize(
    ("shape", "radius"), cases(SHAPES, [1e-5, 0.07, 0.4], ranks=[("triangle", 0.4)])
)
def test_means_over_whole_and_cut_balls_match_closed_forms(shape, radius):
    V = space(shape, 2)
    dim = V.mesh.geometry.dim
    centre = np.array([0.47, 0.52, 0.55])[:dim]
    sensors = PointSensors(V, [centre, [0, *centre[1:]], [0] * dim], 0.1, radius=radius)
    accuracy = {1: 1e-9, 2: 1e-4, 3: 1e-3}[dim]
    assert read(sensors, V, lambda x: 1 + 0 * x[0]) == pytest.approx(1, abs=1e-12)
    # The centroid of a half ball, which is also that of a quarter or an eighth.
    centroid = {1: 1 / 2, 2: 4 / (3 * np.pi), 3: 3 / 8}[dim] * radius
    means = read(sensors, V, lambda x: x[0])
    assert means == pytest.approx([centre[0], centroid, centroid], abs=accuracy * radius)
    spread = read(sensors, V, lambda x: ((x[:dim].T - centre) ** 2).sum(1))[0]
    assert spread == pytest.approx(dim / (dim + 2) * radius**2, abs=accuracy * radius**2 + 1e-16)


def test_a_ball_around_the_whole_domain_gives_its_mean():
    V = space("triangle", 2)
    sensors = PointSensors(V, [[0.2, 0.9]], 0.1, radius=50)
    assert read(sensors, V, lambda x: x[0] * x[1]) == pytest.approx(1 / 4, rel=1e-12)


@pytest.mark.parametrize("radius", [0, pytest.param(0.1, marks=pytest.mark.ranks)])
def test_components_of_a_nested_space(radius):
    mesh = meshes.rectangle([[0, 0], [1, 1]], [3, 3])
    flow = basix.ufl.element("P", "triangle", 2, shape=(2,))
    V = fem.functionspace(mesh, basix.ufl.mixed_element([flow, flow.sub_elements[0]]))
    u = fem.Function(V)
    u.sub(0).interpolate(lambda x: np.array([x[0], 10 * x[1]]))
    u.sub(1).interpolate(lambda x: 7 + 0 * x[0])
    points = [[0.4, 0.6]] * 3
    sensors = PointSensors(V, points, 1, radius=radius, component=[(0, 1), 1, (0, 0)])
    assert read(sensors, V, u) == pytest.approx([6, 7, 0.4], rel=1e-5)
    for wrong in (None, 0, 2):
        with pytest.raises(InputError, match=r"one of \(0, 0\), \(0, 1\), 1"):
            PointSensors(V, points, 1, component=wrong)

    W = fem.functionspace(mesh, flow)
    sensors = PointSensors(W, points[:1], 1, radius=radius, component=1)
    assert read(sensors, W, lambda x: np.array([x[0], 10 * x[1]])) == pytest.approx(6, rel=1e-5)


@pytest.mark.parametrize("radius", [0, pytest.param(0.1, marks=pytest.mark.ranks)])
def test_a_snapped_site_reads_at_its_new_position_with_empty_ranks(radius):
    V = space("interval", 1, n=1)
    with recorded() as notes:
        sensors = PointSensors(V, [1.01], 1, snap=0.02, radius=radius, names=["Pier"])
    assert sensors.positions == pytest.approx(1) and "Pier" in notes[0]
    assert read(sensors, V, lambda x: x[0]) == pytest.approx(1 - radius / 2)


@pytest.mark.ranks
def test_forms_read_their_functionals():
    V = fem.functionspace(meshes.rectangle([[0, 0], [1, 1]], [3, 3]), ("P", 1))
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    sensors = FormSensors(V, [u * ufl.dx, w.dx(0) * ufl.ds], 0.1)
    assert read(sensors, V, lambda x: 3 * x[0]) == pytest.approx([1.5, 12])
    with pytest.raises(InputError, match=r"forms\[0\] must be .* linear"):
        FormSensors(V, [u * w * ufl.dx], 0.1)
