"""Steady states with closed forms, SUPG, and coefficients that are refused."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fem_oed as oed
from fem_oed.fem.meshing import meshes
from fem_oed.fem.transport import resolution

FOREVER = oed.TimeGrid(1e12, 3, 1)


def line(cells, length=1):
    return fem.functionspace(meshes.interval([0, length], cells), ("P", 1))


def left(x):
    return x[0] < 1e-9


def steady(V, **physics):
    """The nodes and the steady state there, from left to right."""
    model = oed.AdvectionDiffusion(V, FOREVER, **physics)
    x = V.tabulate_dof_coordinates()[: model.layout.local, :1]
    x, u = model.layout.gather(np.hstack([x, model.trajectory(0)[:, -1:]])).T
    return np.sort(x), u[np.argsort(x)]


@pytest.mark.ranks
def test_a_wall_of_two_layers_has_the_temperatures_of_resistances_in_series():
    V = line(12, 0.3)
    kappa = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    kappa.interpolate(lambda x: np.where(x[0] < 0.2, 1.7, 0.04))
    sides = [oed.Flux("all", robin=25, ambient=-5), oed.Flux(left, robin=8, ambient=20)]
    _, u = steady(V, diffusivity=kappa, capacity=2e6, boundary=sides)
    resistances = np.cumsum([1 / 8, 0.2 / 1.7, 0.1 / 0.04, 1 / 25])
    assert u[[0, 8, 12]] == pytest.approx(20 - 25 * resistances[:3] / resistances[3], abs=1e-10)


@pytest.mark.parametrize(
    ("boundary", "ends"),
    [
        ([oed.Dirichlet("all", 1), oed.Dirichlet(left, 3)], [3, 1]),
        ([oed.Dirichlet(left, 3), oed.Dirichlet("all", 1)], [1, 1]),
        ([oed.Dirichlet("all", 1), oed.Flux(left, flux=4)], [3, 1]),
        ([oed.Flux(left, flux=4), oed.Dirichlet("all", 1)], [1, 1]),
        ([oed.Flux("all", robin=2, ambient=1), oed.Flux(left, flux=4)], [5, 3]),
    ],
)
def test_later_boundary_entries_win(boundary, ends):
    _, u = steady(line(4), diffusivity=2, boundary=boundary)
    assert u[[0, -1]] == pytest.approx(ends, abs=1e-10)


@pytest.mark.parametrize("peclet", [0.01, 3, 50, 1e4])
def test_supg_is_exact_at_the_nodes_of_a_boundary_layer(peclet):
    physics = {"capacity": 3, "velocity": 2, "diffusivity": 6 / peclet, "source": 6}
    x, u = steady(line(10), **physics, boundary=[oed.Dirichlet("all")], stabilization="supg")
    layer = (np.exp(peclet * (x - 1)) - np.exp(-peclet)) / -np.expm1(-peclet)
    assert u == pytest.approx(x - layer, abs=1e-10)


def test_supg_removes_the_oscillation_of_plain_galerkin():
    physics = {"velocity": 1, "diffusivity": 0.005}
    physics["boundary"] = [oed.Dirichlet("all", 1), oed.Dirichlet(left, 0)]
    assert steady(line(10), **physics)[1].min() < -0.5
    assert np.diff(steady(line(10), **physics, stabilization="supg")[1]).min() > -1e-12


@pytest.mark.ranks
def test_a_negative_robin_coefficient_is_refused():
    V = line(6)

    def build(robin):
        boundary = [oed.Flux("all", robin=robin)]
        oed.AdvectionDiffusion(V, oed.TimeGrid(1, 4, 2), diffusivity=1, boundary=boundary)

    build(lambda x: x[0])
    for robin in (-1, lambda x: x[0] - 0.01):
        with pytest.raises(oed.InputError, match=r"boundary\[0\] robin"):
            build(robin)
    with pytest.raises(oed.InputError, match=r"robin is negative .* at t = 0.75"):
        build(oed.Transient.of(V.mesh, lambda t: 0.6 - t))


def test_a_fine_mesh_hides_no_negative_patch_between_its_nodes(monkeypatch):
    monkeypatch.setattr(resolution, "_FINE_MESH", 0)
    V = line(1)
    dip = (ufl.SpatialCoordinate(V.mesh)[0] - 0.3) ** 2 - 0.01
    with pytest.raises(oed.InputError, match="diffusivity is -"):
        oed.AdvectionDiffusion(V, FOREVER, diffusivity=dip)


@pytest.mark.filterwarnings("error")
def test_a_mesh_beyond_floating_point_is_refused_with_no_other_message():
    with pytest.raises(oed.InputError):
        oed.AdvectionDiffusion(line(4, 1e300), FOREVER, diffusivity=1e-300, velocity=1e10)
