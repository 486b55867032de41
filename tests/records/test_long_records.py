"""Long records against a plain Kalman filter and smoother, on matrices assembled by hand."""

import json
from functools import partial
from itertools import combinations

import numpy as np
import pytest
import ufl
from joint import SITES, square
from scipy.linalg import block_diag
from support import DATA

import fem_oed as oed
from fem_oed.api.placing import long_search
from fem_oed.api.scoring import long_route
from fem_oed.assimilation import long_variances
from fem_oed.records import node_variances, reduction

WINDOWS, DESIGN = 500, [0, 3, 5]
close = partial(pytest.approx, rel=1e-7)
CASES = {
    "closed": {},
    "growing": {"reaction": -0.1},
    "irregular": {"irregular": True, "reaction": 0.3},
    "tiny noise": {"noise": 1e-6, "reaction": 0.3},
    "bias": {"bias": 0.1, "reaction": 0.3},
}


class Plain:
    """A record of the package's, and beside it the textbook recursions."""

    def __init__(
        self, reaction=0.0, noise=0.05, irregular=False, bias=0.0, windows=WINDOWS, cells=5
    ):
        self.square = sq = square(cells)
        self.lengths = np.random.default_rng(1).integers(1, 4 if irregular else 2, windows)
        ends, free = 0.1 * np.cumsum(self.lengths), np.ones(sq.n, dtype=bool)
        time = oed.TimeGrid(ends[-1], int(self.lengths.sum()), times=ends)
        x, y = ufl.SpatialCoordinate(sq.mesh)
        model = oed.AdvectionDiffusion(
            sq.V,
            time,
            diffusivity=0.02,
            velocity=(y - 0.5, 0.5 - x),
            reaction=reaction,
        )
        errors = oed.Noise(noise, bias_std=bias, bias_time=3.0 if bias else None)
        self.problem = oed.Problem(
            model,
            sensors=oed.PointSensors(sq.V, SITES, errors),
            background=oed.BiLaplacian.matern(sq.V, 1, 0.4),
            model_error=oed.BiLaplacian.matern(sq.V, 0.1, 0.3),
            per=0.1,
        )
        stiffness = 0.02 * sum(sq.K) + sq.advection + reaction * sq.N
        self.step, self.read = np.linalg.solve(sq.N + 0.1 * stiffness, sq.N), sq.reading(SITES)
        self.start, self.error = sq.matern(1.0, (0.4, 0.4), free), sq.matern(0.1, (0.3, 0.3), free)
        self.noise, self.bias = noise, bias

    def _links(self):
        """The state and then the sites' biases."""
        biases = np.eye(len(SITES))
        yield None, block_diag(self.start, biases)
        for length in self.lengths:
            memory = np.exp(-0.1 * length / 3)
            window = np.linalg.matrix_power(self.step, length)
            yield (
                block_diag(window, memory * biases),
                block_diag(length * self.error, (1 - memory**2) * biases),
            )

    def smooth(self, readings):
        """The log-likelihood, the readings' logdet, and the state's means and covariances."""
        read = np.hstack([self.read, self.bias * np.eye(len(SITES))])
        steps, logdet, misfit = [], 0.0, 0.0
        for (window, error), values in zip(self._links(), readings, strict=True):
            x, P = np.zeros(len(error)), error
            if steps:
                x, P = window @ steps[-1][3], window @ steps[-1][4] @ window.T + error
            H, y = read[~np.isnan(values)], values[~np.isnan(values)]
            S = H @ P @ H.T + self.noise**2 * np.eye(len(H))
            gain = np.linalg.solve(S, H @ P).T
            rest = np.eye(len(P)) - gain @ H
            after = rest @ P @ rest.T + self.noise**2 * gain @ gain.T
            logdet += np.linalg.slogdet(S)[1]
            misfit += (y - H @ x) @ np.linalg.solve(S, y - H @ x)
            steps.append((window, x, P, x + gain @ (y - H @ x), after))
        means, covariances = [steps[-1][3]], [steps[-1][4]]
        for now, (window, x, P, _, _) in zip(steps[-2::-1], steps[:0:-1], strict=True):
            gain = np.linalg.solve(P, window @ now[4]).T
            means.append(now[3] + gain @ (means[-1] - x))
            covariances.append(now[4] + gain @ (covariances[-1] - P) @ gain.T)
        n, count = self.square.n, np.sum(~np.isnan(readings))
        likelihood = -(misfit + logdet + count * np.log(2 * np.pi)) / 2
        return likelihood, logdet, np.array(means)[::-1, :n], np.array(covariances)[::-1, :n, :n]

    def readings(self, sites):
        table = np.full((len(self.lengths) + 1, len(SITES)), np.nan)
        table[:, sites] = 0
        return table

    def phi(self, sites):
        moments = 0.1 * np.cumsum([0, *self.lengths])
        drift = self.bias**2 * np.exp(-np.abs(moments - moments[:, None]) / 3)
        own = np.linalg.slogdet(drift + self.noise**2 * np.eye(len(moments)))[1]
        return self.smooth(self.readings(list(sites)))[1] - len(sites) * own

    def mean_variance(self, sites):
        return np.mean(np.sum(self.smooth(self.readings(sites))[3] * self.square.N, axis=(1, 2)))


