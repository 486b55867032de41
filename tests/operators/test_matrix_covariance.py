"""A user's covariance matrix means the same in any units, and is the one that was handed over."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import fem_oed as oed
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.matrices import dense
from fem_oed.operators.covariances.matrix_covariance import MatrixCovariance

pytestmark = pytest.mark.ranks
APART = np.abs(np.subtract.outer(range(6), range(6)))
B = np.kron(np.exp(-APART / 2), [[1, 0.5], [0.5, 1]])
UNITS = np.tile([1e3, 1e-12], 6)


def wrapped(matrix):
    return MatrixCovariance.wrap(matrix, Layout.even(MPI.COMM_WORLD, 12), "B")


def as_petsc(matrix):
    layout = Layout.even(MPI.COMM_WORLD, 12)
    rows = sparse.csr_array(matrix[layout.owned])
    return PETSc.Mat().createAIJ(
        [(layout.local, 12)] * 2, csr=(rows.indptr, rows.indices, rows.data)
    )


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, aslinearoperator, as_petsc])
def test_factor_inverse_and_determinant_follow_the_units(kind):
    squares = np.outer(UNITS, UNITS)
    plain, scaled = wrapped(B), wrapped(kind(B * squares))
    factor = dense(scaled.factor) / UNITS[:, None]
    assert np.allclose(factor @ factor.T, B, 0, 1e-13)
    assert np.allclose(factor, dense(plain.factor), 0, 1e-13)
    assert np.allclose(dense(scaled.inverse) * squares, np.linalg.inv(B), 0, 1e-12)
    assert scaled.logdet() == pytest.approx(np.linalg.slogdet(B)[1] + 2 * np.log(UNITS).sum())


def test_an_estimate_is_the_same_in_any_units():
    def estimated(units):
        def damp(state, window):
            return 0.9 * state

        box = oed.BlackBox(damp, 12, oed.TimeGrid(2, windows=2), adjoint=damp)
        sensors = oed.Sensors(np.eye(12)[[0, 3, 7]], 0.2 * units[[0, 3, 7]])
        problem = oed.Problem(box, background=B * np.outer(units, units), sensors=sensors)
        return oed.evaluate(problem, estimator="slq", samples=8).phi

    assert estimated(UNITS) == pytest.approx(estimated(np.ones(12)), rel=1e-8)


@pytest.mark.parametrize(
    ("entries", "message"),
    [({(1, 3): 0.9}, "not symmetric"), ({(1, 3): 1.2, (3, 1): 1.2}, "eigenvalue")],
)
def test_a_fault_among_the_small_numbers_is_seen(entries, message):
    matrix = B.copy()
    for place, value in entries.items():
        matrix[place] = value
    for kind in (np.array, aslinearoperator):
        with pytest.raises(oed.InputError, match=message):
            wrapped(kind(matrix * np.outer(UNITS, UNITS))).factor  # noqa: B018


def test_a_variable_with_no_variance_gets_none():
    known = np.arange(12) != 5
    covariance = wrapped(B * np.outer(known * UNITS, known * UNITS))
    assert not dense(covariance.factor)[5].any()
    with pytest.raises(oed.CapabilityError, match="singular"):
        covariance.logdet()


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, as_petsc])
def test_later_changes_do_not_reach_it(kind):
    matrix = kind(B)
    covariance, factored = wrapped(matrix), oed.Factored(matrix)
    matrix *= 10
    assert np.allclose(dense(covariance.operator), B)
    assert np.allclose(dense(wrapped(factored).operator), B @ B)
