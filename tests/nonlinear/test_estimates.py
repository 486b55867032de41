"""Ensembles, draws and nested Monte Carlo, against exact values and quadrature."""

from itertools import combinations

import numpy as np
import pytest
from models.reference import Dense, Toy, assert_close
from scipy.stats import norm

import fem_oed as oed

pytestmark = pytest.mark.usefixtures("few_random_designs")
toy = Toy()
MEAN_SQUARE = np.eye(toy.size) / toy.size


def boxed(**options):
    """The linear toy, where nothing may know that it is linear."""
    return toy.problem(oed.NonlinearBlackBox(toy.advance, toy.size, toy.time, **options))


def given_members(count, seed, dense=toy.dense):
    """Trajectories from the dense prior, shape (members, times, state)."""
    draws = np.random.default_rng(seed).multivariate_normal(dense.forecast, dense.prior, count)
    return draws.reshape(count, dense.times, -1)


def given(states, noise=0.5, **options):
    time = oed.TimeGrid(end=3, windows=3)
    sensors = oed.Sensors(np.eye(6), noise)
    return oed.EnsembleProblem(states @ toy.O.T, sensors=sensors, time=time, **options)


def assert_within_errors(pairs, exact):
    """The errors are neither too small to cover the exact value, nor so large as to say nothing."""
    values, errors = np.transpose(pairs)
    assert np.all(np.abs(values - exact) < 3.5 * errors)
    assert np.mean(np.abs(values - exact) < 2 * errors) >= 0.85
    assert errors.mean() < 0.15 * exact


@pytest.mark.ranks
@pytest.mark.parametrize("criterion", ["eig", "variance"])
def test_an_ensemble_scores_a_linear_model_within_its_error(criterion):
    problem, sites = boxed(members=300), [0, 3, 5]
    exact = toy.dense.phi(sites)
    if criterion == "variance":
        exact = toy.dense.variance_removed(sites, MEAN_SQUARE)
    results = [oed.evaluate(problem, sites, criterion=criterion, seed=seed) for seed in range(2)]
    assert_within_errors([(r.value, r.ensemble["standard_error"]) for r in results], exact)
    record = results[0].record()
    assert (record["exact"], record["route"], record["ensemble"]["held_out"]) == (
        False,
        "ensemble",
        150,
    )


@pytest.mark.parametrize("criterion", ["eig", "variance"])
def test_a_given_ensemble_scores_a_target_within_its_error(criterion):
    sites, pairs = [1, 2], []
    last = np.zeros(4 * toy.size)
    last[-1] = 1
    Z, S = toy.dense._reading(sites)
    cross, prior = Z @ toy.dense.prior @ last, last @ toy.dense.prior @ last
    removed = cross @ np.linalg.solve(S, cross)
    for seed in range(20):
        states = given_members(2000, seed)
        found = oed.evaluate(given(states, target=states[:, -1, -1]), sites, criterion=criterion)
        pairs.append((found.value, found.ensemble["standard_error"]))
    assert_within_errors(pairs, removed if criterion == "variance" else -np.log1p(-removed / prior))


@pytest.mark.ranks
def test_an_ensembles_design_is_good_and_claims_no_proof(shared_path):
    best = toy.dense.best(combinations(range(6), 2))
    for problem in (boxed(members=400), given(given_members(400, 0))):
        design = oed.place(problem, 2)
        assert toy.dense.phi(design.indices) > 0.97 * best
        assert (
            abs(design.phi - toy.dense.phi(design.indices)) < 3 * design.ensemble["standard_error"]
        )
        assert not (design.exact or design.proved_optimal) and design.upper_bound is None
        assert design.value == oed.evaluate(problem, design.indices).value
        design.save(shared_path, pictures=False)


def test_a_search_among_useless_sites_is_not_believed():
    """Some of 300 sites of pure noise fit the searched members well, by chance."""
    random = np.random.default_rng(0)
    values, target = random.normal(size=(100, 1, 300)), random.normal(size=100)
    problem = oed.EnsembleProblem(values, sensors=oed.Sensors(np.eye(300), 0.1), target=target)
    design = oed.place(problem, 5, method="greedy")
    assert design.value < 2 * design.ensemble["standard_error"]
    assert design.target_std_posterior > 0.9 * design.target_std_prior


