"""The outer loop against a general optimiser."""

from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models.reference import Toy, assert_close
from mpi4py import MPI
from nonlinear.full_cost import optimum

import fem_oed as oed

POINTS = [[0.2], [0.55], [0.9]]
BACKGROUND, ERROR, NOISE = 0.2, 0.03, 0.02


def space(comm=MPI.COMM_WORLD):
    line = mesh.create_unit_interval(comm, 4, ghost_mode=mesh.GhostMode.shared_facet)
    return fem.functionspace(line, ("Lagrange", 1))


def start(x):
    return 1.5 + np.cos(4 * x[0])


def reaction(V, time, theta):
    """θ is in a nonlinear residual, a boundary value and a point source."""
    u, w = fem.Function(V), ufl.TestFunction(V)
    flux = 0.1 * ufl.exp(theta) * ufl.dot(ufl.grad(u), ufl.grad(w))
    left = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    return oed.NonlinearModel(
        u,
        time,
        residual=(flux + u**3 * w) * ufl.dx,
        bcs=[fem.dirichletbc(theta, left, V)],
        point_sources=[oed.PointSource([0.7], theta)],
    )


def transport(V, time, theta):
    """The model is linear in its state, and not in θ."""
    boundary = [oed.Dirichlet(lambda x: x[0] < 1e-9, 2 + theta**2)]
    return oed.AdvectionDiffusion(
        V, time, diffusivity=0.1 * ufl.exp(theta), velocity=[0.2 * theta], boundary=boundary
    )


def serial_advance(build, time):
    """A window of the model on one rank, built anew for each θ, on nodes from left to right."""
    V = space(MPI.COMM_SELF)
    order = V.tabulate_dof_coordinates()[:, 0].argsort()
    model = cache(lambda theta: build(V, time, fem.Constant(V.mesh, theta)))

    def advance(state, window, theta):
        return model(theta).advance(window, state[order.argsort(), None])[order, 0]

    return advance


def noisy(advance, state, H, thetas, seed=0):
    states = [state]
    for window, theta in enumerate(thetas):
        states.append(advance(states[-1], window, theta))
    clean = np.array(states) @ H.T
    return clean + NOISE * np.random.default_rng(seed).normal(size=clean.shape)


def assert_is_optimum(estimate, best, H):
    assert estimate.converged and estimate.costs[-1] == estimate.cost
    assert estimate.cost == pytest.approx(best.cost, rel=1e-9)
    assert_close(estimate.mean, best.states @ H.T, 1e-6)


@pytest.mark.parametrize(
    ("build", "scheme", "correlation_time"),
    [
        pytest.param(reaction, "euler", None, marks=pytest.mark.ranks),
        pytest.param(transport, "euler", 0.4, marks=pytest.mark.ranks),
        (reaction, "sdirk2", 0.4),
        (transport, "sdirk2", None),
    ],
)
def test_the_estimate_and_its_posterior_are_those_at_the_minimum(build, scheme, correlation_time):
    time, V = oed.TimeGrid(0.4, 2, 2, scheme=scheme), space()
    theta, x = fem.Constant(V.mesh, 0.0), np.linspace(0, 1, 5)
    problem = oed.Problem(
        build(V, time, theta),
        mean=start,
        background=oed.White(BACKGROUND),
        model_error=oed.White(ERROR),
        unknowns={"θ": oed.Unknown(theta, std=0.5, correlation_time=correlation_time)},
        sensors=oed.PointSensors(V, POINTS, NOISE),
    )
    H = np.array([np.interp(np.ravel(POINTS), x, hat) for hat in np.eye(5)]).T
    advance = serial_advance(build, time)
    readings = noisy(advance, start([x]) + 0.3 * x, H, [0.7, 0.7])
    readings[1, 0] = np.nan
    factor = np.full((2, 1), 0.5)
    if correlation_time:
        factor = 0.5 * np.linalg.cholesky(np.exp(-0.2 / correlation_time * (1 - np.eye(2))))
    best = optimum(advance, start([x]), H, readings, BACKGROUND, ERROR, NOISE, factor)

    estimate = oed.assimilate(problem, readings, outer=40)
    assert_is_optimum(estimate, best, H)
    windows = slice(None) if correlation_time else 0
    assert_close(np.array(estimate.unknowns["θ"]["mean"]), best.thetas[windows], 1e-6)
    assert_close(np.array(estimate.unknowns["θ"]["std"]), best.theta_std[windows], 1e-6)
    assert theta.value == 0


