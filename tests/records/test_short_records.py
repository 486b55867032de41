"""The filters on short records, in every mixture of features, against one dense joint Gaussian."""

from functools import partial
from itertools import combinations

import numpy as np
import pytest
from joint import GRIDS, NUMBERS, SITES, TARGET_POINTS, Joint, Mixture, assimilated
from support import seeds

import fem_oed as oed
from fem_oed.api.placing import long_search
from fem_oed.api.scoring import long_route
from fem_oed.assimilation import long_variances
from fem_oed.records import reduction, sensor_chain

DESIGN, TRIPLES = [4, 1, 2], list(combinations(range(len(SITES)), 3))
close = partial(pytest.approx, rel=1e-7, abs=1e-12)
agree = partial(np.allclose, rtol=1e-6, atol=1e-7)


@pytest.fixture
def mixture(seed, monkeypatch):
    """Two of three are reduced as a large state would be, and every fifth carries factors."""
    monkeypatch.setattr(long_route, "LONG_TIMES", 0)
    monkeypatch.setattr(long_route, "LONG_ROWS", 0)
    monkeypatch.setattr(long_route, "fits_whole", lambda prior, rows: False)
    if seed % 3:
        monkeypatch.setattr(reduction, "_WHOLE_UNIFORM", 0)
        monkeypatch.setattr(reduction, "_WHOLE_VARYING", 0)
    if seed % 5 == 4:
        monkeypatch.setattr(sensor_chain, "_SQUARING", 0)
    steady = {"pulsing": False, "unknowns": {"leak": 0.4, "road": None}, "error": "white"}
    mix = Mixture(seed, **steady if seed % 6 == 1 else {})
    return mix, Joint(mix)


def within(error):
    """Right to rounding, or to a few of the standard errors that the result states."""
    return partial(pytest.approx, rel=1e-7, abs=5 * error + 1e-12)


@pytest.mark.parametrize("seed", seeds(12, on_ranks=(1, 2, 3)))
def test_scores(seed, mixture):
    mix, joint = mixture
    result = oed.evaluate(mix.problem, DESIGN)
    assert (result.route, result.exact) == ("Kalman filter", True)
    assert result.phi == close(joint.phi(DESIGN))
    assert result.phi_strong == close(Joint(mix, strong=True).phi(DESIGN))
    for name in mix.unknowns:
        found = result.unknowns[name]
        stds = np.sqrt(joint.variance(joint.unknown_rows(name), DESIGN))
        assert [found["std_prior"], found["std_posterior"]] == within(found.get("std_error", 0))(
            stds
        )
        assert "std_error" not in found or (seed % 3 and name not in NUMBERS)
    for name, (target, rows) in joint.targets().items():
        found = oed.evaluate(mix.problem, DESIGN, criterion="variance", target=target)
        prior, left = joint.variance(rows, DESIGN)
        assert found.value == close(prior - left)
        stds = found.target_std_prior, found.target_std_posterior
        assert stds == within(found.target_std_error)([prior**0.5, left**0.5])
        if name not in ("region", "sites"):
            found = oed.evaluate(mix.problem, DESIGN, criterion="eig", target=target)
            assert found.value == close(joint.information(rows, DESIGN))


@pytest.mark.parametrize("seed", seeds(9, on_ranks=(1, 2, 3)))
def test_posteriors(seed, mixture, monkeypatch):
    if seed % 3 == 2:
        monkeypatch.setattr(long_variances, "is_small", lambda prior: False)
    mix, joint = mixture
    readings, log_likelihood, moments = assimilated(mix, joint, seed)

    estimate = oed.assimilate(
        mix.problem, readings, target=oed.Target(points=TARGET_POINTS, mean=True)
    )
    assert (estimate.route, estimate.exact) == ("Kalman filter", True)
    assert estimate.log_likelihood == close(log_likelihood)
    change, std = moments(joint.states)
    assert agree(mix.square.whole(estimate.states).T, joint.forecast + change)
    field, error = estimate.state_std()
    assert (error == 0) == (seed % 3 == 0)
    assert error < 0.01
    assert np.allclose(mix.square.whole(field).T, std, error + 1e-6, 1e-7)
    at_points = mix.square.reading(TARGET_POINTS)
    for found, read in ((vars(estimate), joint.read), (estimate.target, at_points)):
        change, std = moments(read @ joint.states)
        assert agree([found["mean"], found["std"]], [joint.forecast @ read.T + change, std])
    change, std = moments((at_points @ joint.states).mean(axis=(0, 1)))
    mean = (joint.forecast @ at_points.T).mean() + change
    assert agree([*estimate.target_mean.values()], [mean, std])
    for name in set(mix.unknowns) & set(NUMBERS):
        change, std = moments(joint.values[name])
        kept = np.s_[:, 0] if mix.unknowns[name] else np.s_[0, 0]
        assert agree([*estimate.unknowns[name].values()], [NUMBERS[name] + change[kept], std[kept]])


