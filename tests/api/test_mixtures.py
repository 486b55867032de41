"""Seeded mixtures of unknowns, correlated errors, instruments and targets, against `joint.py`."""

from functools import cache, partial
from itertools import combinations

import numpy as np
import pytest
from joint import FIELDS, GRIDS, NUMBERS, SITES, TARGET_POINTS, Joint, Mixture, assimilated
from support import seeds

import fem_oed as oed
from fem_oed.linalg.matrices import dense
from fem_oed.operators.formulations import FORMULATIONS, formulate
from fem_oed.operators.system import System
from fem_oed.selection import branch_and_bound
from fem_oed.sweeps import rounding, route

DESIGN, TRIPLES = [4, 1, 2], list(combinations(range(len(SITES)), 3))
close = partial(pytest.approx, rel=1e-7, abs=1e-12)


def mixture(seed, monkeypatch):
    """Every third is held by columns, and every third as a factor."""
    if seed % 3 == 1:
        monkeypatch.setattr(route, "DENSE_ROWS", 0)
        monkeypatch.setattr(route, "GROUP_ROWS", 12)
    if seed % 3 == 2:
        monkeypatch.setattr(rounding, "_SQUARING", 0)
    mix = Mixture(seed)
    return mix, Joint(mix)


def values_of(joint, rows, criterion):
    if criterion == "variance":
        return cache(lambda sites: np.subtract(*joint.variance(rows, sites)))
    return cache(joint.phi if rows is None else partial(joint.information, rows))


def objectives(joint):
    """Each criterion with each target that it takes, and the dense value of a design."""
    yield "eig", None, values_of(joint, None, "eig")
    for name, (target, rows) in joint.targets().items():
        yield "variance", target, values_of(joint, rows, "variance")
        if name not in ("region", "sites"):
            yield "eig", target, values_of(joint, rows, "eig")


def test_the_seeds_mix_every_feature():
    mixes = [Mixture(seed) for seed in range(12)]
    for key, count in {"background": 3, "error": 3, "noise": 3, "bias": 2, "pinned": 2}.items():
        assert len({getattr(mix, key) for mix in mixes}) == count
    kinds = {item for mix in mixes for item in mix.unknowns.items()}
    assert len(kinds) == 2 * (len(NUMBERS) + len(FIELDS))
    assert all(any(mix.grid is grid for mix in mixes) for grid in GRIDS)
    assert any(mix.error and mix.error_time for mix in mixes) and any(m.pulsing for m in mixes)


@pytest.mark.parametrize("seed", seeds(12, on_ranks=(3, 5)))
def test_scores(seed, monkeypatch):
    mix, joint = mixture(seed, monkeypatch)
    result = oed.evaluate(mix.problem, DESIGN)
    assert result.route.endswith("QR") == (seed % 3 == 2)
    assert (result.phi, result.value) == close([joint.phi(DESIGN)] * 2)
    assert result.phi_strong == close(Joint(mix, strong=True).phi(DESIGN))
    assert result.linearised == bool({"decay", "mixing"} & set(mix.unknowns))
    for name in mix.unknowns:
        stds = np.sqrt(joint.variance(joint.unknown_rows(name), DESIGN))
        assert list(result.unknowns[name].values()) == close(stds)
    for target, rows in joint.targets().values():
        found = oed.evaluate(mix.problem, DESIGN, criterion="variance", target=target)
        prior, left = joint.variance(rows, DESIGN)
        assert (found.value, found.phi) == close([prior - left, result.phi])
        assert (found.target_std_prior, found.target_std_posterior) == close(
            [prior**0.5, left**0.5]
        )


