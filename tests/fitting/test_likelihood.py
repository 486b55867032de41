"""Both kinds of process, and site effects, against the tests' dense joint Gaussian."""

import numpy as np
import pytest
from joint import SITES, Joint, Mixture, assimilated, exponential
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import fem_oed as oed
from fem_oed.api.scoring import long_route
from fem_oed.fitting import chain_process, likelihood
from fem_oed.fitting.random_offsets import with_random_offsets
from fem_oed.operators.effects.site_effects import SiteRecord

RECORDED = [4, 1, 2]


@pytest.mark.parametrize("rows, route", [(1e9, "sweep"), (0, "filter")])
@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_a_process_agrees_with_dense_algebra(seed, rows, route, monkeypatch):
    monkeypatch.setattr(likelihood, "_FEW_ROWS", rows)
    monkeypatch.setattr(chain_process, "_FEW_READINGS", 400 * (seed == 3))
    mix = Mixture(seed, noise=["plain", "by time"][seed % 2])
    joint, sites = Joint(mix), [1, 2, 3, 5]
    times = len(mix.observed) - (seed < 2)
    readings = assimilated(mix, joint, seed)[0][:times, sites]
    residuals = readings - likelihood.forecast_at(mix.problem, sites, times)
    process = likelihood.process_of(mix.problem, sites, times)
    assert route in process.route or "runs" in process.route

    whole, taken = joint.innovation(joint.rows(sites)[: readings.size]), ~np.isnan(readings)
    covariance = whole[np.ix_(taken.ravel(), taken.ravel())]
    values = (readings - (joint.forecast @ joint.read.T)[mix.observed][:times, sites])[taken]
    found, lower = likelihood.innovations_of(process, residuals), np.linalg.cholesky(covariance)
    expected = multivariate_normal(cov=covariance).logpdf(values)
    assert found.log_likelihood == pytest.approx(expected, rel=1e-8)
    assert np.allclose(found.white, np.linalg.solve(lower, values), atol=1e-7)

    own = np.nonzero(taken)[1] == 1
    gain = np.linalg.solve(covariance[np.ix_(~own, ~own)], covariance[np.ix_(~own, own)]).T
    left = covariance[np.ix_(own, own)] - gain @ covariance[np.ix_(~own, own)]
    errors, stds = process.left_out(residuals, 1)
    assert np.allclose(errors, values[own] - gain @ values[~own], atol=1e-7)
    assert np.allclose(stds**2, left.diagonal(), rtol=1e-6)

    weights = np.random.default_rng(0).normal(size=readings.shape)
    assert np.allclose(process.times_covariance(weights).ravel(), whole @ weights.ravel())
    centring = (np.eye(times) - 1 / times) / (times - 1)
    scatter = np.einsum("ab,aibj->ij", centring, whole.reshape(*readings.shape * 2))
    assert np.allclose(process.scatter(np.ones(times, dtype=bool)), scatter, 1e-6, 1e-10)
    draws = process.draws(20_000, np.random.default_rng(0)).reshape(len(whole), -1)
    sizes = np.sqrt(whole.diagonal())
    assert np.abs((np.cov(draws) - whole) / sizes / sizes[:, None]).max() < 0.04


@pytest.mark.parametrize("level", [0, 1e4])
def test_random_offsets_have_the_most_likely_variances(level):
    mix = Mixture(1, noise="plain", bias=False)
    joint, sites = Joint(mix), range(1, 6)
    readings = assimilated(mix, joint, 0)[0][:, 1:] + level + np.arange(5)
    residuals = readings - likelihood.forecast_at(mix.problem, sites, len(readings))
    process = likelihood.process_of(mix.problem, sites, len(readings))
    found, offsets = with_random_offsets(process, residuals)

    taken = ~np.isnan(residuals)
    plain = joint.innovation(joint.rows(sites)[taken.ravel()])
    columns = np.eye(5)[np.nonzero(taken)[1]]

    def height_and_offsets(logarithms):
        prior = np.exp(logarithms[0]) * np.eye(5) + np.exp(logarithms[1])
        whole = plain + columns @ prior @ columns.T
        weights = np.linalg.solve(whole, residuals[taken])
        twice = np.linalg.slogdet(2 * np.pi * whole)[1] + weights @ residuals[taken]
        return -twice / 2, prior @ columns.T @ weights

    start = [0, 2 * np.log(level + 2)]
    best = minimize(lambda x: -height_and_offsets(x)[0], start, method="Nelder-Mead").x
    assert found.log_likelihood == pytest.approx(height_and_offsets(best)[0], abs=1e-4)
    assert offsets == pytest.approx(height_and_offsets(best)[1], abs=2e-3)