@pytest.mark.parametrize("seed", seeds(4, on_ranks=(1,)))
def test_sites_that_are_not_read_need_no_place_in_the_chain(seed, monkeypatch):
    for name, value in {
        "LONG_TIMES": 0,
        "LONG_ROWS": 0,
        "_MANY_CANDIDATES": 0,
        "_FEW_READ": 1,
    }.items():
        monkeypatch.setattr(long_route, name, value)
    monkeypatch.setattr(reduction, "_WHOLE_UNIFORM", 0)
    unknowns = {"leak": 0.4, "road": None} if seed % 2 else {}
    mix = Mixture(seed, grid=GRIDS[0], pulsing=False, unknowns=unknowns, error="smooth")
    joint = Joint(mix)
    assert long_route.reads_few(mix.problem, len(DESIGN), reduce=True)
    readings, log_likelihood, moments = assimilated(mix, joint, seed)
    assert np.isnan(readings).all(axis=0).any()
    estimate = oed.assimilate(mix.problem, readings)
    assert estimate.log_likelihood == close(log_likelihood)
    at_sites = joint.read @ joint.states
    assert estimate.std == close(moments(at_sites)[1], abs=1e-9)
    prior = np.sum(at_sites @ joint.covariance * at_sites, axis=-1)
    assert estimate.prior_std**2 == close(prior)


@pytest.mark.parametrize("seed", seeds(2))
def test_samples_with_and_without_readings(seed, mixture):
    mix, joint = mixture
    readings = (joint.forecast @ joint.read.T)[mix.observed]
    for given, rows in ((None, []), (readings, range(readings.size))):
        estimate = oed.assimilate(mix.problem, given)
        covariance = joint.posterior(np.array(rows))[1] if rows else joint.covariance
        std = np.sqrt(np.sum(joint.states @ covariance * joint.states, axis=-1).clip(0))
        samples = mix.square.whole(estimate.samples(300))
        assert np.allclose(samples.std(axis=2).T, std, rtol=4.5 / np.sqrt(600), atol=1e-7)
        assert np.allclose(estimate.std, estimate.prior_std) == (given is None)


@pytest.mark.parametrize("seed", [0, pytest.param(3, marks=pytest.mark.ranks), 6, 9])
def test_a_search_on_the_record_itself_against_brute_force(seed, mixture):
    mix, joint = mixture
    target, rows = joint.targets()["mean of unknowns"]
    for request, value in (
        ({}, joint.phi),
        ({"target": target}, partial(joint.information, rows)),
        (
            {"criterion": "variance", "target": target},
            lambda s: np.subtract(*joint.variance(rows, s)),
        ),
    ):
        design = oed.place(mix.problem, 3, time_limit=60, draws=0, **request)
        assert (design.route, design.proved_optimal) == ("Kalman filter", True)
        assert design.value == close(max(map(value, TRIPLES)))
        for entry in design.failure_loss:
            rest = [index for index in design.indices if index != entry["index"]]
            assert design.value - entry["loss"] == close(value(rest))


@pytest.mark.parametrize("seed", seeds(6, on_ranks=(1,)))
def test_a_search_on_a_stand_in_proves_nothing_and_scores_the_record(seed, mixture, monkeypatch):
    monkeypatch.setattr(long_search, "_AFFORDABLE", 0)
    mix, joint = mixture
    for name, (target, rows) in list(joint.targets().items())[seed % 2 :: 2]:
        design = oed.place(mix.problem, 3, criterion="variance", target=target, draws=0)
        assert "searched on" in design.route, name
        assert (design.proved_optimal, design.upper_bound) == (False, None)
        assert design.value == close(np.subtract(*joint.variance(rows, design.indices)))
