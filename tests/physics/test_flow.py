"""Darcy flow and potential flow, against closed forms and the balance of mass."""

import numpy as np
import pytest
import ufl
from basix.ufl import element
from dolfinx import fem, mesh
from mpi4py import MPI
from physics.test_transport import case

import fem_oed as oed
from fem_oed.fem.meshing.meshes import rectangle
from fem_oed.fem.transport.obstacles import far_facets

COMM = MPI.COMM_WORLD


def ring(inner, outer, rings, sectors=48):
    """A disc with radii that grow geometrically, and a hole or a fan in the middle."""
    radii, angles = (
        np.geomspace(inner or outer / 300, outer, rings),
        np.arange(sectors) * 2 * np.pi / sectors,
    )
    x = np.array(
        [[r * np.cos(a), r * np.sin(a)] for r in radii for a in angles] + [[0, 0]] * (not inner)
    )
    here = np.arange((rings - 1) * sectors)
    beside = here - here % sectors + (here + 1) % sectors
    cells = [np.c_[here, beside, beside + sectors], np.c_[here, beside + sectors, here + sectors]]
    cells += [np.c_[here[:sectors], beside[:sectors], np.full(sectors, len(x) - 1)]] * (not inner)
    cells, shape = np.vstack(cells), ufl.Mesh(element("P", "triangle", 1, shape=(2,)))
    given = (cells, x) if COMM.rank == 0 else (cells[:0], x[:0])
    return fem.functionspace(mesh.create_mesh(COMM, given[0], shape, given[1]), ("P", 1))


def total(integrand, measure=ufl.dx):
    return COMM.allreduce(fem.assemble_scalar(fem.form(integrand * measure(degree=4))))


def test_thiem_s_drawdown():
    V, conductivity, rate = ring(0, 500, 50), 2e-4, -1e-3
    wells = [oed.Well([0, 0], rate)]
    flow = oed.Flow.darcy(
        V, heads=[oed.Dirichlet("all", 30)], conductivity=conductivity, wells=wells
    )
    x = ufl.SpatialCoordinate(V.mesh)
    r = ufl.sqrt(ufl.dot(x, x))
    thiem, beyond = (
        rate / (2 * np.pi * conductivity) * ufl.ln(500 / r),
        ufl.conditional(r > 5, r**-2, 0),
    )
    assert total(beyond * (flow.head - 30)) == pytest.approx(total(beyond * thiem), rel=0.005)
    assert total(ufl.dot(flow.flux, ufl.FacetNormal(V.mesh)), ufl.ds) == pytest.approx(
        rate, rel=1e-9
    )
    assert total(beyond * abs(ufl.div(flow.flux))) < 1e-12 * abs(rate) and flow.recharge is None


@pytest.mark.ranks
def test_flow_round_a_cylinder():
    V = ring(1, 30, 40)
    flow = oed.Flow.potential(V, [3.0, 4.0])
    x, far = ufl.SpatialCoordinate(V.mesh), ufl.as_vector([3.0, 4.0])
    near = ufl.conditional(ufl.dot(x, x) < 9, 1, 0)
    error = flow.flux - ufl.grad(ufl.dot(far, x) * (1 + 1 / ufl.dot(x, x)))
    assert np.sqrt(total(near * ufl.dot(error, error)) / total(25 * near)) < 0.04
    assert total(near * abs(ufl.dot(flow.flux, ufl.FacetNormal(V.mesh))), ufl.ds) < 1e-10


def test_each_part_of_a_mesh_has_a_far_boundary_and_heads_are_only_on_the_boundary():
    whole = mesh.create_rectangle(COMM, [[0, 0], [7, 3]], [7, 3])
    x, y, _ = mesh.compute_midpoints(whole, 2, np.arange(42, dtype=np.int32)).T
    gap, hole = (x > 3) & (x < 4), (abs(x - 5.5) < 0.5) & (abs(y - 1.5) < 0.5)
    parts = mesh.create_submesh(whole, 2, np.flatnonzero(~gap & ~hole).astype(np.int32))[0]
    assert len(far_facets(parts)) == 24 == len(mesh.exterior_facet_indices(parts.topology)) - 4
    river = oed.Dirichlet(mesh.locate_entities(whole, 1, lambda x: np.isclose(x[0], 2)))
    with pytest.raises(oed.InputError, match="inside the domain"):
        oed.Flow.darcy(fem.functionspace(whole, ("P", 1)), heads=[river])


