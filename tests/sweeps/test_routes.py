"""Every route to G against plain stepping or dense algebra."""

import numpy as np
import pytest
from problems import NOISE, Dense, square

import fem_oed as oed
from fem_oed.api.workspace import Workspace
from fem_oed.criteria.information import Information
from fem_oed.criteria.matrices.blocks import DenseBlocks
from fem_oed.operators.models.reduced import Shift
from fem_oed.sweeps import effort, route
from fem_oed.sweeps.gram import Gram
from fem_oed.sweeps.parts import HeldCovariance
from fem_oed.sweeps.reduced_sweep import reduced_sweep

POINTS = np.random.default_rng(1).uniform(0.02, 0.98, (12, 2))
EQUAL = oed.TimeGrid(1, 400, 5)
VARIANTS = {
    "diffusion": {},
    "isolated slow mode": {"diffusivity": 1, "time": oed.TimeGrid(2.6, 700, 7), "reaction": 1e-3},
    "Dirichlet": {"dirichlet": True},
    "pinned": {"dirichlet": True, "pin_dirichlet": True, "weak": False},
    "advection": {"diffusivity": 1e-3, "time": oed.TimeGrid(2, 1500, 5)},
    "mild SUPG": {"diffusivity": 0.02, "stabilization": "supg"},
    "SUPG": {
        "diffusivity": 1e-3,
        "stabilization": "supg",
        "dirichlet": True,
        "time": oed.TimeGrid(2, 1500, 5),
    },
    "irregular advection": {
        "diffusivity": 1e-3,
        "time": oed.TimeGrid(2, 1500, times=[0.2, 0.8, 1.2, 2]),
    },
    "irregular": {"time": oed.TimeGrid(1, 400, times=[0.01, 0.1, 0.35, 1], observe_initial=False)},
}


def large(**changes):
    """Just too large for dense windows."""
    return square(46, **{"time": EQUAL, "points": POINTS, "noise": 0.005} | changes)


def gram_of(problem, reduce=True):
    return Workspace(problem, reduce=reduce).gram()


def by_blocks(problem, windows, expected):
    """G from the block Krylov form alone, and that form's space."""
    prior, readout = problem.prior, problem.readout
    swept = reduced_sweep(prior, readout, Shift(problem.model, windows), expected, np.inf)
    return Gram(HeldCovariance(prior, readout, "", None, swept.parts), problem.noise), swept.space


def assert_same_scores(found, expected):
    rng = np.random.default_rng(2)
    designs = [range(12), *([i] for i in range(12))]
    designs += [rng.choice(12, size, replace=False) for size in (2, 3, 5, 8)]
    for kind in ("weak", "strong"):
        first, second = Information(getattr(found, kind)), Information(getattr(expected, kind))
        for design in designs:
            assert first.score(design) == pytest.approx(second.score(design), rel=1e-8)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.ranks] * (n == "Dirichlet")) for n in VARIANTS]
)
def test_reduced_sweep_agrees_with_plain_stepping(name):
    problem = large(**VARIANTS[name])
    plain, chosen = gram_of(problem, reduce=False), gram_of(problem)
    assert (chosen.covariance.route, plain.covariance.route) == ("reduced sweep", "adjoint sweep")
    assert_same_scores(chosen, plain)
    if VARIANTS[name].get("diffusivity", 1) > 1e-3:  # else a basis would fill half this small space
        assert_same_scores(by_blocks(problem, 0.5, 12)[0], plain)


@pytest.mark.parametrize(
    "changes",
    [{"time": oed.TimeGrid(1, 5, 5)}, {"time": oed.TimeGrid(20, 100, 5), "diffusivity": 1e-6}],
    ids=["few steps", "slow convergence"],
)
def test_falls_back_where_reducing_does_not_pay(changes):
    problem = large(**changes)
    found = gram_of(problem)
    assert found.covariance.route == "adjoint sweep"
    assert_same_scores(found, gram_of(problem, reduce=False))


def test_a_basis_that_fills_the_space_stays_right(monkeypatch):
    monkeypatch.setattr(effort.Effort, "capacity", lambda self, share: 200)
    problem = square(4, oed.TimeGrid(1, 30, 3), points=POINTS, noise=0.01, dirichlet=True)
    found, space = by_blocks(problem, 1, 99)
    assert space.size == 20
    assert np.allclose(found.weak.time_major(), Dense(problem).G, 1e-9, 1e-8)


