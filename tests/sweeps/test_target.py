"""H for a region, by plain steps and in a forward space, against a dense joint Gaussian."""

import numpy as np
import pytest
from joint import SITES, Joint, Mixture
from problems import square

import fem_oed as oed
from fem_oed.api.workspace import Workspace
from fem_oed.sweeps import chooser, effort, route
from fem_oed.sweeps.targets import fields, forward_space, tested_space

DESIGNS = [[3], [4, 1, 2], list(range(len(SITES)))]
EQUAL = {"end": 1, "steps": 24, "windows": 4, "read_until": 0.75}
UNEQUAL = {"end": 1, "steps": 120, "times": [0.125, 0.5, 0.75, 1], "observe_initial": False}
PLAIN = {"background": "plain", "error": "smooth", "error_time": None, "pulsing": False}
ALIKE = {
    "plain": {"grid": EQUAL, "unknowns": {"leak": None}},
    "correlated": {"grid": EQUAL, "unknowns": {"flux": 0.4, "road": 0.4}, "error_time": 0.7},
    "white": {"grid": EQUAL, "unknowns": {"edge": None}, "error": "white", "background": None},
    "unequal": {"grid": UNEQUAL, "unknowns": {}, "error_time": 0.7, "pinned": True},
}
UNLIKE = {"grid": UNEQUAL | {"steps": 8}, "unknowns": {"mixing": 0.4, "decay": None}}


def upper(x):
    return x[1] > 0.5


def scores(problem, times=None, reduce=True):
    """What some designs remove of the upper half's variance, with model error and without."""
    work = Workspace(problem, reduce=reduce)
    quantity = work.quantity(oed.Target(upper, times=times))
    gram, found = work.gram(work.scope(quantity)), []
    for without in ([], ["model_error"]):
        H = work.state_products(quantity, None, without).whitened(gram.whiteners)
        G = gram.with_shared_noise(gram.without(without))
        for design in DESIGNS:
            own = G.submatrix(design)
            found.append(np.trace(np.linalg.solve(np.eye(len(own)) + own, H.submatrix(design))))
    return np.array(found)


def dense_scores(mix, times):
    found = []
    for joint in (Joint(mix), Joint(mix, strong=True)):
        for design in DESIGNS:
            rows = joint.rows(design)
            X = joint.states[times] @ (joint.covariance @ joint.readings[rows].T)
            H = np.mean(X.mT @ (2 * mix.square.upper) @ X, axis=0)
            found.append(np.trace(np.linalg.solve(joint.innovation(rows), H)))
    return np.array(found)


@pytest.fixture
def no_shell(monkeypatch):
    monkeypatch.setattr(fields, "applied", None)


@pytest.fixture
def reducing(monkeypatch, no_shell):
    """Use a forward space even for a state so small that dense algebra can check it."""
    monkeypatch.setattr(effort.Effort, "forward_runs", lambda *arguments: 1e12)
    monkeypatch.setattr(fields, "_stepped", None)


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or function(*given))
    return calls


@pytest.mark.ranks
@pytest.mark.parametrize("name", ALIKE)
def test_a_forward_space_gives_the_dense_scores(reducing, name):
    mix = Mixture(0, cells=10, **PLAIN | ALIKE[name])
    found = scores(mix.problem, mix.time.times[[1, 4]])
    assert found == pytest.approx(dense_scores(mix, [1, 4]), rel=1e-7)


@pytest.mark.ranks
@pytest.mark.parametrize("times", [[0], [1], [0, 2, 4]], ids=str)
@pytest.mark.parametrize("features", [ALIKE["correlated"], UNLIKE], ids=["alike", "unlike"])
def test_plain_steps_give_the_dense_scores(no_shell, features, times):
    mix = Mixture(0, **PLAIN | features)
    found = scores(mix.problem, mix.time.times[times], reduce=False)
    assert found == pytest.approx(dense_scores(mix, times), rel=1e-10)


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["plain", "unequal"])
def test_the_smooth_part_gives_the_dense_scores(reducing, monkeypatch, name):
    monkeypatch.setattr(tested_space, "_MANY_SITES", 0)
    spaces = counted(monkeypatch, forward_space.ForwardSpace, "products")
    mix = Mixture(0, cells=10, **PLAIN | ALIKE[name])
    found = scores(mix.problem, mix.time.times[[1, 4]])
    assert found == pytest.approx(dense_scores(mix, [1, 4]), rel=1e-7)
    assert spaces[0][0].smooth < spaces[0][0].size


