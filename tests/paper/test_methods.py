"""The paper's matrix-free methods against dense algebra, on a short rod."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from problems import errors_by_time
from support import DATA

import fem_oed as oed
from fem_oed.linalg.draws import normal, signs
from fem_oed.operators.formulations import FORMULATIONS, formulate
from fem_oed.operators.prior import background_of
from fem_oed.operators.system import System
from fem_oed.selection.gks import gks
from fem_oed.selection.pivoting import strong_pivots
from fem_oed.selection.singular_vectors import reshaped, sketch_vectors, svd_vectors
from fem_oed.sweeps.sketch import sketch

SITES = np.array([[0.07], [0.2], [0.38], [0.55], [0.61], [0.8], [0.94]])
NOISE = np.array([0.01, 0.03, 0.02, 0.05, 0.01, 0.04, 0.02])


def rods(comm=MPI.COMM_SELF, pinned=False, windows=3):
    """A true model, an approximate one and a background."""
    V = fem.functionspace(mesh.create_unit_interval(comm, 16), ("Lagrange", 1))
    time, x = oed.TimeGrid(0.06, 6, windows), ufl.SpatialCoordinate(V.mesh)[0]
    options = {"velocity": [2.0], "boundary": [oed.Dirichlet("all")], "pin_dirichlet": pinned}
    truth, model = (oed.AdvectionDiffusion(V, time, diffusivity=k, **options) for k in (1 + x, 1.0))
    return truth, model, oed.BiLaplacian(V, gamma=0.1, delta=1)


def rod(error, **options):
    truth, model, background = rods(**options)
    errors = {
        "none": lambda: None,
        "white": lambda: oed.White([0.05, 0.03, 0.02]),
        "bilaplacian": lambda: oed.BiLaplacian(model.V, gamma=0.5, delta=10),
        "sampled": lambda: oed.sampled_error(truth, model, background, samples=30, seed=2),
    }
    sensors = oed.PointSensors(model.V, SITES, NOISE)
    return oed.Problem(model, background=background, sensors=sensors, model_error=errors[error]())


def dense(operator):
    return operator @ operator.cols.identity()


def phi_by_recursion(problem, sites):
    """Φ from the covariance of the whole trajectory, with no shell for L or Γ_mod."""
    M, size = dense(problem.model.windows[0]), problem.layout.size
    times = problem.time.windows + 1
    read = (problem.readout.block() / problem.sensors.noise_std)[:, list(sites)].T
    matrix = np.eye(times * len(read))
    for time, scale, covariance in errors_by_time(problem):
        powers = [np.linalg.matrix_power(M, t) for t in range(times - time)]
        seen = np.vstack([np.zeros((time * len(read), size)), *(read @ P for P in powers)])
        matrix += scale * seen @ dense(covariance) @ seen.T
    return np.linalg.slogdet(matrix)[1]


@pytest.mark.parametrize("pinned", [False, True])
@pytest.mark.parametrize("error", ["none", "white", "bilaplacian", "sampled"])
def test_each_formulation_has_the_same_determinant(error, pinned):
    problem = rod(error, pinned=pinned)
    for sites in (list(range(7)), [0, 3, 5]):
        phi = phi_by_recursion(problem, sites)
        assert oed.evaluate(problem, sites).phi == pytest.approx(phi, rel=1e-8)
        for name in FORMULATIONS:
            if (error, name) == ("none", "unpreconditioned"):
                with pytest.raises(oed.CapabilityError, match="does not exist"):
                    formulate(System(problem, sites), name)
                continue
            formulation = formulate(System(problem, sites), name)
            matrix = dense(formulation.matrix)
            assert abs(matrix - matrix.T).max() < 1e-9 * abs(matrix).max()
            found = np.linalg.slogdet(matrix)[1] + formulation.constant
            assert found == pytest.approx(phi, rel=1e-8), name


@pytest.mark.parametrize("name", FORMULATIONS)
def test_evaluate_is_the_quadratic_form_of_each_formulation(name):
    problem = rod("white")
    formulation = formulate(System(problem, [1, 4]), name)
    values, vectors = np.linalg.eigh(dense(formulation.matrix))
    weights = (vectors.T @ signs(formulation.matrix.rows, 2, 6, "slq")) ** 2
    found = oed.evaluate(problem, [1, 4], estimator="slq", formulation=name, samples=2, seed=6)
    assert found.converged
    assert not found.exact
    expected = np.mean(np.log(abs(values)) @ weights) + formulation.constant
    assert found.phi == pytest.approx(expected, abs=1e-5)


def test_xnystrace_finds_phi_ten_samples_past_the_rank():
    problem = rod("bilaplacian")
    found = oed.evaluate(problem, [0, 3, 5], estimator="xnystrace", samples=3 * 4 + 10)
    assert found.phi == pytest.approx(phi_by_recursion(problem, [0, 3, 5]), rel=1e-6)


def test_evaluate_warns_if_lanczos_has_not_converged():
    found = oed.evaluate(rod("white"), estimator="slq", formulation="saddle2", max_iterations=5)
    assert found.record()["converged"] is False
    assert any("has not converged" in warning for warning in found.warnings)


@pytest.mark.parametrize("k", [1, 4, 12])
def test_matrix_free_gks_is_that_of_a_dense_svd(k):
    problem = oed.load_case(DATA / "small2d.toml")
    system = System(problem)
    tall = np.vstack(np.hsplit(dense(system.A), 5))
    np.testing.assert_allclose(dense(reshaped(system)), tall, atol=1e-12)
    expected, found = np.linalg.svd(tall, full_matrices=False)[2][:k], svd_vectors(system, k)
    np.testing.assert_allclose(found @ found.T, expected.T @ expected, atol=1e-8)
    pivots = {
        "column": scipy.linalg.qr(expected, pivoting=True)[2][:k],
        "strong": strong_pivots(expected),
    }
    for pivoting, sites in pivots.items():
        design = oed.place(problem, k, method="gks", matrix_free=True, pivoting=pivoting)
        assert design.indices == sorted(sites)


def test_the_svd_finds_both_of_two_equal_singular_values():
    square = mesh.create_unit_square(MPI.COMM_SELF, 8, 8, mesh.CellType.quadrilateral)
    V, ticks = fem.functionspace(square, ("Lagrange", 1)), np.linspace(0.1, 0.9, 7)
    problem = oed.Problem(
        oed.AdvectionDiffusion(V, oed.TimeGrid(0.1, 2, 2), diffusivity=0.1),
        background=oed.BiLaplacian(V, gamma=0.01, delta=1),
        sensors=oed.PointSensors(V, [(x, y) for x in ticks for y in ticks], 0.1),
    )
    tall = dense(reshaped(System(problem)))
    values = np.linalg.svd(tall, compute_uv=False)
    assert values[1] == pytest.approx(values[2], rel=1e-10)
    for k in (3, 6, 10):
        found = np.linalg.norm(tall @ svd_vectors(System(problem), k), axis=0)
        np.testing.assert_allclose(found, values[:k], rtol=1e-9)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_raf_needs_no_adjoint(matrix_free):
    rng = np.random.default_rng(0)
    M, read = rng.normal(size=(12, 12)) / 4, rng.normal(size=(8, 12)) * rng.uniform(size=(8, 1))

    transposes = [M.T]

    def problem(**adjoint):
        model = oed.BlackBox(lambda u, window: M @ u, 12, oed.TimeGrid(1, 2, 2), **adjoint)
        sensors = oed.Sensors(read, 0.1)
        return oed.Problem(
            model, background=oed.White(1), model_error=oed.White(0.1), sensors=sensors
        )

    blind, able = problem(), problem(adjoint=lambda u, window: M.T @ u)
    with pytest.raises(oed.CapabilityError):
        blind.model.windows[0].T @ np.ones(12)
    design = oed.place(blind, 3, method="raf", matrix_free=matrix_free)
    assert design.indices == oed.place(able, 3, method="raf").indices
    assert design.phi == pytest.approx(phi_by_recursion(able, design.indices), rel=1e-8)

    # A small model with no transpose may be given one from forward runs; here nothing can be.
    raising = System(problem(adjoint=lambda u, window: transposes[0] @ u))
    transposes.clear()
    with pytest.raises(oed.ComputationError):
        raising.A @ np.ones(raising.A.cols.local)
    assert sorted(gks(sketch_vectors(raising, 3, seed=0))) == design.indices


@pytest.mark.parametrize("accumulate", [False, True])
def test_sampled_error_is_the_sample_covariance(accumulate):
    truth, model, background = rods()
    found = oed.sampled_error(truth, model, background, 1, samples=9, seed=4, accumulate=accumulate)
    factor = background_of(background, model).covariance.factor
    starts = 1 + factor @ normal(factor.cols, 9, 4, "model error")
    T, M, power = dense(truth.windows[0]), dense(model.windows[0]), np.linalg.matrix_power
    assert len(found) == 3
    for i, covariance in enumerate(found):
        gap = power(T, i + 1) - (power(M, i + 1) if accumulate else M @ power(T, i))
        sample = np.cov(gap @ starts)
        expected = sample + (1e-12 + 1e-6 * np.linalg.norm(sample, 2)) * np.eye(17)
        np.testing.assert_allclose(dense(covariance.operator), expected, atol=1e-12 * sample.max())


@pytest.mark.ranks
def test_a_seed_gives_the_same_draws_on_any_number_of_ranks():
    def draws(comm):
        problem = rod("sampled", comm=comm, windows=2)
        system, read = System(problem), problem.readout.block()
        error = problem.layout.inner(
            read, problem.prior.uncertainties[-1].covariance.operator @ read
        )
        probes = signs(system.states, 2, 1, "slq"), normal(system.states, 2, 1, "xnystrace")
        return error, system.readings.gather(system.O @ np.hstack(probes)), sketch(system, 4, 1)

    for shared, alone in zip(draws(MPI.COMM_WORLD), draws(MPI.COMM_SELF), strict=True):
        np.testing.assert_allclose(shared, alone, atol=1e-9 * abs(alone).max())


@pytest.mark.ranks
def test_the_svd_does_not_depend_on_the_ranks():
    shared, alone = (
        svd_vectors(System(rod("none", comm=comm, windows=1)), 2)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    np.testing.assert_allclose(shared @ shared.T, alone @ alone.T, atol=1e-8)