@pytest.mark.ranks
def test_the_ensemble_smoother_agrees_with_the_exact_posterior_within_its_error():
    sites = [1, 4]
    readings = given_members(1, 5)[0] @ toy.O[sites].T
    _, mean, std = toy.dense.posterior(sites, readings)
    for problem in (boxed(members=400), given(given_members(400, 1))):
        found = oed.assimilate(problem, readings, sensors=sites)
        assert not found.exact and found.record()["ensemble"]["members"] == 400
        assert np.sqrt(np.mean((found.mean - mean) ** 2)) < 2 * found.ensemble["mean_error"]
        assert found.ensemble["mean_error"] < 0.25 * np.sqrt(np.mean(std**2))
        assert np.abs(found.std / std - 1).max() < 4 * found.ensemble["std_error"]


def test_only_given_members_are_said_to_carry_what_is_uncertain():
    summary = given(given_members(50, 1))._repr_html_()
    assert "the 50 members carry all that is uncertain" in summary and "initial" not in summary
    assert "the initial state" in boxed(members=50)._repr_html_()


def test_a_large_box_with_no_adjoint_is_an_ensemble():
    box = oed.NonlinearBlackBox(lambda u, _: np.tanh(u), 1001, oed.TimeGrid(1, windows=1))
    problem = oed.Problem(box, background=oed.White(1.0), sensors=oed.Sensors(np.eye(3, 1001), 1))
    assert oed.evaluate(problem).ensemble["members"] == 200
    with pytest.raises(oed.CapabilityError, match="no outer iterations"):
        oed.assimilate(problem, np.zeros((2, 3)), outer=2)


@pytest.mark.ranks
def test_nested_monte_carlo_agrees_with_a_linear_models_exact_gain():
    faint = Dense(toy.windows, [toy.covariance] * 4, toy.O, 3.0, toy.mean, toy.offsets)
    found = oed.evaluate(given(given_members(1500, 2), 3.0), [0, 3], estimator="nested")
    assert found.converged and not found.exact and found.bounds[0] < found.phi < found.bounds[1]
    assert_within_errors([(found.phi, found.standard_error)], faint.phi([0, 3]))


def squared(noise):
    """One reading of x², for x ~ N(0.5, 1)."""
    time = oed.TimeGrid(1, windows=1, observe_initial=False)
    box = oed.NonlinearBlackBox(lambda x, _: x**2, 1, time)
    return oed.Problem(box, mean=0.5, background=np.eye(1), sensors=oed.Sensors(np.eye(1), noise))


@pytest.mark.ranks
def test_nested_monte_carlo_agrees_with_quadrature_for_a_nonlinear_model():
    x, y = np.linspace(-6, 7, 1301), np.linspace(-3, 45, 2401)
    density = norm.pdf(y[:, None], x**2, 0.3) @ norm.pdf(x, 0.5) * (x[1] - x[0])
    gain = -np.sum(density * np.log(density + 1e-300)) * (y[1] - y[0]) - norm.entropy(scale=0.3)
    found = oed.evaluate(squared(0.3), estimator="nested")
    assert_within_errors([(found.phi, found.standard_error)], 2 * gain)


def test_too_much_information_for_the_runs_is_reported():
    found = oed.evaluate(boxed(), estimator="nested", samples=50)
    assert not found.converged and "cannot resolve" in found.warnings[0]
    assert found.bounds[0] < toy.dense.phi(range(6)) < found.bounds[1]


@pytest.mark.ranks
def test_the_mean_over_draws_agrees_with_quadrature():
    x = np.linspace(-6, 7, 1301)
    exact = np.log1p((2 * x / 0.3) ** 2) @ norm.pdf(x, 0.5) * (x[1] - x[0])
    found = oed.evaluate(squared(0.3), draws=40)
    assert_within_errors([(found.value, found.draws["standard_error"])], exact)
    assert not found.exact and found.scenarios is None