@pytest.mark.parametrize(
    ("name", "where"),
    [
        ("Dirichlet", "region"),
        pytest.param("irregular", "region", marks=pytest.mark.slow),
        ("Dirichlet", "points"),
    ],
)
def test_reduced_variance_criterion(monkeypatch, name, where):
    problem = large(**VARIANTS[name])
    monkeypatch.setattr(effort.Effort, "plain_sweep", lambda self, sites: np.inf)
    target = oed.Target(points=[[0.6, 0.4], [0.3, 0.3]], times=[1])
    if where == "region":
        target = oed.Target(region=lambda x: x[0] > 0.5, times=[1])
    slow = oed.evaluate(problem, [1, 4, 7], criterion="variance", target=target, reduce=False)
    monkeypatch.setattr("fem_oed.sweeps.targets.fields.applied", None)
    fast = oed.evaluate(problem, [1, 4, 7], criterion="variance", target=target)
    assert fast.route == "reduced sweep"
    assert fast.variance_removed == pytest.approx(slow.variance_removed, rel=1e-8)
    if where == "points":  # a region's is estimated
        assert fast.target_std_prior == pytest.approx(slow.target_std_prior, rel=1e-8)


@pytest.mark.parametrize(
    "time",
    [
        pytest.param(oed.TimeGrid(1, 6, 3, observe_initial=False), marks=pytest.mark.ranks),
        oed.TimeGrid(1, 8, times=[0.125, 0.5, 1], read_until=0.5),
    ],
    ids=["stored", "shell"],
)
def test_columns_give_the_dense_blocks(monkeypatch, time):
    monkeypatch.setattr(route, "DENSE_ROWS", 0)
    monkeypatch.setattr(route, "GROUP_ROWS", 12)
    problem = square(time=time)
    found = gram_of(problem)
    assert found.covariance.route == "adjoint sweep, by columns"
    for blocks, twin in ((found.weak, problem), (found.strong, problem.strong())):
        dense = DenseBlocks.from_time_major(Dense(twin).G, 5)
        assert np.allclose(blocks.diagonal(), dense.diagonal())
        assert np.allclose(blocks.column(3), dense.column(3))
        assert np.allclose(blocks.submatrix([4, 1]), dense.submatrix([4, 1]))


@pytest.mark.parametrize(
    "request_",
    [{"method": m} for m in ("greedy", "auto", "gks", "raf")] + [{"criterion": "variance"}],
    ids=str,
)
def test_designs_by_columns_are_those_from_the_whole(monkeypatch, request_):
    whole = oed.place(square(points=POINTS, noise=0.01), 3, **request_)
    monkeypatch.setattr(route, "DENSE_ROWS", 0)
    lazy = oed.place(square(points=POINTS, noise=0.01), 3, **request_)
    assert lazy.indices == whole.indices
    assert (lazy.value, lazy.phi_strong) == pytest.approx((whole.value, whole.phi_strong), 1e-9)
    assert lazy.random_designs is None


def test_memory_decides_the_route(monkeypatch):
    problem = square(points=np.random.default_rng(0).random((100, 2)), noise=0.01)
    monkeypatch.setenv("FEM_OED_MEMORY_GB", "0.005")
    assert oed.place(problem, 2, method="greedy").route.endswith("by columns")
    with pytest.raises(oed.InputError, match=r"needs about 0\.01.* GB"):
        oed.evaluate(problem, "all")


def singular_values(dense, sites):
    """Those of A, which keep their digits where the eigenvalues of G do not."""
    values, vectors = np.linalg.eigh(dense.covariance[: dense.n, : dense.n])
    A = (dense.Z @ dense.L_inverse)[dense.rows(sites), : dense.n] @ (vectors * np.sqrt(values))
    return np.linalg.svd(A, compute_uv=False)


@pytest.mark.ranks
@pytest.mark.parametrize("time", [oed.TimeGrid(2, 8, 8), oed.TimeGrid(2, 8, times=[0.25, 1, 2])])
def test_tiny_noise_gives_the_right_answer(time):
    problem = square(time=time, points=POINTS, noise=1e-8 * 0.3, weak=False)
    dense = Dense(problem)
    design = oed.place(problem, 4, method="exhaustive", time_limit=60)
    everything = oed.evaluate(problem)
    assert design.route == "adjoint sweep, QR" and design.exact
    for result in (design, everything):
        expected = np.log1p(singular_values(dense, result.indices) ** 2).sum()
        assert result.phi == pytest.approx(expected, rel=1e-8)


def test_lost_precision_is_said_and_proves_nothing():
    design = oed.place(square(time=oed.TimeGrid(2, 8, 8), noise=1e-14 * NOISE, weak=False), 3)
    assert np.isfinite(design.phi)
    assert not design.exact and not design.proved_optimal
    assert any("Precision is lost" in warning for warning in design.warnings)
