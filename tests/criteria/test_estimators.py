"""The estimators against matrices whose logarithm is known."""

import numpy as np
import pytest
from mpi4py import MPI

from fem_oed.criteria.estimators import leave_one_out, slq, xnystrace
from fem_oed.linalg.draws import normal, signs
from fem_oed.linalg.lanczos import lanczos
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.operator import Operator
from fem_oed.operators.formulations import Formulation
from fem_oed.runtime.errors import InputError


def with_spectrum(values, comm=MPI.COMM_SELF):
    """A formulation with these eigenvalues, and its log|E|."""
    vectors = np.linalg.qr(np.random.default_rng(1).normal(size=(len(values),) * 2))[0]
    layout = Layout.even(comm, len(values))
    rows = ((vectors * values) @ vectors.T)[layout.owned]
    matrix = Operator.symmetric(layout, lambda block: rows @ layout.gather(block), "E")
    return Formulation(matrix, 0.0), (vectors * np.log(abs(values))) @ vectors.T


def low_rank(rank, size, largest=1e5):
    return 1 + np.pad(np.geomspace(largest, 1e-2, rank), (0, size - rank))


def test_slq_is_hutchinsons_estimator_on_an_indefinite_matrix():
    values = np.r_[-np.geomspace(0.1, 50, 60), np.geomspace(0.3, 200, 90)]
    formulation, logarithm = with_spectrum(values)
    probes = signs(formulation.matrix.rows, 5, 3, "slq")
    samples = np.einsum("ij,ij->j", probes, logarithm @ probes)
    found = slq(Formulation(formulation.matrix, 7.0), 5, seed=3)
    assert found.converged
    assert found.value == pytest.approx(samples.mean() + 7, rel=1e-8)
    assert found.standard_error == pytest.approx(samples.std(ddof=1) / 5**0.5, rel=1e-6)


def test_lanczos_gives_products_with_the_logarithm():
    formulation, logarithm = with_spectrum(np.geomspace(1, 300, 250))
    starts = normal(formulation.matrix.rows, 3, 0, "test")
    run = lanczos(
        formulation.matrix, starts, np.log, tolerance=1e-10, max_iterations=240, images=True
    )
    assert run.converged.all()
    np.testing.assert_allclose(run.images, logarithm @ starts, atol=1e-7)


def test_leave_one_out_is_its_definition():
    formulation, psi = with_spectrum(low_rank(25, 40))
    probes = normal(formulation.matrix.rows, 6, 0, "test")
    expected = []
    for j in range(6):
        rest = np.delete(probes, j, axis=1)
        nystrom = psi @ rest @ np.linalg.solve(rest.T @ psi @ rest, rest.T @ psi)
        new = probes[:, j] - rest @ np.linalg.lstsq(rest, probes[:, j])[0]
        expected.append(np.trace(nystrom) + (40 - 5) * new @ (psi - nystrom) @ new / (new @ new))
    found = leave_one_out(formulation.matrix.rows, probes, psi @ probes)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize(("estimator", "factor"), [(slq, 1.2), (xnystrace, 3)])
def test_unbiased_with_a_true_standard_error(estimator, factor):
    formulation, logarithm = with_spectrum(low_rank(12, 60, largest=100))
    found = [estimator(formulation, 6, seed) for seed in range(150)]
    values = np.array([each.value for each in found])
    spread = values.std(ddof=1)
    assert abs(values.mean() - np.trace(logarithm)) < 3 * spread / 150**0.5
    stated = np.sqrt(np.mean([each.standard_error**2 for each in found]))
    assert 1 / factor < stated / spread < factor


@pytest.mark.parametrize("seed", range(3))
def test_xnystrace_is_exact_ten_samples_past_the_rank(seed):
    formulation, logarithm = with_spectrum(low_rank(20, 400))
    assert xnystrace(formulation, 30, seed).value == pytest.approx(np.trace(logarithm), rel=1e-6)


@pytest.mark.parametrize("estimator", [slq, xnystrace])
def test_too_few_steps_are_reported(estimator):
    formulation, _ = with_spectrum(np.geomspace(1, 1e6, 200))
    found = estimator(formulation, 2, 0, max_iterations=10)
    assert not found.converged
    assert found.iterations == 10


@pytest.mark.parametrize("estimator", [slq, xnystrace])
def test_a_result_lost_to_rounding_is_reported(estimator):
    formulation, _ = with_spectrum(low_rank(5, 200, largest=1e17))
    assert not estimator(formulation, 2, 0).converged


@pytest.mark.parametrize("estimator", [slq, xnystrace])
def test_no_information(estimator):
    found = estimator(with_spectrum(np.ones(30))[0], 4, 0)
    assert found.converged
    assert abs(found.value) < 1e-10


def test_xnystrace_takes_no_more_samples_than_rows():
    formulation, logarithm = with_spectrum(low_rank(4, 8))
    assert xnystrace(formulation, 8, 0).value == pytest.approx(np.trace(logarithm), rel=1e-6)
    with pytest.raises(InputError, match="at most 8"):
        xnystrace(formulation, 9, 0)


@pytest.mark.ranks
@pytest.mark.parametrize("estimator", [slq, xnystrace])
def test_an_estimate_does_not_depend_on_the_ranks(estimator):
    shared, alone = (
        estimator(with_spectrum(low_rank(4, 20, 100), comm)[0], 3, seed=5)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert shared.value == pytest.approx(alone.value, rel=1e-9)
    assert shared.standard_error == pytest.approx(alone.standard_error, rel=1e-7)
