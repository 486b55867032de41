"""The demos' numbers against dense algebra, and the manual's examples."""

import json
import re
import runpy
from functools import partialmethod
from itertools import combinations

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from models.reference import Dense, assert_close, hats, matrix
from mpi4py import MPI
from scipy.linalg import block_diag
from support import ROOT

import fem_oed as oed


@pytest.fixture
def demo(monkeypatch, tmp_path):
    """Run a demo; return its names and its design.json. Other tests cover the pictures."""

    def run(name, *arguments):
        save = oed.Design.save, oed.Estimate.save
        for result, method in zip((oed.Design, oed.Estimate), save, strict=True):
            monkeypatch.setattr(result, "save", partialmethod(method, pictures=False))
        monkeypatch.setattr("sys.argv", [name, "--out", str(tmp_path), *arguments])
        names = runpy.run_path(ROOT / "demos" / name, run_name="__main__")
        return names, json.loads((tmp_path / "design.json").read_text())

    return run


def chosen(record):
    return [sensor["index"] for sensor in record["sensors"]]


def scalar_matrices(V):
    """Stiffness, mass, and the Matérn covariance as a function of its std and length."""
    u, w = ufl.TrialFunction(V), ufl.TestFunction(V)
    K, N = matrix(ufl.inner(ufl.grad(u), ufl.grad(w)) * ufl.dx), matrix(ufl.inner(u, w) * ufl.dx)
    edge = matrix(u * w * ufl.ds)

    def matern(std, length):
        kappa = np.sqrt(8) / length
        root = np.linalg.inv(K + kappa**2 * N + kappa / 1.42 * edge)
        return 4 * np.pi * (kappa * std) ** 2 * root @ N @ root

    return K, N, matern


def test_two_species_against_blocks_of_scalar_matrices(demo):
    names, record = demo("two_species.py", "--cells", "4", "--budget", "7")
    problem = names["channel"](4)
    domain = problem.model.V.mesh
    V = fem.functionspace(domain, basix.ufl.element("Lagrange", "triangle", 1))
    (K, N, matern), y = scalar_matrices(V), ufl.SpatialCoordinate(domain)[1]
    C = matrix(4 * y * (1 - y) * ufl.TrialFunction(V).dx(0) * ufl.TestFunction(V) * ufl.dx)
    A = np.block([[0.04 * K + C + 1.5 * N, 0 * N], [-1.5 * N, 0.06 * K + C]])
    step = np.linalg.solve(block_diag(N, N) + 0.05 * A, block_diag(N, N))
    covariances = [np.kron(np.eye(2), matern(*p)) for p in [(1, 1), *[(0.03, 0.5)] * 5]]
    O = block_diag(*np.split(hats(V, problem.sensors.positions), [18]))
    dense = Dense([np.linalg.matrix_power(step, 6)] * 5, covariances, O, 0.05)
    assert_close(record["phi"], dense.phi(chosen(record)))

    costs = np.array([2] * 18 + [3] * 15)
    affordable = [S for k in (2, 3) for S in combinations(range(33), k) if costs[[*S]].sum() <= 7]
    assert_close(record["phi"], dense.best(affordable))


def test_nonlinear_against_a_tangent_made_by_differences(demo, capsys):
    names, record = demo("nonlinear.py", "--cells", "4", "-k", "2")
    model, problem = names["habitat"](4)
    path, I = model.trajectory(names["colony"]), np.eye(25)
    windows = [
        (model.advance(i, path[:, [i]] + 1e-5 * I) - model.advance(i, path[:, [i]] - 1e-5 * I))
        / 2e-5
        for i in range(5)
    ]
    matern, O = scalar_matrices(model.V)[2], hats(model.V, problem.sensors.positions)
    dense = Dense(windows, [matern(0.02, 0.6), *[matern(0.003, 0.3)] * 5], O, 0.005)
    assert record["linearised"]
    assert_close(record["phi"], dense.phi(chosen(record)))
    assert_close(record["phi"], dense.best(combinations(range(49), 2)))
    errors = re.search(r"([\d.]+) in the forecast, ([\d.]+) in the est", capsys.readouterr().out)
    assert float(errors[2]) < float(errors[1])


def test_black_box_against_a_kalman_filter(demo, tmp_path):
    names, record = demo("black_box.py")
    M = np.column_stack([names["old_solver"](unit, 0) for unit in np.eye(200)])
    P, O, phi = names["correlated"](1, 2), np.eye(200)[2::5], 0.0
    H = O[chosen(record)] / 0.05
    for hour in range(7):
        P = M @ P @ M.T + names["correlated"](0.03, 1) if hour else P
        S = np.eye(4) + H @ P @ H.T
        phi, P = phi + np.linalg.slogdet(S)[1], P - P @ H.T @ np.linalg.solve(S, H @ P)
    assert (record["route"], record["exact"]) == ("forward runs (exact)", True)
    assert_close(record["phi"], phi)
    estimate = json.loads((tmp_path / "estimate.json").read_text())
    assert_close(estimate["std"][-1], np.sqrt(np.diag(O @ P @ O.T)))
    assert (tmp_path / "river.png").stat().st_size > 10_000


def test_unknowns_against_runs_of_the_model(demo, tmp_path, capsys):
    names, record = demo("unknowns.py", "--cells", "3", "-k", "2")
    V = fem.functionspace(mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [6, 3]), ("P", 1))
    O = hats(V, [sensor["position"] for sensor in record["sensors"]])
    calm = fem.Constant(V.mesh, 0.0)
    model = names["yard"](V, {}, calm)
    leaks = [names["yard"](V, {name: 0.02}, calm).trajectory(0.0) for name in names["EQUIPMENT"]]
    A = np.column_stack([(O @ path).T.ravel() for path in leaks])

    # The rest is noise to the leaks: each window's inflow and model error, and the sensors' bias.
    size, free = len(O.T), ~model.constrained
    M = model.advance(0, np.eye(size))
    inflow = names["yard"](V, {}, fem.Constant(V.mesh, 0.05)).trajectory(0.0)[:, [1]]
    Q = oed.BiLaplacian.matern(V, 0.01, 0.4).pinned(free).operator @ np.eye(size)
    carry = [O @ np.linalg.matrix_power(M, lag) for lag in range(8)]
    L = np.block([[carry[max(i - j - 1, 0)] * (i > j) for j in range(8)] for i in range(9)])
    lags = 0.5 * abs(np.subtract.outer(range(9), range(9)))
    drives = np.kron(np.eye(8), Q) + np.kron(np.exp(-lags[1:, 1:] / 2), inflow @ inflow.T)
    R = L @ drives @ L.T + np.kron(0.01**2 * np.exp(-lags / 10) + 0.005**2 * np.eye(9), np.eye(2))
    std = 0.02 * np.sqrt(np.diag(np.linalg.inv(np.eye(5) + A.T @ np.linalg.solve(R, A))))
    assert_close(record["target_std_posterior"], np.sqrt(np.mean(std**2)))
    found = json.loads((tmp_path / "estimate.json").read_text())["unknowns"]
    assert_close([found[name]["std"] for name in names["EQUIPMENT"]], std)
    rival = re.search(r"would leave ([\d.]+)\.", capsys.readouterr().out)
    assert record["target_std_posterior"] <= float(rival[1]) + 1e-5


def test_the_manuals_examples():
    names = {}
    for code in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/guides/bring-a-model.md").read_text(), re.S
    ):
        exec(code, names)
    assert names["design"].proved_optimal and names["totals"].count == 2
    assert not names["changing"].uniform
    assert names["spread_out"].value == pytest.approx(2 + np.sqrt(5))