@pytest.mark.parametrize("seed", seeds(9, on_ranks=(0,)))
def test_proofs_and_bounds_against_brute_force(seed, monkeypatch):
    mix, joint = mixture(seed, monkeypatch)
    monkeypatch.setattr(branch_and_bound, "MANY_DESIGNS", 2)  # so that relaxations bound these few
    for criterion, target, value in objectives(joint):
        best = max(map(value, TRIPLES))
        request = {"criterion": criterion, "target": target, "draws": 0}
        for time_limit in (60, 0) if seed % 3 != 1 else (60,):
            design = oed.place(mix.problem, 3, time_limit=time_limit, **request)
            assert design.value == close(value(tuple(design.indices)))
            if design.upper_bound is not None:
                assert design.upper_bound >= best * (1 - 1e-7)
            if design.proved_optimal:
                assert design.value == close(best)
            assert design.proved_optimal or not time_limit or seed % 3 == 2
        for entry in design.failure_loss:
            rest = tuple(index for index in design.indices if index != entry["index"])
            assert design.value - entry["loss"] == close(value(rest))


@pytest.mark.parametrize("seed", seeds(12, on_ranks=(1, 2, 6)))
def test_posteriors(seed, monkeypatch):
    mix, joint = mixture(seed, monkeypatch)
    problem, square = mix.problem, mix.square
    readings, log_likelihood, moments = assimilated(mix, joint, seed)

    def agree(found, expected):
        return np.allclose(found, expected, rtol=1e-6, atol=1e-7)

    target = oed.Target(points=TARGET_POINTS, mean=True)
    estimate = oed.assimilate(problem, readings, target=target)
    assert estimate.log_likelihood == close(log_likelihood)
    change, std = moments(joint.states)
    assert agree(square.whole(estimate.states).T, joint.forecast + change)
    assert agree(square.whole(estimate.state_std()[0]).T, std)
    at_points = square.reading(TARGET_POINTS)
    for found, read in ((vars(estimate), joint.read), (estimate.target, at_points)):
        change, std = moments(read @ joint.states)
        assert agree([found["mean"], found["std"]], [joint.forecast @ read.T + change, std])
    change, std = moments((at_points @ joint.states).mean(axis=(0, 1)))
    assert agree(
        [*estimate.target_mean.values()], [(joint.forecast @ at_points.T).mean() + change, std]
    )

    for name, duration in mix.unknowns.items():
        change, std = moments(joint.values[name])
        if name in NUMBERS:
            kept = np.s_[:, 0] if duration else np.s_[0, 0]
            expected = NUMBERS[name] + change[kept], std[kept]
            assert np.shape(estimate.unknowns[name]["mean"]) == np.shape(expected[0])
            assert agree([*estimate.unknowns[name].values()], expected)
        else:
            time, size = mix.time.times[2], problem.layout.local
            fields = estimate.field(name, time), estimate.field_std(name, time)[0]
            found = [square.whole(field.x.array[:size]) for field in fields]
            assert agree(found, [0.2 * (name == "road") + change[1], std[1]])

    target, row = joint.targets()["mean of unknowns"]
    paper = oed.assimilate(problem, readings, preconditioner="prior", target=target)
    assert agree(paper.mean, estimate.mean) and paper.cost == close(estimate.cost)
    means = [NUMBERS.get(name, 0.2 * (name == "road")) for name in target.unknowns]
    assert agree([*paper.target_mean.values()], np.add(moments(row[0]), [np.mean(means), 0]))


@pytest.mark.parametrize("seed", seeds(3, on_ranks=(0,)))
def test_with_no_readings_the_estimate_is_the_prior(seed, monkeypatch):
    mix, joint = mixture(seed, monkeypatch)
    estimate = oed.assimilate(mix.problem)
    std = np.sqrt(np.sum(joint.states @ joint.covariance * joint.states, axis=-1).clip(0))
    assert (estimate.log_likelihood, estimate.cost, estimate.record()["readings"]) == (0, 0, 0)
    assert np.allclose(estimate.mean, joint.forecast @ joint.read.T)
    assert np.allclose(estimate.std, estimate.prior_std, 1e-12)
    assert np.allclose(mix.square.whole(estimate.state_std()[0]).T, std, atol=1e-7)
    samples = mix.square.whole(estimate.samples(2000))
    assert np.allclose(samples.std(axis=2).T, std, rtol=4.5 / np.sqrt(4000), atol=1e-7)