def with_effects(mix, joint):
    """The problem with a record of three sites, and the dense mean and covariance at all six."""
    rng, count, moments = np.random.default_rng(0), len(SITES), mix.time.times
    offsets, shared = np.array([0.5, -0.2, 0.9]), 0.05 * rng.normal(size=(3, 2))
    record = SiteRecord(
        [str(site) for site in RECORDED],
        SITES[RECORDED],
        (),
        offsets[:, None],
        np.eye(3) + 0.2 * rng.normal(size=(3, 3)),
        shared,
        np.array([0.02, 0.03, 0.04]),
    )
    mixing, new = np.eye(count), np.zeros((count, count))
    mixing[np.ix_(RECORDED, RECORDED)] = record.mixing
    new[np.ix_(RECORDED, RECORDED)] = shared @ shared.T
    at_sites = (joint.read @ joint.states).reshape(-1, len(joint.covariance))
    own = at_sites @ joint.covariance @ at_sites.T
    own += 0.1**2 * np.kron(exponential(moments, 0.4), np.eye(count))
    unrecorded = np.diag(~np.isin(range(count), RECORDED)) * offsets.var()
    each_time, always = np.eye(len(moments)), np.ones((len(moments),) * 2)
    covariance = np.kron(each_time, mixing) @ own @ np.kron(each_time, mixing).T
    covariance += np.kron(each_time, new) + np.kron(always, unrecorded)
    mean = joint.forecast @ joint.read.T + offsets.mean()
    mean[:, RECORDED] += offsets - offsets.mean()
    noise = mix.white[0].copy()
    noise[RECORDED] = record.noise_std
    problem = mix.problem.with_site_effects(oed.SiteEffects(0.1, 0.4, record))
    return problem, mean.ravel(), covariance, noise


@pytest.mark.parametrize(
    "seed, long",
    [(0, False), (1, True), (2, False), pytest.param(3, True, marks=pytest.mark.ranks)],
)
def test_site_effects_agree_with_dense_algebra(seed, long, monkeypatch):
    if long:
        monkeypatch.setattr(long_route, "LONG_TIMES", 0)
        monkeypatch.setattr(long_route, "LONG_ROWS", 0)
    mix = Mixture(seed, noise="plain", bias=False)
    joint, count = Joint(mix), len(SITES)
    problem, mean, covariance, noise = with_effects(mix, joint)

    def conditioned(taken):
        rows = np.flatnonzero(taken) + count * mix.observed[0]
        errors = covariance[np.ix_(rows, rows)] + np.diag(noise[rows % count] ** 2)
        gain = np.linalg.solve(errors, covariance[rows]).T
        return rows, errors, gain, (covariance - gain @ covariance[rows]).diagonal()

    readings = assimilated(mix, joint, seed)[0] + 0.4
    rows, errors, gain, left = conditioned(taken := ~np.isnan(readings))
    residuals, target = readings[taken] - mean[rows], oed.Target(points="sites")
    estimate = oed.assimilate(problem, readings, target=target)
    assert np.allclose(estimate.mean.ravel(), mean + gain @ residuals, atol=1e-7)
    assert np.allclose(estimate.std.ravel() ** 2, left, 1e-6, 1e-12)
    assert np.allclose(estimate.target["mean"], estimate.mean)
    expected = multivariate_normal(cov=errors).logpdf(residuals)
    assert estimate.log_likelihood == pytest.approx(expected, rel=1e-7)
    assert estimate.states.shape == (mix.problem.layout.local, len(mix.time.times))

    def variance(design):
        return conditioned(np.tile(np.isin(range(count), design), (len(readings), 1)))[3].mean()

    scores = oed.evaluate(problem, [0, 2], criterion="variance", target=target)
    assert scores.target_std_posterior**2 == pytest.approx(variance([0, 2]), rel=1e-7)
    if not long:
        best = min(variance([i, j]) for i in range(count) for j in range(i))
        design = oed.place(problem, 2, criterion="variance", target=target)
        assert design.proved_optimal and variance(design.indices) == pytest.approx(best)


def test_a_field_whose_level_a_boundary_sets_has_none_of_the_effects():
    mix = Mixture(4, noise="plain", bias=False, unknowns={"road": 0.4})
    problem = with_effects(mix, Joint(mix))[0]
    plain, shifted = oed.assimilate(mix.problem), oed.assimilate(problem)
    assert np.allclose(shifted.states, plain.states)
    assert np.allclose(shifted.state_std()[0], plain.state_std()[0])
    region = {"criterion": "variance", "target": oed.Target(lambda x: x[0] > 0.5)}
    priors = [oed.evaluate(each, [0], **region).target_std_prior for each in (mix.problem, problem)]
    assert priors[0] == pytest.approx(priors[1])
    truth = oed.Truth(mix.problem.model, mix.problem.mean)
    readings = oed.synthetic_readings(problem, truth=truth)
    assert np.abs(readings - shifted.mean[mix.observed]).max() < 0.25


@pytest.mark.parametrize(
    "names, positions, words",
    [(["7"], None, "'7' has a record, and is not among"), (["1"], SITES[:1], "Put it back")],
)
def test_a_record_of_other_sites_is_refused(names, positions, words):
    effects = oed.SiteEffects(0.1, 1.0, SiteRecord.plain(names, positions))
    with pytest.raises(oed.InputError, match=words):
        Mixture(0).problem.with_site_effects(effects)