def test_unknown_fields_and_the_forecast_are_given_after_iterations(tmp_path, monkeypatch):
    V = space()
    theta, x = fem.Function(V), np.linspace(0, 1, 5)
    problem = oed.Problem(
        oed.AdvectionDiffusion(V, oed.TimeGrid(0.4, 2, 2), diffusivity=0.1 * ufl.exp(theta)),
        mean=start,
        unknowns={"θ": oed.Unknown(theta, covariance=oed.White(0.5))},
        sensors=oed.PointSensors(V, POINTS, NOISE),
    )
    H = np.array([np.interp(np.ravel(POINTS), x, hat) for hat in np.eye(5)]).T
    truth = serial_advance(
        lambda V, t, k: oed.AdvectionDiffusion(V, t, diffusivity=k), problem.time
    )
    estimate = oed.assimilate(problem, noisy(truth, start([x]), H, [0.2, 0.2]), outer=20)
    found = oed.AdvectionDiffusion(V, problem.time, diffusivity=0.1 * ufl.exp(estimate.field("θ")))
    assert_close(found.trajectory(start), estimate.states, 1e-8)

    written = {}
    monkeypatch.setattr(
        "fem_oed.api.results.estimate_files._write", lambda *all: written.update(all[-1])
    )
    monkeypatch.setattr(oed.Estimate, "_draw", lambda *_: None)
    monkeypatch.setattr(oed.Estimate, "_report", lambda *_: None)
    estimate.save(tmp_path)
    assert_close(written["forecast"], problem.forecast, 1e-12)
    assert_close(written["θ_std"][:, -1], estimate.field_std("θ")[0].x.array, 1e-8)


def swing(state, window):
    return state + 0.3 * np.sin(2 * np.roll(state, 1) + window) - 0.05 * state**3


def swing_tangent(state, window, change):
    slope = 0.6 * np.cos(2 * np.roll(state, 1) + window)
    return change + slope * np.roll(change, 1) - 0.15 * state**2 * change


def swing_adjoint(state, window, change):
    slope = 0.6 * np.cos(2 * np.roll(state, 1) + window)
    return change + np.roll(slope * change, -1) - 0.15 * state**2 * change


def swinging(windows=4, advance=swing, **derivatives):
    box = oed.NonlinearBlackBox(advance, 4, oed.TimeGrid(1, windows=windows), **derivatives)
    return oed.Problem(
        box,
        mean=np.linspace(0, 1, 4),
        background=oed.White(BACKGROUND),
        model_error=oed.White(ERROR),
        sensors=oed.Sensors(np.eye(4), NOISE),
    )


def swing_readings(windows=4):
    advance = lambda state, window, _: swing(state, window)  # noqa: E731
    readings = noisy(advance, np.linspace(0.3, 0.7, 4), np.eye(4), np.zeros(windows))
    readings[:, 1::2] = np.nan
    return advance, readings


@pytest.mark.ranks
@pytest.mark.parametrize(
    "derivatives", [{}, {"tangent": swing_tangent, "adjoint": swing_adjoint}], ids=["none", "own"]
)
def test_a_black_box_reaches_the_minimum(derivatives):
    advance, readings = swing_readings(3)  # so few windows that the adjoint is used
    best = optimum(advance, np.linspace(0, 1, 4), np.eye(4), readings, BACKGROUND, ERROR, NOISE)
    estimate = oed.assimilate(swinging(3, **derivatives), readings, outer=40)
    assert_is_optimum(estimate, best, np.eye(4))
    assert_close(estimate.std, best.state_std, 1e-6)
    record = estimate.record()
    assert record["converged"] and record["costs"] == estimate.costs and record["linearised"]


