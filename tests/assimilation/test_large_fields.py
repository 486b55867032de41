"""Standard deviations on the routes for large meshes, against a dense joint Gaussian."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from joint import Joint, Mixture
from mpi4py import MPI
from problems import Dense, square

import fem_oed as oed
from fem_oed.api.pictures.std_fields import std_note
from fem_oed.assimilation import mean_prior_variance, prior_covariances, variances
from fem_oed.fem.component_covariance import Components
from fem_oed.linalg.matrices import dense
from fem_oed.operators.covariances import covariance as covariances

DESIGN = [4, 1, 2]
EQUAL = {"end": 1, "steps": 8, "windows": 4, "read_until": 0.75}
UNEQUAL = {"end": 1, "steps": 8, "times": [0.125, 0.5, 0.75, 1], "observe_initial": False}
PLAIN = {"grid": EQUAL, "background": "plain", "error": "smooth", "error_time": None}
PLAIN |= {"pulsing": False, "noise_size": 1e-3, "unknowns": {"leak": None}}
MIXTURES = {
    "correlated": {"error_time": 0.7, "bias": True, "unknowns": {"edge": None, "road": 0.4}},
    "white": {"grid": UNEQUAL, "error": "white", "background": "varying", "pinned": True},
    "coefficient": {"background": None, "pulsing": True, "unknowns": {"mixing": None, "flux": 0.4}},
    "numbers alone": {"grid": EQUAL | {"steps": 280}, "background": None, "error": None},
}


@pytest.fixture
def large(monkeypatch):
    """Treat as large a state so small that dense algebra can check it."""
    for module in (prior_covariances, mean_prior_variance):
        monkeypatch.setattr(module, "DENSE_LIMIT", 0)


def worst(found, variance):
    """The largest relative error of a standard deviation, where that is not next to nothing."""
    uncertain = variance > 1e-8 * variance.max()
    return np.abs(found[uncertain] / np.sqrt(variance[uncertain]) - 1).max()


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "reduce"), [*((name, True) for name in MIXTURES), ("white", False)]
)
def test_every_node_is_within_the_stated_error(large, name, reduce):
    mix = Mixture(0, cells=12, **PLAIN | MIXTURES[name])
    joint, readings = Joint(mix), np.ones((len(mix.observed), len(DESIGN)))
    estimate = oed.assimilate(mix.problem, readings, sensors=DESIGN, reduce=reduce)
    system, left = estimate._solution.sampler.system, joint.posterior(joint.rows(DESIGN))[1]
    maps = dict(enumerate(joint.states))
    for field in {"road", "mixing"} & set(mix.unknowns):
        maps[system.window_slots(mix.problem.prior.unknowns[field])[1]] = joint.values[field][1]
    found = variances.field_variances(estimate._solution.sampler, list(maps))
    assert 0 < found.error <= 0.01 and "at every node" in std_note(found)
    for std, covariance in zip(found.deviations(list(maps)), (joint.covariance, left), strict=True):
        exact = np.column_stack(
            [np.sum(rows @ covariance * rows, axis=1) for rows in maps.values()]
        )
        assert worst(mix.problem.layout.gather(std), exact) < max(found.error, 1e-6)


@pytest.mark.ranks
def test_a_region_and_a_field_are_within_their_stated_errors(large):
    mix = Mixture(0, cells=12, **PLAIN | MIXTURES["correlated"] | {"noise_size": 0.03})
    joint = Joint(mix)
    target, rows = joint.targets()["region"]
    found = oed.evaluate(mix.problem, DESIGN, criterion="variance", target=target)
    prior, left = joint.variance(rows, DESIGN)
    assert found.variance_removed == pytest.approx(prior - left, rel=1e-7)
    assert abs(found.target_std_posterior - left**0.5) < 3.5 * found.target_std_error
    assert found.target_std_error < 0.005 * found.target_std_posterior
    road, expected = found.unknowns["road"], joint.variance(joint.unknown_rows("road"), DESIGN)
    assert 0 < road["std_error"] < 0.01 * road["std_posterior"]
    assert abs(road["std_posterior"] - expected[1] ** 0.5) < 4 * road["std_error"]


@pytest.mark.parametrize("read", [True, False])
def test_a_black_box_that_changes_in_time(large, read):
    size = 400
    gaps = np.linspace(0, 1, size) - np.linspace(0, 1, size)[:, None]
    M = [np.exp(-(((gaps - shift) / 0.02) ** 2)) / 14 for shift in (0.1, -0.05, 0.02)]
    start, O = np.exp(-np.abs(gaps) / 0.3), np.eye(size)[50::100]
    model = oed.BlackBox(
        lambda u, i: M[i] @ u, size, oed.TimeGrid(3, windows=3), adjoint=lambda u, i: M[i].T @ u
    )
    sensors = oed.Sensors(O, 1e-4)
    problem = oed.Problem(model, background=start, model_error=oed.White(0.01), sensors=sensors)
    estimate = oed.assimilate(problem, np.full((4, 4), 0.0 if read else np.nan))
    factors = [np.pad(np.linalg.cholesky(start), ((0, 0), (0, 3 * size)))]
    for i, window in enumerate(M, 1):
        factors.append(window @ factors[-1] + 0.01 * np.eye(size, 4 * size, i * size))
    F, H = np.array(factors), read * np.concatenate(O @ np.array(factors)) / 1e-4
    explained = F @ H.T @ np.linalg.inv(np.linalg.cholesky(np.eye(16) + H @ H.T)).T
    field, error = estimate.state_std()
    assert 0 < error <= 0.01
    assert worst(field.T, np.sum(F**2, axis=2) - np.sum(explained**2, axis=2)) < max(error, 1e-6)


def test_a_basis_that_is_too_small_says_so(large):
    problem = square(14, diffusivity=0.01)
    estimate = oed.assimilate(problem, np.ones((4, 5)))
    exact = Dense(problem, 0.01).gain(np.arange(20))[1].diagonal().reshape(4, -1).T
    found = variances.field_variances(estimate._solution.sampler, range(4), samples=6)
    assert not found.samples and "miss the aim of 1%" in std_note(found)
    assert worst(found.deviations(range(4))[1], exact) < found.error


def test_roughness_that_no_window_damps_is_not_overlooked(large, monkeypatch):
    smooth = square(24, oed.TimeGrid(1e-3, 2, 2))
    given = {"background": oed.White(0.1), "sensors": smooth.sensors}
    problem = oed.Problem(smooth.model, model_error=oed.White(1.0), **given)
    posterior = oed.assimilate(problem, np.ones((3, 5)))._solution.sampler
    monkeypatch.setattr(variances, "VECTORS", 2)
    found = variances.field_variances(posterior, [2])
    exact = variances._exact(posterior, [2], None)
    assert found.samples == 64 and "64 samples" in std_note(found)
    assert worst(found.deviations([2])[1][:, 0], exact.posterior[2]) < found.error
    weight = problem.model.domain.average()
    left, error = variances.region_variance(posterior, [2], weight, 0)
    assert abs(left - variances._exact(posterior, [2], weight).posterior[2].sum()) < 3.5 * error


def _covariance(kind):
    comm = MPI.COMM_WORLD
    if kind == "1D":
        domain = mesh.create_unit_interval(comm, 300, ghost_mode=mesh.GhostMode.shared_facet)
        return oed.BiLaplacian.matern(fem.functionspace(domain, ("P", 1)), 2.0, 0.1)
    if kind == "3D":
        V = fem.functionspace(mesh.create_unit_cube(comm, 3, 4, 3), ("P", 2))
        return oed.BiLaplacian.matern(V, lambda x: 1e-6 * x[0], [0.9, 0.7, 1.5])
    V = fem.functionspace(mesh.create_unit_square(comm, 13, 11), ("P", 1, (3,)))
    if kind == "vector":
        return oed.BiLaplacian(V, 0.1, 3.0)
    return Components(V, [oed.BiLaplacian(V.sub(0).collapse()[0], 0.1, 3.0), None, oed.White(2.0)])


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["1D", "3D", "vector", "components"])
def test_a_covariance_knows_its_diagonal(monkeypatch, kind):
    monkeypatch.setattr(covariances, "_MOST_PRODUCTS", 0)
    whole = _covariance(kind)
    for covariance in (whole, whole.pinned(whole.layout.ids % 7 > 0)):
        expected = dense(covariance.operator).diagonal()[whole.layout.owned]
        assert np.allclose(covariance.diagonal(), expected, 1e-9, 0)


@pytest.mark.ranks
def test_the_diagonal_of_a_given_covariance(monkeypatch):
    smooth, rng = square(5), np.random.default_rng(0)
    F = rng.normal(size=(36, 4))
    monkeypatch.setattr(covariances, "_MOST_PRODUCTS", 36)

    def diagonal(given):
        problem = oed.Problem(smooth.model, background=given, sensors=smooth.sensors)
        return problem.layout.gather(problem.prior.uncertainties[0].covariance.diagonal())

    assert np.allclose(diagonal(F @ F.T), np.sum(F**2, axis=1))
    assert np.allclose(diagonal(oed.Ensemble(F, 0.5)), F.var(axis=1, ddof=1) + 0.5)
    monkeypatch.setattr(covariances, "_MOST_PRODUCTS", 4)
    assert np.allclose(diagonal(oed.Factored(F)), np.sum(F**2, axis=1))
    monkeypatch.setattr(covariances, "_MOST_PRODUCTS", 3)
    with pytest.raises(oed.CapabilityError, match="too costly"):
        diagonal(oed.Factored(F))


@pytest.mark.ranks
def test_a_small_region_is_exact_though_its_factors_narrow():
    problem = square(12, oed.TimeGrid(1, 30, 3), dirichlet=True)
    exact = Dense(problem)
    found = oed.evaluate(problem, [0, 2], criterion="variance")
    left = np.sum(np.kron(np.eye(4) / 4, exact.N) * exact.gain(exact.rows([0, 2]))[1])
    assert found.target_std_error == 0
    assert found.target_std_posterior == pytest.approx(left**0.5, rel=1e-9)
