"""SDIRK2 is only a class: models, responses and sweeps all follow it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models.reference import assert_close, matrix, vector
from models.test_response import (
    STIFFNESS,
    TIME,
    U,
    V,
    W,
    assert_exact,
    assert_second_order,
    field,
    left,
    number,
    start,
    transport,
)

import fem_oed as oed
from fem_oed.operators.models.lag_polynomials import Lags
from fem_oed.operators.models.reduced import Reduced, Shift
from fem_oed.operators.models.scheme import SCHEMES

GAMMA = 1 - 0.5**0.5
TABLE, ENDS = np.array([[GAMMA, 0], [1 - GAMMA, GAMMA]]), np.array([GAMMA, 1])


@pytest.fixture(autouse=True)
def sdirk2(monkeypatch):
    monkeypatch.setitem(vars(TIME), "scheme", "sdirk2")


def test_smearing_is_the_second_order_error():
    assert [SCHEMES[name].smearing for name in ("euler", "sdirk2")] == [0.5, 0]


def test_linear_and_nonlinear_models_follow_the_butcher_table():
    N, K, l = matrix(U * W * ufl.dx), matrix(STIFFNESS), vector(W * ufl.dx)
    load, u = oed.Transient.of(V.mesh, lambda t: t * W * ufl.dx), fem.Function(V)
    residual = oed.Transient(ufl.action(STIFFNESS, u) - load.expression, load.update)
    linear = oed.LinearModel(V, TIME, operator=STIFFNESS, load=load)
    state, system = linear.state(start), np.kron(np.eye(2), N) + np.kron(TABLE, K) / 8
    for step in range(8):
        loads = np.kron(TABLE @ (step + ENDS) / 8, l)
        state = np.linalg.solve(system, np.tile(N @ state, 2) + loads / 8)[len(N) :]
    for model in (linear, oed.NonlinearModel(u, TIME, residual=residual)):
        assert_close(model.trajectory(start)[:, -1], state, 1e-11)
        assert oed.check_adjoint(model, start) < 1e-12


def test_responses_follow_it():
    theta = field()
    assert_exact(lambda: transport(source=theta), theta)
    assert_second_order(lambda: transport(reaction=theta, source=1.0, stabilization="supg"), theta)
    wind, rate = oed.Transient.of(V.mesh, lambda t: t), number()
    assert_exact(lambda: transport(source=rate, velocity=[wind, 0.4]), rate)


def test_the_reduced_sweeps_follow_it():
    fine = fem.functionspace(mesh.create_unit_square(V.mesh.comm, 12, 12), ("P", 1))
    inflow, time = oed.Dirichlet(left, 1.0), oed.TimeGrid(1, 32, 4, scheme="sdirk2")
    model = oed.AdvectionDiffusion(
        fine, time, diffusivity=0.05, velocity=[1.0, 0.4], reaction=0.2, boundary=inflow
    )
    block, shift = model.state(start)[:, None], Shift(model, 1)
    for adjoint in (False, True):
        reduced = Reduced(model, shift, block, 169, adjoint)
        while reduced.grow().shape[1]:
            pass
        window = model.windows[0].T if adjoint else model.windows[0]
        assert_close(reduced.lift(reduced.step(0, reduced.origin())), window @ block, 1e-10)
    lags = Lags(model, Shift(model, 0.2), np.array([8, 16]))
    states = lags.states(lags.fit(block[:, 0], 1e-12, 100), block, np.array([1e-9]), lambda: None)
    assert_close(states[..., 2], window @ (window @ block), 1e-8)
