"""Tensors, dispersion, inflow, winds and the schemes, against closed forms."""

from datetime import date

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy.special import k0

import fem_oed as oed

COMM = MPI.COMM_WORLD


def plane(low, high, cells, degree=1):
    return fem.functionspace(mesh.create_rectangle(COMM, [low, high], cells), ("P", degree))


def read(model, points, initial=0.0):
    sensors = oed.PointSensors(model.V, points, 1.0).on(model.layout)
    return sensors.read(model.trajectory(initial))


def case(folder, text, **settings):
    if COMM.rank == 0:
        (folder / "case.toml").write_text(text)
    COMM.barrier()
    return oed.load_case(folder / "case.toml", set=settings)


def test_a_gaussian_plume_spreads_more_along_an_oblique_flow_than_across_it():
    v, along, across, molecular = np.array([0.8, 0.6]), 0.05, 0.01, 0.002
    spreading = molecular * np.eye(2) + across * np.eye(2) + (along - across) * np.outer(v, v)
    points = np.array([[0.8, 0.6], [1.1, 0.8], [0.65, 0.8], [0.9, 0.4]])

    def puff(x, t):
        covariance, offsets = 0.03 * np.eye(2) + 2 * t * spreading, x - t * v
        squares = np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=1)
        return 0.03 * np.exp(-squares / 2) / np.sqrt(np.linalg.det(covariance))

    V, time = plane([-0.9, -0.9], [2.4, 2], [40, 36], 2), oed.TimeGrid(1, 25, 1, scheme="sdirk2")
    stated = [
        {"diffusivity": 0.3 * molecular, "dispersivity": (along, across)},
        {"diffusivity": (0.3 * spreading).tolist()},
    ]
    found = [
        read(
            oed.AdvectionDiffusion(V, time, velocity=v, capacity=0.3, **each),
            points,
            lambda x: puff(x[:2].T, 0),
        )[:, 1]
        for each in stated
    ]
    assert found[0] == pytest.approx(puff(points, 1), abs=0.005 * puff(points, 1).max())
    assert found[1] == pytest.approx(found[0], rel=1e-9)


STEADY = """
mesh = { rectangle = [[-3, -5], [6, 5]], cells = [45, 50], degree = 2 }
time = { scheme = "steady" }
sensors = { points = [[2, 0], [3, 1], [-0.6, 0.4]], noise_std = 0.01 }
unknowns.leak = { enters = "source", at = [0, 0], mean = 1, std = 2 }
[model]
diffusivity = [0.5, 0.2]
velocity = { speed = 2, from = 270 }
boundary = [{ where = "all", inflow = 0 }]
"""


def test_a_steady_plume_from_a_point(shared_path):
    problem = case(shared_path, STEADY)
    x, y = problem.sensors.positions.T
    plume = np.exp(2 * x) * k0(2 * np.hypot(x, y * np.sqrt(2.5))) / (2 * np.pi * np.sqrt(0.1))
    prior = oed.assimilate(problem)
    assert prior.times.tolist() == [1] and prior.states.shape[1] == 1
    assert prior.mean[0] == pytest.approx(plume, rel=0.01)
    assert prior.std[0] == pytest.approx(2 * plume, rel=0.01)
    assert oed.evaluate(problem).phi == pytest.approx(np.log1p(4e4 * prior.mean[0] @ prior.mean[0]))
    # The case that a result records is a case again.
    assert problem.source.resolved["time"]["windows"] == 1


def test_steady_windows_carry_nothing_over_and_each_has_its_own_wind():
    V, winds = plane([0, 0], [1, 1], [6, 6]), [200.0, 300.0, 45.0]
    rate, points = fem.Constant(V.mesh, 1.0), [[0.2, 0.3], [0.7, 0.8]]
    error = oed.BiLaplacian.matern(V, 0.1, 0.5)

    def problem(time, velocity):
        leak = oed.PointSource([0.5, 0.4], rate)
        model = oed.AdvectionDiffusion(
            V,
            time,
            diffusivity=0.2,
            velocity=velocity,
            boundary=oed.Inflow("all", 0.5),
            point_sources=[leak],
        )
        unknowns = {"leak": oed.Unknown(rate, std=2.0)}
        return oed.Problem(
            model, sensors=oed.PointSensors(V, points, 0.1), model_error=error, unknowns=unknowns
        )

    turning = oed.wind(V.mesh, 1.0, winds, times=[1, 2, 3])
    whole = problem(oed.TimeGrid(3, windows=3, scheme="steady"), turning)
    singles = [
        problem(oed.TimeGrid(scheme="steady"), oed.wind(V.mesh, 1.0, each)) for each in winds
    ]
    means = np.concatenate([oed.assimilate(each).mean for each in singles])
    assert np.allclose(oed.assimilate(whole).mean, means)
    # The background of 0.5 fills the domain, so the rest is the leak's response.
    response = 20 * (means - 0.5).ravel()
    own = oed.gram(singles[0]) - np.outer(response[:2], response[:2])
    assert np.allclose(oed.gram(whole), np.outer(response, response) + np.kron(np.eye(3), own))
    with pytest.raises(oed.InputError, match="no state at 0"):
        oed.evaluate(whole, criterion="variance", target=oed.Target(times=[0]))