@pytest.mark.parametrize("seed", seeds(6))
def test_every_formulation_has_the_same_determinant_or_says_why_not(seed):
    mix = Mixture(seed, cells=2, **{"error": "smooth"} if seed % 2 else {})
    system, phi = System(mix.problem, DESIGN), Joint(mix).phi(DESIGN)
    singular = mix.error != "smooth" or (mix.pinned and "edge" in mix.unknowns)
    for name in FORMULATIONS:
        if name == "unpreconditioned" and singular:
            with pytest.raises(oed.CapabilityError, match="singular"):
                formulate(system, name)
            continue
        found = formulate(system, name)
        assert np.linalg.slogdet(dense(found.matrix))[1] + found.constant == close(phi)
    estimated = oed.evaluate(mix.problem, DESIGN, estimator="xnystrace", samples=30)
    assert estimated.phi == pytest.approx(phi, rel=1e-6)


def test_subset_selection_takes_a_bias_and_refuses_what_is_no_determinant():
    mix = Mixture(0, bias=True, noise="by time")
    for method, options in (("gks", {}), ("gks", {"matrix_free": True}), ("raf", {})):
        design = oed.place(mix.problem, 3, method=method, draws=0, **options)
        assert design.value == close(Joint(mix).phi(design.indices))
    shared, target = Mixture(0, noise="shared").problem, oed.Target(unknowns=list(mix.unknowns))
    for problem, options in ((shared, {}), (mix.problem, {"target": target})):
        with pytest.raises(oed.InputError, match="no target and no noise that sites share"):
            oed.place(problem, 3, method="gks", **options)
    with pytest.raises(oed.CapabilityError, match="no one G"):
        oed.gram(shared)


def test_a_flat_prior_keeps_its_digits():
    wide = Mixture(3, unknowns={"leak": None}, leak_std=1e7, background="plain")
    joint = Joint(Mixture(3, unknowns={"leak": None}, leak_std=1e-30, background="plain"))
    rows = joint.rows(DESIGN)
    response = joint.readings[rows][:, -joint.mix.time.windows :].sum(axis=1)
    least_squares = (response @ np.linalg.solve(joint.innovation(rows), response)) ** -0.5
    result = oed.evaluate(wide.problem, DESIGN, target=oed.Target(unknowns=["leak"]))
    assert result.unknowns["leak"]["std_posterior"] == close(least_squares)
    assert result.exact and result.value == close(2 * np.log(1e7 / least_squares))


@pytest.mark.slow
def test_twin_experiments_cover_the_true_rates():
    mix = Mixture(0, grid=GRIDS[0], unknowns={"leak": None, "flux": 0.4}, bias=True, error="smooth")
    joint, rng, inside = Joint(mix), np.random.default_rng(1), []
    values, vectors = np.linalg.eigh(joint.covariance)
    forecast = (joint.forecast @ joint.read.T)[mix.observed]
    for _ in range(250):
        z = vectors @ (np.sqrt(values.clip(0)) * rng.standard_normal(len(values)))
        noise = np.linalg.cholesky(joint.R) @ rng.standard_normal(len(joint.R))
        readings = forecast + (joint.readings @ z + noise).reshape(forecast.shape)
        found = oed.assimilate(mix.problem, readings[:, DESIGN], sensors=DESIGN).unknowns
        for name, estimate in found.items():
            truth = NUMBERS[name] + (joint.values[name] @ z)[: np.size(estimate["mean"]), 0]
            inside += list(np.abs(estimate["mean"] - truth) < 2 * np.array(estimate["std"]))
    assert np.mean(inside) == pytest.approx(0.9545, abs=0.02)


def test_synthetic_readings_have_the_errors_covariance():
    mix = Mixture(0, cells=2, grid=GRIDS[0], bias=True, noise="shared")
    rng, joint = np.random.default_rng(0), Joint(mix)
    draws = [mix.problem.noise.draw(lambda _: rng.normal(size=(4, 6))).ravel() for _ in range(4000)]
    white = np.linalg.solve(np.linalg.cholesky(joint.R), np.transpose(draws))
    assert np.abs(np.cov(white) - np.eye(24)).max() < 6 / np.sqrt(4000)
