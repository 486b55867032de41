import numpy as np
from mpi4py import MPI
from scipy.linalg import expm

from fem_oed.linalg.layout import Layout
from fem_oed.linalg.polynomials import fit

SIZE = 300
LAYOUT = Layout.even(MPI.COMM_SELF, SIZE)
MATRIX = 0.6 * np.eye(SIZE, k=1) - 0.3 * np.eye(SIZE, k=-1) - 0.2 * np.eye(SIZE)
BLOCK = np.random.default_rng(0).standard_normal((SIZE, 3))


def fitted(tolerance, limit=80):
    def functions(H):
        return np.column_stack([expm(t * H)[:, 0] for t in (1, 8)])

    return fit(LAYOUT, MATRIX.dot, BLOCK.sum(axis=1), np.ones(SIZE), functions, tolerance, limit)


def test_polynomials_from_one_vector_serve_the_block():
    sums = np.zeros((SIZE, 3, 2), order="F")
    assert fitted(1e-13).apply(LAYOUT, MATRIX.dot, BLOCK, np.full(3, 1e-10), sums)
    for place, t in enumerate((1, 8)):
        assert np.allclose(sums[..., place], expm(t * MATRIX) @ BLOCK, 0, 1e-9)


def test_too_few_terms_are_reported():
    sums = np.zeros((SIZE, 3, 2), order="F")
    assert fitted(1e-13, limit=10) is None
    assert not fitted(1e-3).apply(LAYOUT, MATRIX.dot, BLOCK, np.full(3, 1e-10), sums)