def test_a_steady_nonlinear_model():
    V = plane([0, 0], [1, 1], [2, 2])
    u, w, rate = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 4.0)
    residual = (ufl.dot(ufl.grad(u), ufl.grad(w)) + (u**2 - rate) * w) * ufl.dx
    model = oed.NonlinearModel(u, oed.TimeGrid(scheme="steady"), residual=residual)
    sensors, unknowns = oed.PointSensors(V, [[0.3, 0.3]], 1), {"rate": oed.Unknown(rate, std=1)}
    prior = oed.assimilate(oed.Problem(model, sensors=sensors, unknowns=unknowns, mean=1.0))
    assert (prior.mean.item(), prior.std.item()) == pytest.approx((2, 0.25))


def test_sdirk2_has_order_two_with_a_source_and_boundary_values_that_change():
    V = fem.functionspace(
        mesh.create_unit_interval(COMM, 4, ghost_mode=mesh.GhostMode.shared_facet), ("P", 2)
    )
    (x,), points = ufl.SpatialCoordinate(V.mesh), np.array([[0.3], [0.8]])

    def error(steps):
        """Of u = sin(3t)(1 + x²), which the elements hold exactly."""
        source = oed.Transient.of(
            V.mesh, lambda t: 3 * ufl.cos(3 * t) * (1 + x**2) + ufl.sin(3 * t) * (2 * t * x - 0.2)
        )
        boundary = [
            oed.Dirichlet(
                lambda x: x[0] < 0.01, oed.Transient.of(V.mesh, lambda t: ufl.sin(3 * t))
            ),
            oed.Flux(
                lambda x: x[0] > 0.99, oed.Transient.of(V.mesh, lambda t: 0.2 * ufl.sin(3 * t))
            ),
        ]
        time, wind = (
            oed.TimeGrid(1, steps, 1, scheme="sdirk2"),
            oed.Transient.of(V.mesh, lambda t: t),
        )
        model = oed.AdvectionDiffusion(
            V, time, diffusivity=0.1, velocity=[wind], source=source, boundary=boundary
        )
        return np.abs(read(model, points)[:, 1] - np.sin(3) * (1 + points[:, 0] ** 2)).max()

    assert np.log2(error(40) / error(80)) == pytest.approx(2, abs=0.1)


def test_a_wind_in_a_table_turns_through_north_and_the_inflow_follows_it(shared_path):
    if COMM.rank == 0:
        (shared_path / "wind.csv").write_text("time,u,d\n0,2,350\n2,2,10\n4,1,90\n")
    columns = {
        key: {"table": "wind.csv", "column": name} for key, name in (("speed", "u"), ("from", "d"))
    }
    common = {"mesh.cells": [6, 6], "mesh.degree": 1, "model.diffusivity": 5}
    time = {"scheme": "steady", "start": date(2025, 1, 1), "unit": "h", "end": "4h", "every": "1h"}
    series = case(shared_path, STEADY, **common, **{"model.velocity": columns, "time": time})
    north = {"speed": 2 * np.cos(np.radians(10)), "from": 0}
    means = oed.assimilate(series).mean
    for row, velocity in ((0, north), (3, [-1, 0])):
        steady = case(shared_path, STEADY, **common, **{"model.velocity": velocity})
        assert means[row] == pytest.approx(oed.assimilate(steady).mean[0])


def test_a_calm_is_refused_at_once_and_a_near_calm_is_a_concern(shared_path):
    time = {"scheme": "steady", "start": date(2025, 1, 1), "end": "3h", "every": "1h"}
    settings = {"mesh.cells": [6, 6], "mesh.degree": 1, "model.diffusivity": 5, "time": time}
    with pytest.raises(oed.InputError, match=r"is 0 at t = 7200 \(2025-01-01 02:00\)"):
        case(shared_path, STEADY, **settings, **{"model.velocity.speed": "abs(t - 7200)"})
    slow = case(shared_path, STEADY, **settings, **{"model.velocity.speed": 1e-3})
    assert "needs 2.78 windows to flush" in slow.concerns()[0]


def test_an_unknown_inflow_fills_the_domain_with_its_value(shared_path):
    unknown = {"enters": "inflow", "where": "all", "std": 3, "mean": 7}
    settings = {"mesh.cells": [6, 6], "mesh.degree": 1, "unknowns.leak": unknown}
    prior = oed.assimilate(case(shared_path, STEADY, **settings, **{"model.stabilization": "supg"}))
    assert np.allclose(prior.mean, 7) and np.allclose(prior.std, 3) and not prior.linearised


@pytest.mark.parametrize(
    "settings, words",
    [
        ({"model.diffusivity": [[1, 2], [2, 1]]}, "diffusivity is not positive"),
        ({"model.diffusivity": [[1, 0.1], [0, 1]]}, "diffusivity is not symmetric"),
        ({"model.diffusivity": [1, 2, 3]}, "has 3 component"),
        ({"model.dispersivity": {"along": -1, "across": 1}}, "negative length"),
        (
            {"model.dispersivity": {"along": 9, "across": 9}, "model.diffusivity": -1},
            "not positive",
        ),
        ({"model.boundary": []}, "no unique solution"),
        ({"model.velocity": [0, 0]}, "no unique solution"),
        ({"model.velocity.speed": -1}, "speed is -1"),
        ({"time.steps": 3}, "takes no steps"),
        ({"background.mean": 1}, "background: has no effect"),
    ],
)
def test_what_makes_no_sense_is_refused(shared_path, settings, words):
    with pytest.raises(oed.InputError, match=words):
        case(shared_path, STEADY, **{"mesh.cells": [6, 6], "mesh.degree": 1} | settings)