@pytest.mark.parametrize("criterion", ["eig", "variance"])
def test_draws_change_nothing_in_a_linear_model(criterion):
    exact = oed.place(toy.problem(), 2, criterion=criterion)
    averaged = oed.place(boxed(), 2, criterion=criterion, draws=3)
    assert sorted(averaged.indices) == sorted(exact.indices) and exact.draws is None
    assert_close(averaged.draws["values"], exact.value, 1e-7)
    assert averaged.value == pytest.approx(exact.value, rel=1e-7) and not averaged.proved_optimal


def test_the_averaged_design_sees_what_one_linearisation_cannot():
    """At the prior mean, 0, a reading of 3x² has no slope, and a faint one of x wins."""
    time = oed.TimeGrid(1, windows=1, observe_initial=False)
    box = oed.NonlinearBlackBox(lambda x, _: np.array([3 * x[0] ** 2, 0.3 * x[0]]), 2, time)
    problem = oed.Problem(box, background=np.eye(2), sensors=oed.Sensors(np.eye(2), 0.3))
    single, averaged = oed.place(problem, 1), oed.place(problem, 1, draws=8)
    assert (single.indices, averaged.indices) == ([1], [0])
    full = [oed.evaluate(problem, d.indices, estimator="nested").phi for d in (single, averaged)]
    assert full[1] > 3 * full[0]


def test_a_design_from_one_linearisation_says_how_its_score_varies():
    design = oed.place(squared(0.3), 1)
    assert design.value == pytest.approx(np.log1p(1 / 0.3**2)) and not design.draws["averaged"]
    same = oed.evaluate(squared(0.3), draws=4)
    assert design.record()["draws"]["values"] == pytest.approx(same.draws["values"])
    assert design.draws["std"] > 0.1 and oed.place(squared(0.3), 1, draws=0).draws is None


def test_draws_combine_with_scenarios():
    noises, weights = (0.3, 0.6), np.array([0.25, 0.75])
    problems = {str(noise): squared(noise) for noise in noises}
    alone = [oed.evaluate(each, draws=3).value for each in problems.values()]
    found = oed.evaluate(problems["0.3"], draws=3, scenarios=oed.Scenarios(problems, weights))
    assert [entry["value"] for entry in found.scenarios] == pytest.approx(alone)
    assert found.value == pytest.approx(weights @ alone)


def test_the_report_of_draws_with_scenarios_is_written(tmp_path):
    problems = {"fine": squared(0.3), "coarse": squared(0.6)}
    oed.place(problems["fine"], 1, draws=2, scenarios=oed.Scenarios(problems)).save(tmp_path)
    assert "coarse" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("draws", [None, 2])
def test_the_draws_values_are_those_after_the_worst_loss(draws):
    design = oed.place(boxed(), 3, failures=1, draws=draws)
    assert design.value < design.worst_loss["value_intact"]
    assert_close(design.draws["values"], design.value, 1e-7)


def test_a_given_ensemble_takes_memory_in_proportion_to_its_members():
    problem = given(given_members(500, 0))
    assert problem.members.trajectories.size == 500 * 4 * 6


def test_repeated_members_are_reported():
    states = given_members(200, 0)
    assert "200 of the 400" in oed.evaluate(given(states.repeat(2, axis=0)), [0]).warnings[0]
    states[:100] = 0
    assert not any("differ" in each for each in oed.evaluate(given(states), [0]).warnings)


def test_for_a_variance_the_draws_give_the_error_that_is_left():
    """About x, the reading's variance is 4x², and a noise of 0.3 leaves a known part of it."""
    request = {"criterion": "variance", "target": oed.Target(times=[1])}
    slopes = 0.3**2 * np.expm1(oed.evaluate(squared(0.3), draws=4).draws["values"])
    left = np.sqrt(slopes * 0.3**2 / (slopes + 0.3**2))
    single, averaged = (oed.place(squared(0.3), 1, draws=n, **request) for n in (None, 4))
    assert single.draws["target_std_posterior"] == pytest.approx(left)
    assert averaged.draws["target_std_posterior"] == pytest.approx(left)
    assert f"the error is {left.min() / single.target_std_posterior:.0%} to" in single.summary()
    assert "the target's error has a standard error" in averaged.summary()