def test_an_adjoint_does_not_make_a_long_record_of_a_small_state_dearer():
    calls = []

    def adjoint(*given):
        calls.append(given)
        return swing_adjoint(*given)

    problem = swinging(12, tangent=swing_tangent, adjoint=adjoint)
    calls.clear()
    assert oed.evaluate(problem).phi == pytest.approx(oed.evaluate(swinging(12)).phi, rel=1e-8)
    assert not calls


def test_the_strong_constraint_reaches_its_own_minimum():
    advance, readings = swing_readings()
    best = optimum(advance, np.linspace(0, 1, 4), np.eye(4), readings, BACKGROUND, 0, NOISE)
    assert_is_optimum(oed.assimilate(swinging(), readings, outer=40, strong=True), best, np.eye(4))


def test_a_long_record_reaches_the_minimum_of_a_short_one(monkeypatch):
    problem, readings = swinging(8), swing_readings(8)[1]
    short = oed.assimilate(problem, readings, outer=40)
    monkeypatch.setattr("fem_oed.api.estimating.solution.Request.is_long", True)
    long = oed.assimilate(problem, readings, outer=40)
    assert long.converged and long.route != short.route
    assert_close(long.mean, short.mean, 1e-6)
    assert_close(long.std, short.std, 1e-6)


def test_a_linear_model_converges_in_one_iteration():
    toy = Toy()
    readings = np.random.default_rng(1).normal(size=(4, 6))
    once = oed.assimilate(toy.problem(toy.box(adjoint=toy.adjoint)), readings, outer=5)
    assert (once.converged, once.costs) == (True, [once.cost])
    # Declared as nonlinear, it really goes round the loop.
    problem = toy.problem(oed.NonlinearBlackBox(toy.advance, toy.size, once.problem.time))
    iterated = oed.assimilate(problem, readings, outer=5)
    assert iterated.converged and iterated.costs == pytest.approx([once.cost], rel=1e-8)
    assert_close(iterated.mean, once.mean, 1e-7)


def test_one_iteration_says_that_it_is_not_enough_and_does_not_blame_the_readings():
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("Lagrange", 1))
    time, theta = oed.TimeGrid(0.5, 4, 4), fem.Constant(V.mesh, 0.0)
    truth, model = (
        oed.AdvectionDiffusion(V, time, diffusivity=0.1 * ufl.exp(each))
        for each in (fem.Constant(V.mesh, 0.7), theta)
    )
    problem = oed.Problem(
        model,
        mean=start,
        unknowns={"θ": oed.Unknown(theta, std=0.5)},
        sensors=oed.PointSensors(V, [[0.1, 0.5], [0.8, 0.5]], 0.002),
    )
    readings = oed.synthetic_readings(problem, truth=oed.Truth(truth, start))
    once, many = (oed.assimilate(problem, readings, outer=outer) for outer in (1, 10))
    assert abs(once.unknowns["θ"]["mean"] - 0.7) > 5 * once.unknowns["θ"]["std"]
    assert len(once.warnings) == 1 and "--outer" in once.warnings[0] and once.next_move > 5
    assert abs(many.unknowns["θ"]["mean"] - 0.7) < 3 * many.unknowns["θ"]["std"]
    assert many.converged and not many.warnings and many.costs == sorted(many.costs, reverse=True)


def test_too_few_iterations_are_reported():
    estimate = oed.assimilate(swinging(), 4 * swing_readings()[1], outer=2)
    assert not estimate.converged and len(estimate.costs) == 2
    assert any("has not converged" in warning for warning in estimate.warnings)
