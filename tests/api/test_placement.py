"""`place`, `evaluate` and `gram` against dense algebra."""

import itertools

import numpy as np
import pytest
from problems import Dense, square

import fem_oed as oed

GRIDS = {
    "equal": oed.TimeGrid(1, 6, 3),
    "irregular": oed.TimeGrid(1, 8, times=[0.125, 0.5, 1]),
    "forecast": oed.TimeGrid(1, 8, 4, observe_initial=False, read_until=0.5),
    "initial only": oed.TimeGrid(1, 4, 2, read_until=0),
}


@pytest.mark.parametrize("grid", GRIDS)
def test_gram_is_the_dense_one(grid):
    problem = square(time=GRIDS[grid], dirichlet=True)
    assert np.allclose(oed.gram(problem), Dense(problem).G, 1e-10, 1e-9)
    assert np.allclose(oed.gram(problem, strong=True), Dense(problem.strong()).G, 1e-10, 1e-9)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("where", ["domain", "points"])
def test_variance_criterion(grid, where):
    problem = square(time=GRIDS[grid])
    dense, times = Dense(problem), np.eye(len(problem.time.times))
    if where == "domain":
        target, weight = None, np.kron(times / len(times), dense.N)
    else:
        target = oed.Target(points=problem.sensors.positions[3:], times=[1])
        weight = np.kron(np.diag(times[-1]), dense.read[3:].T @ dense.read[3:] / 2)
    result = oed.evaluate(problem, [2, 0], criterion="variance", target=target)
    prior, posterior = (
        np.sum(weight * P) for P in (dense.prior, dense.gain(dense.rows([0, 2]))[1])
    )
    assert result.variance_removed == pytest.approx(prior - posterior, rel=1e-9)
    assert result.target_std_prior == pytest.approx(np.sqrt(prior), rel=1e-9)
    assert result.target_std_posterior == pytest.approx(np.sqrt(posterior), rel=1e-8)


def test_the_planners_answers():
    problem = square()
    dense, strong = Dense(problem), Dense(problem.strong())
    design = oed.place(problem, 3, forbidden=["1"])
    feasible = list(itertools.combinations([0, 2, 3, 4], 3))
    assert tuple(design.indices) == max(feasible, key=dense.phi)
    order = [step["index"] for step in design.gain_curve]
    for step in design.gain_curve:
        assert step["value"] == pytest.approx(dense.phi(order[: step["count"]]))
    for entry in design.failure_loss:
        rest = [index for index in design.indices if index != entry["index"]]
        assert entry["loss"] == pytest.approx(design.phi - dense.phi(rest))
    blind = max(feasible, key=strong.phi)
    assert design.strong_design["sensors"] == list(blind)
    assert design.strong_design["loss"] == pytest.approx(design.phi - dense.phi(blind), abs=1e-9)
    drawn = np.unique(np.round(design.random_designs["values"], 8))
    assert drawn == pytest.approx(sorted(map(dense.phi, feasible)))
    assert design.random_designs["share_beaten"] == pytest.approx(0.75, abs=0.06)


def test_a_long_record_whose_k_fits_keeps_its_proof_and_comparisons(monkeypatch):
    for name in ("LONG_TIMES", "LONG_ROWS"):
        monkeypatch.setattr(f"fem_oed.api.scoring.long_route.{name}", 0)
    problem = square()
    assert oed.evaluate(problem, [0, 1]).route == "Kalman filter"
    design = oed.place(problem, 2)
    assert "Kalman" not in design.route and design.proved_optimal
    assert tuple(design.indices) == max(itertools.combinations(range(5), 2), key=Dense(problem).phi)
    assert design.strong_design and design.random_designs


def test_a_search_out_of_time_says_so():
    points = np.random.default_rng(0).random((30, 2))
    design = oed.place(square(points=points, noise=0.01), 8, time_limit=0)
    assert design.time_limit_reached and not design.proved_optimal
    assert design.upper_bound > design.phi


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "no size"),
        ({"k": 6}, "between 1 and 5"),
        ({"k": 2, "method": "best"}, "method is 'best'"),
        ({"k": 2, "criterion": "trace"}, "criterion is 'trace'"),
        ({"k": 2, "fixed": ["well"]}, "No site is named 'well'"),
        ({"k": 2, "target": oed.Target()}, "variance criterion only"),
        ({"k": 2, "criterion": "variance", "target": oed.Target(times=[0.3])}, "nearest is 0.33"),
        ({"k": 2, "method": "gks", "fixed": [1]}, "cannot honour fixed"),
        ({"k": 2, "matrix_free": True}, "gks and raf"),
        ({"k": 2, "seed": -1}, "seed"),
        ({"k": 2, "cache": "anywhere"}, "load_case"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(oed.InputError, match=message):
        oed.place(square(), **arguments)


def test_a_problem_cannot_be_changed_under_its_gram():
    problem = square()
    with pytest.raises(AttributeError, match="build a new Problem"):
        problem.sensors = problem.sensors.with_noise(1)
    with pytest.raises(AttributeError, match="build a new Problem"):
        problem.sensors.noise_std = 1
    for held in (problem.sensors.noise_std, problem.sensors.costs, problem.mean, problem.forecast):
        with pytest.raises(ValueError, match="read-only"):
            held *= 10


def test_arrays_changed_afterwards_leave_a_problem_as_it_was():
    old, points = square(), np.array([[0.4, 0.4]])
    sensors, target = old.sensors.with_noise(0.1), oed.Target(points=points)
    sensors.noise_std[2] = 0.5
    problem = oed.Problem(old.model, background=oed.White(1), sensors=sensors)
    assert problem.sensors.noise_std.tolist() == [0.1, 0.1, 0.5, 0.1, 0.1]
    sensors.noise_std *= 10
    points += 0.3
    again = oed.Problem(old.model, background=oed.White(1), sensors=sensors)
    assert problem.sensors.noise_std[0] == 0.1 and target.points.tolist() == [[0.4, 0.4]]
    assert oed.evaluate(again).phi < oed.evaluate(problem).phi
