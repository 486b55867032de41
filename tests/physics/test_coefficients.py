"""Coefficients that jump, diverge, change over a long run, or come from another mesh."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models.reference import gathered, vector
from mpi4py import MPI
from petsc4py import PETSc

import fem_oed as oed
from fem_oed.fem.fields import coefficient
from fem_oed.fem.meshing import meshes
from fem_oed.fem.transport.resolution import Survey
from fem_oed.runtime.console import recorded

ONE_STEP = oed.TimeGrid(1, 1, 1)


def line(cells=10):
    return fem.functionspace(meshes.interval([0, 1], cells), ("P", 1))


def square():
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("P", 1))


def total(model):
    """The integral of the last state, from a start at zero."""
    weights = vector(ufl.TestFunction(model.V) * ufl.dx)
    return weights @ gathered(model.trajectory(0.0)[:, -1])


@pytest.mark.parametrize("low", [0.1, 1e-4, 0.999])
def test_a_function_with_layers_gives_the_steady_flux_through_them(low):
    V = line()
    ends = [oed.Dirichlet(lambda x: x[0] < 1e-9, 0), oed.Dirichlet(lambda x: x[0] > 1 - 1e-9, 1)]
    model = oed.AdvectionDiffusion(
        V,
        oed.TimeGrid(1e12, 2, 1),
        diffusivity=lambda x: np.where(x[0] <= 0.5, 1, low),
        boundary=ends,
    )
    found = oed.PointSensors(V, [0.6], 1).read(model.trajectory(0))[0, -1]
    assert found == pytest.approx((0.5 + 0.1 / low) / (0.5 + 0.5 / low), rel=1e-8)


@pytest.mark.ranks
def test_sources_and_fluxes_that_jump_put_in_their_integrals():
    def patch(x):
        return (x[0] <= 0.5) * (x[1] >= 0.25) * (1 + x[0] * x[1])

    def on_half_a_side(x):
        return (x[0] < 1e-9) * (x[1] <= 0.5) * (1 + x[1])  # it ends in a corner

    V, flux = square(), [oed.Flux("all", on_half_a_side)]
    fed = oed.AdvectionDiffusion(V, ONE_STEP, diffusivity=1, source=patch)
    assert total(fed) == pytest.approx(0.375 + 0.125 * 15 / 32, rel=1e-11)
    heated = oed.AdvectionDiffusion(V, ONE_STEP, diffusivity=1, boundary=flux)
    assert total(heated) == pytest.approx(0.625, rel=1e-11)


def test_a_jump_or_a_steep_front_within_a_cell_stays_between_its_values():
    domain = meshes.interval([0, 1], 10)
    for function in (
        lambda x: np.where(x[0] < 0.53, 1, 1e-6),
        lambda x: 1e-6 + (1 - np.tanh(500 * (x[0] - 0.53))) / 2,
    ):
        found = coefficient(domain, function, "κ")
        assert found.x.array.min() > 0.99e-6 and found.x.array.max() < 1 + 2e-6
        assert found.x.array.reshape(10, 4)[:, 2:].mean() == pytest.approx(0.53, abs=2e-3)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.exp(-60 * x[0] ** 2),
        lambda x: abs(x[0] - 0.3 * x[1] - 0.31),
        lambda x: x[0] ** 4,
    ],
)
def test_a_continuous_function_is_its_cubic_interpolant(function):
    domain = square().mesh
    cubic = fem.Function(fem.functionspace(domain, ("P", 3)))
    cubic.interpolate(function)
    for used_on in ("cells", "boundary"):
        found = coefficient(domain, function, "f", used_on=used_on)
        assert np.array_equal(found.x.array, cubic.x.array)


@pytest.mark.ranks
def test_a_flow_with_a_divergence_is_named():
    V = line(20)
    speed, capacity = (fem.Function(fem.functionspace(V.mesh, ("DG", 0))) for _ in range(2))
    speed.interpolate(lambda x: np.where(x[0] < 0.5, 0.2, 0.1))

    def model(end=1.0, **given):
        time = oed.TimeGrid(end, 100, 1)
        return oed.AdvectionDiffusion(V, time, diffusivity=1, **{"velocity": speed} | given)

    # The flux falls by 0.1, and the flow takes 1 / 0.15 to cross.
    assert model(0.9).concerns == []
    assert "has a divergence" in model(1.1).concerns[0] and "11%" in model(1.1).concerns[0]
    assert model(100).facts()["flow_imbalance"] == pytest.approx(0.1 / 0.15)
    capacity.x.array[:] = 1 / speed.x.array
    assert model(100, capacity=capacity).facts()["flow_imbalance"] < 1e-12
    x = ufl.SpatialCoordinate(V.mesh)[0]
    assert [len(model(velocity=x, reaction=r).concerns) for r in (0, 1)] == [1, 0]


def long_run(V, steps, kappa, wind):
    """Coefficients that are read from arrays, with one entry a second."""
    fields = []
    for values in (kappa, wind):
        now = fem.Constant(V.mesh, 0.0)
        fields.append(oed.Transient(now, lambda t, c=now, v=values: c.value.fill(v[round(t)])))
    time = oed.TimeGrid(steps, steps, steps // 8)
    return oed.AdvectionDiffusion(V, time, diffusivity=fields[0], velocity=fields[1])


def test_a_long_run_is_checked_at_its_tables_extremes(monkeypatch):
    V, steps, examined = line(), 8_000, []
    examine = Survey.examine
    monkeypatch.setattr(Survey, "examine", lambda *given: examined.append(examine(*given)))
    kappa, wind = np.ones(steps + 1), np.zeros(steps + 1)
    wind[2_345] = -30
    facts = long_run(V, steps, kappa, wind).facts()
    assert facts["cell_peclet"] == pytest.approx(1.5)
    assert len(examined) < 300 and facts["steps_checked_later"] == steps - len(examined)
    kappa[3_457] = -1
    with pytest.raises(oed.InputError, match=r"diffusivity is -1 .* t = 3457"):
        long_run(V, steps, kappa, wind)


def test_the_other_steps_of_a_long_run_are_checked_before_they_are_taken():
    V, steps = line(), 8_000
    kappa, wind = np.ones(steps + 1), np.zeros(steps + 1)
    kappa[[3, 100]], wind[[3, 200]] = [0.1, 0.01], [0.5, 1]  # at 3 neither is extreme
    model = long_run(V, steps, kappa, wind)
    assert model.concerns == []
    with recorded() as warnings:
        model.advance(0, np.ones((11, 1)))
    assert "reaches 1.25 times" in warnings[0] and model.concerns == warnings


@pytest.mark.ranks
def test_parts_of_another_mesh_are_refused():
    V, old = line(), line()
    stray, x = fem.Function(old), ufl.SpatialCoordinate(old.mesh)[0]
    u, w, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.Measure("dx", V.mesh)
    model, dofs = oed.AdvectionDiffusion(V, ONE_STEP, diffusivity=1), np.zeros(0, dtype=np.int32)
    attempts = [
        lambda: oed.AdvectionDiffusion(V, ONE_STEP, diffusivity=1 + stray),
        lambda: oed.AdvectionDiffusion(V, ONE_STEP, diffusivity=1, velocity=[x]),
        lambda: oed.AdvectionDiffusion(V, ONE_STEP, diffusivity=1, boundary=oed.Flux("all", x)),
        lambda: oed.AdvectionDiffusion(
            V, ONE_STEP, diffusivity=1, boundary=oed.Dirichlet("all", stray)
        ),
        lambda: oed.LinearModel(V, ONE_STEP, operator=stray * u * w * dx),
        lambda: oed.LinearModel(V, ONE_STEP, operator=u * w * ufl.dx(old.mesh)),
        lambda: oed.LinearModel(
            V, ONE_STEP, operator=u * w * dx, bcs=[fem.dirichletbc(stray, [dofs, dofs], V)]
        ),
        lambda: oed.NonlinearModel(u := fem.Function(V), ONE_STEP, residual=u * stray * w * dx),
        lambda: oed.FormSensors(V, [stray * w * dx], 1),
        lambda: oed.BiLaplacian.matern(V, stray, 1),
        lambda: model.state(stray),
        lambda: model.state(x),
    ]
    for attempt in attempts:
        with pytest.raises(oed.InputError, match="another mesh"):
            attempt()


def test_a_transient_python_function_is_refused():
    with pytest.raises(oed.InputError, match="read only once"):
        coefficient(line().mesh, oed.Transient(lambda x: x[0], print), "source")


@pytest.mark.ranks
def test_a_pinned_boundary_that_the_mean_misses_is_named():
    V, inflow = line(), oed.Dirichlet(lambda x: x[0] < 1e-9, 18)
    pinned, loose = (
        oed.AdvectionDiffusion(V, ONE_STEP, diffusivity=1, boundary=inflow, pin_dirichlet=pin)
        for pin in (True, False)
    )
    (words,) = pinned.start_concerns(pinned.state(14))
    assert "mean is 14 at a pinned node whose boundary value is 18" in words
    assert pinned.start_concerns(pinned.state(lambda x: 18 - 4 * x[0])) == []
    assert pinned.start_concerns(pinned.state(lambda x: 18.01 - 4 * x[0])) == []
    assert loose.start_concerns(loose.state(14)) == []


def test_newtons_options_reach_every_model():
    u, options = fem.Function(V := line()), PETSc.Options("fem_oed_newton_")
    residual = u**3 * ufl.TestFunction(V) * ufl.dx
    stated = {"snes_rtol": 1e-10, "snes_max_it": 7, "pc_type": "jacobi"}
    for key, value in stated.items():
        options[key] = value
    try:
        models = [oed.NonlinearModel(u, ONE_STEP, residual=residual) for _ in range(2)]
    finally:
        for key in stated:
            del options[key]
    for model in models:
        newton = model._newton.solver
        assert newton.getTolerances()[::3] == (1e-10, 7) and newton.ksp.pc.getType() == "jacobi"
        assert model.trajectory(2.0)[:, -1] == pytest.approx(1, rel=1e-9)  # 1 + 1³ = 2
