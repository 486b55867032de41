"""Unknowns, correlated errors and biases on the routes for large and for black-box models."""

import numpy as np
import pytest
from joint import SITES, TARGET_POINTS, Joint, Mixture
from problems import square

import fem_oed as oed
from fem_oed.operators.models import tabulated
from fem_oed.sweeps import chooser, effort

DESIGN = [4, 1, 2]
ALIKE = {"leak": None, "flux": 0.4, "edge": None, "road": 0.4}
FEATURES = {"error": "smooth", "error_time": 0.7, "bias": True, "pulsing": False}
EQUAL = {"end": 1, "steps": 120, "windows": 4, "read_until": 0.75}
UNEQUAL = {"end": 1, "steps": 120, "times": [0.125, 0.5, 0.75, 1], "observe_initial": False}


@pytest.fixture
def reducing(monkeypatch):
    """Reduce even a state so small that dense algebra can check it."""
    monkeypatch.setattr(effort, "DENSE_LIMIT", 0)
    monkeypatch.setattr(effort.Effort, "capacity", lambda self, share: 400)
    monkeypatch.setattr(effort.Effort, "_stepping", lambda self, sites: 1e9)


VARIANTS = {
    "alike": {"grid": EQUAL, "unknowns": ALIKE},
    "unequal": {"grid": UNEQUAL, "unknowns": {"leak": 0.4, "decay": None}},
    "numbers alone": {"grid": EQUAL, "unknowns": {"leak": None}, "background": None, "error": None},
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.ranks] * (n == "unequal")) for n in VARIANTS]
)
def test_the_block_form_gives_the_dense_scores(reducing, monkeypatch, name):
    monkeypatch.setattr(effort.Effort, "polynomial_sweep", lambda *arguments: np.inf)
    mix = Mixture(0, cells=12, **FEATURES | VARIANTS[name])
    joint = Joint(mix)
    for name in ("points", "unknowns"):
        target, rows = joint.targets()[name]
        found = oed.evaluate(mix.problem, DESIGN, criterion="variance", target=target)
        assert found.route == "reduced sweep"
        assert found.phi == pytest.approx(joint.phi(DESIGN), rel=1e-8)
        stds = found.target_std_prior, found.target_std_posterior
        assert stds == pytest.approx(np.sqrt(joint.variance(rows, DESIGN)), rel=1e-7)


@pytest.mark.parametrize("name", VARIANTS)
def test_the_polynomial_form_agrees_with_plain_steps(reducing, monkeypatch, name):
    monkeypatch.setattr(chooser.SweepChooser, "by_blocks", lambda *arguments: None)
    monkeypatch.setattr(chooser, "_EASY", 0)  # the short shift, as under advection
    problem = Mixture(0, cells=30, **FEATURES | VARIANTS[name]).problem
    target = oed.Target(unknowns=["leak"])
    fast, plain = (oed.evaluate(problem, DESIGN, target=target, reduce=r) for r in (True, False))
    assert (fast.route, plain.route) == ("reduced sweep", "adjoint sweep")
    assert (fast.phi, fast.value) == pytest.approx((plain.phi, plain.value), rel=1e-8)


def test_a_field_that_windows_feed_differently_takes_plain_steps(reducing):
    mix = Mixture(0, grid=EQUAL, unknowns={"mixing": None})
    assert oed.evaluate(mix.problem, DESIGN).route == "adjoint sweep"


def test_very_many_target_points_are_taken_in_groups(monkeypatch):
    mix = Mixture(4, noise="plain")
    joint, points = Joint(mix), np.random.default_rng(0).random((9, 2))
    rows = np.concatenate(mix.square.reading(points) @ joint.states) / np.sqrt(9 * 4)
    monkeypatch.setattr("fem_oed.sweeps.route.DENSE_ROWS", 4 * len(SITES))
    monkeypatch.setattr("fem_oed.api.scoring.variances_left._POINT_ROWS", 16)
    design = oed.place(mix.problem, 3, criterion="variance", target=oed.Target(points=points))
    prior, left = joint.variance(rows, design.indices)
    assert design.proved_optimal and design.value == pytest.approx(prior - left, rel=1e-8)
    assert design.target_std_posterior == pytest.approx(left**0.5, rel=1e-8)


@pytest.mark.parametrize("noise", [1e-4, 3e-5, 1e-5])
def test_a_target_at_a_sensor_is_known_to_its_noise(noise):
    points = np.vstack([TARGET_POINTS, SITES[:1]])
    problem = square(46, oed.TimeGrid(1, 400, 5), points=points, noise=noise)
    found = oed.evaluate(problem, criterion="variance", target=oed.Target(points=points[:1]))
    # The other readings tell next to nothing beside one that is so much finer than the signal.
    assert noise * (1 - 1e-4) < found.target_std_posterior < noise
    if noise == 3e-5:  # K's entries hold Φ, but not so small a difference
        assert not found.exact and "Precision is lost" in found.warnings[-1]
        return
    assert found.exact
    G = oed.gram(problem, reduce=False)
    left = 1 - np.linalg.inv(np.eye(len(G)) + G).diagonal()[::3]
    assert found.target_std_posterior == pytest.approx(noise * left.mean() ** 0.5, rel=1e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("sketched", [False, True])
def test_a_black_box_takes_unknowns_as_matrices(monkeypatch, sketched):
    size, rng = 12, np.random.default_rng(0)
    M, B = 0.3 * rng.normal(size=(size, size)), rng.normal(size=(size, 2))
    O, prior = np.eye(size)[::4], np.array([[1, 0.3], [0.3, 0.5]])
    if sketched:
        monkeypatch.setattr(tabulated, "MOST_RUNS", 0)
    problem = oed.Problem(
        oed.BlackBox(lambda state, _: M @ state, size, oed.TimeGrid(3, windows=3)),
        unknowns={"pair": oed.Unknown(B, covariance=prior)},
        sensors=oed.Sensors(O, 0.5),
    )
    powers = np.cumsum([0 * B, *(np.linalg.matrix_power(M, j) @ B for j in range(3))], axis=0)
    response, readings = np.concatenate(O @ powers), rng.normal(size=(4, 3))
    covariance = np.linalg.inv(np.linalg.inv(prior) + response.T @ response / 0.25)
    estimate = oed.assimilate(problem, readings)
    assert estimate.route == ("sketch (estimate)" if sketched else "forward runs (exact)")
    assert np.allclose(estimate.unknowns["pair"]["std"], np.sqrt(covariance.diagonal()))
    mean = covariance @ response.T @ readings.ravel() / 0.25
    assert np.allclose(estimate.unknowns["pair"]["mean"], mean)