@pytest.fixture(
    params=[False, pytest.param(True, marks=pytest.mark.ranks)], ids=["whole", "reduced"]
)
def reduced(request, monkeypatch):
    monkeypatch.setattr(long_route, "LONG_ROWS", 0)
    monkeypatch.setattr(long_route, "fits_whole", lambda prior, rows: False)
    if request.param:
        monkeypatch.setattr(reduction, "_WHOLE_UNIFORM", 0)
        monkeypatch.setattr(reduction, "_WHOLE_VARYING", 0)
    return request.param


@pytest.mark.parametrize("case", CASES)
def test_scores(case, reduced):
    plain = Plain(**CASES[case])
    found = oed.evaluate(plain.problem, DESIGN, criterion="variance")
    assert (found.route, found.exact) == ("Kalman filter", True)
    assert found.phi == close(plain.phi(DESIGN))
    prior, left = plain.mean_variance([]), plain.mean_variance(DESIGN)
    assert found.value == close(prior - left)
    assert found.target_std_posterior == close(left**0.5, abs=5 * found.target_std_error)
    assert found.target_std_error <= 0.02 * reduced * left**0.5


@pytest.mark.parametrize("case", CASES)
def test_estimates_with_gaps(case, reduced):
    plain, rng = Plain(**CASES[case]), np.random.default_rng(2)
    readings = plain.readings(DESIGN) + rng.normal(0, 0.05, (WINDOWS + 1, len(SITES)))
    readings[rng.random(readings.shape) < 0.1] = readings[200:260] = np.nan
    likelihood, _, means, covariances = plain.smooth(readings)
    found = oed.assimilate(plain.problem, readings)
    assert (found.route, found.exact) == ("Kalman filter", True)
    assert found.log_likelihood == close(likelihood)
    assert np.allclose(plain.square.whole(found.states).T, means, 0, 1e-7)
    variances = np.einsum("sn,tnm,sm->ts", plain.read, covariances, plain.read)
    assert np.allclose(found.std**2, variances, 2e-7, 1e-12)
    field, error = found.state_std()
    std = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    assert np.allclose(plain.square.whole(field).T, std, error + 1e-6, 0)


@pytest.mark.parametrize("case", ["closed", "irregular"])
def test_the_fields_of_a_large_state_are_within_one_percent(case, monkeypatch):
    monkeypatch.setattr(long_route, "LONG_TIMES", 0)
    monkeypatch.setattr(long_route, "LONG_ROWS", 0)
    monkeypatch.setattr(reduction, "_WHOLE_UNIFORM", 0)
    monkeypatch.setattr(reduction, "_WHOLE_VARYING", 0)
    monkeypatch.setattr(long_variances, "is_small", lambda prior: False)
    monkeypatch.setattr(node_variances, "_FIRST_RANK", 8)
    plain = Plain(**CASES[case], windows=20, cells=14)
    readings = plain.readings([3])
    std = np.sqrt(plain.smooth(readings)[3].diagonal(axis1=1, axis2=2))
    estimate = oed.assimilate(plain.problem, readings)
    field, error = estimate.state_std()
    assert 2e-3 < error <= 0.01
    assert np.allclose(plain.square.whole(field).T, std, error, 0)


@pytest.mark.parametrize("case", ["closed", "bias"])
def test_the_bound_from_the_rate_holds_for_the_true_length(case, reduced, monkeypatch):
    monkeypatch.setattr(long_search, "_AFFORDABLE", 0)
    plain = Plain(**CASES[case], windows=300)
    design = oed.place(plain.problem, 2)
    best = max(map(plain.phi, combinations(range(len(SITES)), 2)))
    assert design.route == "Kalman filter, searched on the information rate"
    assert design.value == close(plain.phi(design.indices))
    assert best <= design.upper_bound and not design.proved_optimal
    longer = oed.place(Plain(**CASES[case], windows=3000).problem, 2)
    assert longer.upper_bound - longer.value < 2 * (design.upper_bound - design.value)


def test_a_method_that_must_prove_says_when_it_cannot(monkeypatch):
    monkeypatch.setattr(long_search, "_AFFORDABLE", 0)
    design = oed.place(Plain(windows=1500).problem, 2, method="exact")
    assert not design.proved_optimal and "too long for the method 'exact'" in design.warnings[-1]


@pytest.mark.parametrize("method", ["gks", "raf", "random"])
def test_other_methods_score_the_whole_record(method, monkeypatch):
    monkeypatch.setattr(long_search, "_AFFORDABLE", 0)
    monkeypatch.setattr("fem_oed.sweeps.route.DENSE_ROWS", 900)
    plain = Plain()
    design = oed.place(plain.problem, 2, method=method)
    assert design.value == close(plain.phi(design.indices))


@pytest.mark.ranks
def test_two_thousand_windows_with_unknowns_and_biases():
    expected = list(json.loads((DATA / "expected_unknowns.json").read_text()).values())[-1]
    long = {"time.end": 1000, "time.steps": 6000, "time.windows": 2000}
    problem = oed.load_case(DATA / "unknowns.toml", set=long)
    found = oed.evaluate(problem, [1, 3], criterion="variance", target=oed.Target())
    assert {key: getattr(found, key) for key in expected} == close(expected)