def test_a_wind_over_flat_ground_is_undisturbed():
    V = fem.functionspace(
        mesh.create_box(COMM, [[5e5, 0, 0], [5e5 + 9, 6, 3]], [3, 2, 2]), ("P", 1)
    )
    error = oed.Flow.potential(V, oed.wind(V.mesh, 2, 180)).flux - ufl.as_vector([0, 2, 0])
    assert total(ufl.dot(error, error)) < 1e-12


AQUIFER = """
mesh = { rectangle = [[0, 0], [100, 60]], cells = [10, 6] }
time = { end = 40, every = 20, step = 10 }
sensors = { points = [[50, 30]], noise_std = 1 }
background = { mean = "exp(-((x - 40)^2 + (y - 30)^2) / 200)", std = 1, correlation_length = 40 }
[model]
capacity = 0.25
diffusivity = 1e-3
dispersivity = { along = 10, across = 3 }
stabilization = "supg"
boundary = [{ where = "all", inflow = 0 }]
[flow]
conductivity = "where(y > 30, 8, 2)"
boundary = [{ where = "x <= 0", head = 2 }, { where = "x >= 100", head = 0 }]
wells = [{ at = [73, 24], rate = -3 }, { at = [24, 33], rate = "t / 20" }]
"""


def test_the_plume_s_mass_is_conserved_among_wells(shared_path):
    problem = case(shared_path, AQUIFER, **{"time.every": 10, "model.stabilization": "none"})
    model, V = problem.model, problem.model.V
    assert not any("divergence" in words for words in problem.concerns())
    x = ufl.SpatialCoordinate(V.mesh)
    heads = [oed.Dirichlet(lambda x: x[0] < 1e-9, 2), oed.Dirichlet(lambda x: x[0] > 99.9, 0)]
    for step in (1, 4):
        wells = [oed.Well([73, 24], -3), oed.Well([24, 33], step / 2)]
        conductivity = ufl.conditional(x[1] > 30, 8, 2)
        q = oed.Flow.darcy(V, heads=heads, conductivity=conductivity, wells=wells).flux
        before, u = (model.function(problem.forecast[:, i]) for i in (step - 1, step))
        leaving = total(ufl.max_value(ufl.dot(q, ufl.FacetNormal(V.mesh)), 0) * u, ufl.ds)
        pumped = total(ufl.max_value(-ufl.div(q), 0) * u)
        assert pumped > 0 and total(0.25 * (before - u)) == pytest.approx(
            10 * (leaving + pumped), rel=1e-8
        )


def test_layers_in_series_have_the_harmonic_mean(shared_path):
    V = fem.functionspace(
        mesh.create_interval(COMM, 4, [0, 2], ghost_mode=mesh.GhostMode.shared_facet), ("P", 1)
    )
    layers = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 1, 1.0, 3.0)
    heads = [oed.Dirichlet("all", 0), oed.Dirichlet(lambda x: x[0] < 0.1, 4)]
    assert total(oed.Flow.darcy(V, heads=heads, conductivity=layers).flux[0]) == pytest.approx(6)


@pytest.mark.parametrize(
    "settings, words",
    [
        ({"flow.boundary": []}, "flow.boundary: needs a head"),
        ({"flow.conductivity": "x - 50"}, "flow.conductivity must be finite and above 0"),
        ({"flow.wells.0.at": [200, 0]}, r"outside the mesh: wells\[0\]"),
        ({"flow.speed": 1}, "has no effect with a far wind"),
        ({"model.velocity": [1, 0]}, r"contradicts \[flow\]"),
    ],
)
def test_what_makes_no_flow_is_refused(shared_path, settings, words):
    with pytest.raises(oed.InputError, match=words):
        case(shared_path, AQUIFER, **settings)


@pytest.mark.ranks
def test_a_well_in_a_mesh_with_fewer_cells_than_ranks():
    V = fem.functionspace(rectangle([[0, 0], [1, 1]], [1, 1]), ("P", 1))
    flow = oed.Flow.darcy(V, heads=[oed.Dirichlet("all", 0)], wells=[oed.Well([0.7, 0.2], 3.0)])
    assert total(ufl.dot(flow.flux, ufl.FacetNormal(V.mesh)), ufl.ds) == pytest.approx(3.0)
