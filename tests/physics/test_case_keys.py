"""Case keys, criteria, methods and assimilation together, against enumeration and dense algebra."""

from itertools import combinations

import numpy as np
import pytest
from mpi4py import MPI
from problems import errors_by_time

import fem_oed as oed
from fem_oed.api.workspace import Workspace
from fem_oed.runtime.ranks import on_root
from fem_oed.selection.select import METHODS

BASE = {
    "mesh": "interval = [0, 2], cells = 16",
    "model": "diffusivity = 0.2, velocity = [0.4]",
    "time": "end = 2, steps = 8, windows = 4",
    "background": "mean = 1, std = 1, correlation_length = 0.8",
    "model_error": 'kind = "bilaplacian", std = 0.2, correlation_length = 0.5, per = 1',
    "truth": 'initial = "1 + x"',
    "sensors": "points = [[0.1], [0.5], [0.8], [1.3], [1.9]], noise_std = 0.1",
    "design": 'count = 2, criterion = "variance"',
}
PINNED = ', boundary = [{ where = "x <= 0", dirichlet = "1 + t" }], pin_dirichlet = true'
VARIANTS = {
    "varying": {
        "model": 'diffusivity = "0.2 + t/9", velocity = ["cos(t)"], source = "t*x"',
        "time": "end = 2, steps = 8, times = [0.25, 1, 2], observe_initial = false",
        "design": BASE["design"] + ", target = { points = [[0.3], [1.7]], times = [0, 2] }",
    },
    "forecast": {
        "model": BASE["model"] + PINNED,
        "time": 'start = 2025-01-01T00:00:00, end = "2s", steps = 8, windows = 4, read_until = 1',
        "design": BASE["design"] + ', target = { region = "x > 1", times = [2025-01-01T00:00:02] }',
    },
    "sampled": {
        "mesh": BASE["mesh"] + ", degree = 2",
        "model_error": 'kind = "sampled", samples = 6',
        "truth": BASE["truth"] + ", model = { diffusivity = 0.1 }",
        "sensors": BASE["sensors"] + ", radius = 0.15",
    },
}


def load(folder, tables):
    path = folder / "case.toml"
    text = "".join(f"{name} = {{ {keys} }}\n" for name, keys in tables.items())
    on_root(MPI.COMM_WORLD, lambda: path.write_text(text))
    return oed.load_case(path)


def dense_prior(problem):
    """The covariance of a whole trajectory, shape (times, state, times, state)."""
    layout, count = problem.layout, len(problem.time.times)
    windows = [layout.gather(M @ layout.identity()) for M in problem.model.windows]
    prior = np.zeros((count, layout.size) * 2)
    for start, scale, covariance in errors_by_time(problem):
        spread = np.zeros((count, layout.size, layout.size))
        spread[start] = np.eye(layout.size)
        for time in range(start + 1, count):
            spread[time] = windows[time - 1] @ spread[time - 1]
        Q = scale * layout.gather(covariance @ layout.identity())
        prior += np.einsum("aik,bjk->aibj", spread @ Q, spread)
    return prior


@pytest.mark.parametrize(
    "name", ["varying", pytest.param("forecast", marks=pytest.mark.ranks), "sampled"]
)
def test_designs_and_estimates(shared_path, name):
    problem = load(shared_path, BASE | VARIANTS[name])
    layout, observed = problem.layout, list(problem.observed)
    prior, O = dense_prior(problem), problem.sensors.read(layout.identity())
    weighting = Workspace(problem).quantity(problem.plan.target)
    T = layout.gather(weighting.average @ layout.identity())

    def condition(sites):
        cross = np.einsum("aibj,sj->aibs", prior[:, :, observed], O[list(sites)])
        cross = cross.reshape(*prior.shape[:2], -1)
        S = (O[list(sites)] @ cross[observed]).reshape(cross.shape[2], -1)
        S += 0.01 * np.eye(len(S))
        gain = cross @ np.linalg.inv(S)
        removed = np.mean([np.trace(T @ gain[t] @ cross[t].T) for t in weighting.times])
        return {"eig": np.linalg.slogdet(S / 0.01)[1], "variance": removed}, gain, cross

    for criterion in ("eig", "variance"):
        values = {pair: condition(pair)[0][criterion] for pair in combinations(range(5), 2)}
        for method in (m for m in METHODS if criterion == "eig" or m not in ("gks", "raf")):
            design = oed.place(problem, criterion=criterion, method=method)
            assert design.value == pytest.approx(values[tuple(sorted(design.indices))], rel=1e-8)
            if method in ("auto", "exact", "exhaustive"):
                assert design.value == pytest.approx(max(values.values()), rel=1e-8)

    readings = oed.synthetic_readings(problem, [1, 3])[:, [1, 3]]
    estimate, forecast = oed.assimilate(problem, readings, sensors=[1, 3]), problem.forecast
    forecast, (_, gain, cross) = layout.gather(forecast).T, condition([1, 3])
    mean = forecast + gain @ (readings - forecast[observed] @ O[[1, 3]].T).ravel()
    variance = np.einsum("si,aiaj,sj->as", O, prior, O) - np.sum((O @ gain) * (O @ cross), axis=2)
    assert estimate.mean == pytest.approx(mean @ O.T, abs=1e-8)
    assert estimate.std == pytest.approx(np.sqrt(variance), abs=1e-8)


@pytest.mark.parametrize("criterion", ["eig", "variance"])
def test_the_reduced_route_agrees_with_plain_steps(shared_path, criterion):
    tables = BASE | VARIANTS["forecast"] | {"mesh": "interval = [0, 2], cells = 6000"}
    tables["time"] = tables["time"].replace("steps = 8", "steps = 2000")
    tables["design"] = BASE["design"] + ", target = { points = [[1.7]] }"
    problem = load(shared_path, tables)
    fast, plain = (oed.evaluate(problem, criterion=criterion, reduce=r) for r in (True, False))
    assert (fast.route, plain.route) == ("reduced sweep", "adjoint sweep")
    assert fast.phi == pytest.approx(plain.phi, rel=1e-8)
    assert fast.variance_removed == pytest.approx(plain.variance_removed, rel=1e-8)