def test_a_space_that_fails_its_test_is_refined_and_at_last_given_up(monkeypatch):
    mix = Mixture(0, cells=10, **PLAIN | ALIKE["plain"])
    expected = dense_scores(mix, [4])
    monkeypatch.setattr(effort.Effort, "forward_runs", lambda *arguments: 1e12)
    monkeypatch.setattr(tested_space, "_CUT", 1e-3)
    spaces = counted(monkeypatch, tested_space, "ForwardArnoldi")
    stepped = counted(monkeypatch, fields, "_stepped")
    assert scores(mix.problem, [1]) == pytest.approx(expected, rel=1e-7)
    assert len(spaces) > 1 and not stepped
    monkeypatch.setattr(tested_space, "_ATTEMPTS", 1)
    assert scores(mix.problem, [1]) == pytest.approx(expected, rel=1e-10)
    assert stepped


def test_by_columns_the_diagonal_blocks_are_the_dense_ones(reducing, monkeypatch):
    mix = Mixture(0, cells=8, **PLAIN | ALIKE["correlated"])
    monkeypatch.setattr(route, "DENSE_ROWS", 0)
    monkeypatch.setattr(route, "GROUP_ROWS", 12)
    work = Workspace(mix.problem)
    H = work.state_products(work.quantity(oed.Target(upper, times=[1])), None)
    joint = Joint(mix)
    X = (joint.states[-1] @ joint.covariance @ joint.readings.T).reshape(-1, 4, len(SITES))
    expected = np.einsum("iap,ij,jbp->pab", X, 2 * mix.square.upper, X, optimize=True)
    assert H.lazy and np.abs(H.diagonal() - expected).max() < 1e-7 * expected.max()


def test_the_polynomial_form_feeds_a_forward_space(monkeypatch):
    points = np.random.default_rng(1).uniform(0.1, 0.9, (6, 2))
    problem = square(24, oed.TimeGrid(1, 150, 3), points=points, noise=0.005, diffusivity=2e-3)
    plain = scores(problem, reduce=False)
    monkeypatch.setattr(effort, "DENSE_LIMIT", 0)
    monkeypatch.setattr(effort.Effort, "_stepping", lambda *arguments: 1e9)
    monkeypatch.setattr(effort.Effort, "forward_runs", lambda *arguments: 1e12)
    monkeypatch.setattr(chooser.SweepChooser, "by_blocks", lambda *arguments: None)
    monkeypatch.setattr(fields, "_stepped", None)
    assert scores(problem) == pytest.approx(plain, rel=1e-7)
    assert Workspace(problem).gram().covariance.route == "reduced sweep"


@pytest.mark.parametrize(("time", "windows"), [(0, 0), (0.25, 1)])
def test_one_sweep_serves_all_and_runs_stop_at_the_target(monkeypatch, time, windows):
    problem = Mixture(0, **PLAIN | ALIKE["plain"]).problem
    sweeps = counted(monkeypatch, chooser.SweepChooser, "sweep")
    images = counted(monkeypatch, fields, "contributions_of")
    steps, window = [], problem.model.windows[0]
    action = window.action
    assert window.T and problem.prior.unknowns["leak"].tables  # made before steps are counted
    monkeypatch.setattr(window, "action", lambda block: steps.append(0) or action(block))
    assert (scores(problem, [time]) > 0).all()
    assert (len(sweeps), len(images), len(steps)) == (1, 1, 2 * windows)
