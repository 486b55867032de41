import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from fem_oed.linalg.basis import Basis
from fem_oed.linalg.draws import normal
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.operator import Operator
from fem_oed.linalg.sizing import MODES, choose_mode, factor_entries
from fem_oed.linalg.solver import Solver
from fem_oed.runtime.errors import CapabilityError, ComputationError

SIZE = 40
MATRIX = sparse.diags([-1.4, 3.0, -0.6], [-1, 0, 1], (SIZE, SIZE)).toarray()


@pytest.fixture
def layout():
    return Layout.even(MPI.COMM_WORLD, SIZE)


@pytest.fixture
def options():
    database, before = PETSc.Options(), set(PETSc.Options().getAll())
    yield database
    for key in set(database.getAll()) - before:
        database.delValue(key)


def distributed(matrix, layout):
    rows = sparse.csr_array(matrix[layout.owned])
    sizes = [(layout.local, SIZE)] * 2
    return PETSc.Mat().createAIJ(sizes, csr=(rows.indptr, rows.indices, rows.data))


@pytest.mark.ranks
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("columns", [1, 5])
def test_every_mode_solves_both_ways(layout, options, mode, columns):
    options["test_mode"] = mode
    solver = Solver(distributed(MATRIX, layout), layout, "test_", 2)
    block = normal(layout, columns, 0, "b")
    assert solver.mode == mode
    for operator, matrix in ((solver.inverse.T, MATRIX.T), (solver.inverse, MATRIX)):
        assert np.allclose(matrix @ layout.gather(operator @ block), layout.gather(block), 0, 1e-10)
    assert solver.logdet() == pytest.approx(np.linalg.slogdet(MATRIX)[1])


def test_a_much_used_power_is_the_same_operator(layout):
    solver = Solver(distributed(MATRIX, layout), layout, "test_", 1)
    power = solver.powers(distributed(MATRIX.T, layout))(3)
    expected = np.linalg.matrix_power(np.linalg.solve(MATRIX, MATRIX.T), 3)
    for width in (1, SIZE, 1):
        block = normal(layout, width, 0, "b")
        assert np.allclose(power @ block, expected @ block)
        assert np.allclose(power.T @ block, expected.T @ block)


def test_a_matrix_that_needs_pivoting(layout):
    matrix = np.roll(MATRIX, 5, axis=0) + 1e-18 * np.eye(SIZE)
    block = normal(layout, 2, 0, "b")
    solved = Solver(distributed(matrix, layout), layout, "test_", 2).inverse @ block
    assert np.allclose(matrix @ solved, block, 0, 1e-12)


@pytest.mark.ranks
def test_options_reach_the_solver_and_failure_reaches_every_rank(layout, options):
    options.insertString("-test_ksp_type cg -test_pc_type none -test_ksp_max_it 1")
    solver = Solver(distributed(MATRIX, layout), layout, "test_", 2)
    with pytest.raises(ComputationError, match="test_"):
        solver.inverse @ normal(layout, 1, 0, "b")


def test_options_choose_the_package(layout, options):
    options.insertString("-test_mode distributed -test_pc_factor_mat_solver_type superlu")
    solver, block = (
        Solver(distributed(MATRIX, layout), layout, "test_", 2),
        normal(layout, 2, 0, "b"),
    )
    assert np.allclose(MATRIX @ (solver.inverse @ block), block)
    assert [ksp.pc.getFactorSolverType() for ksp in solver._ksps.values()] == ["superlu"]


def test_the_mode_follows_the_memory(monkeypatch):
    monkeypatch.setenv("FEM_OED_MEMORY_GB", "16")
    assert choose_mode(MPI.COMM_SELF, factor_entries(10**6, 7e6, 2), 2) == "replicated"
    assert choose_mode(MPI.COMM_SELF, factor_entries(10**6, 15e6, 3), 3) == "iterative"


def test_a_shell_raises_its_own_error(layout):
    operator = Operator(layout, layout, lambda block: 1 // 0, name="the test")
    with pytest.raises(ZeroDivisionError):
        operator @ layout.zeros(1)
    with pytest.raises(CapabilityError, match="adjoint of the test"):
        operator.T @ layout.zeros(1)


@pytest.mark.ranks
def test_draws_do_not_depend_on_the_partition(layout):
    alone = normal(Layout.even(MPI.COMM_SELF, SIZE), 500, 3, "a")
    assert np.array_equal(layout.gather(normal(layout, slice(2, 9), 3, "a")), alone[:, 2:9])
    assert np.abs(np.cov(alone) - np.eye(SIZE)).max() < 0.25
    assert not np.allclose(normal(layout, 1, 3, "a"), normal(layout, 1, 4, "a"))


def test_the_basis_deflates_and_stays_orthonormal(layout):
    weights, vectors = np.linspace(1, 1e4, SIZE), normal(layout, 6, 0, "v")
    basis = Basis(layout, weights, 20)
    assert basis.extend(vectors[:, [0, 1, 1, 2]] * [1, 1e-20, 5, 0]).shape[1] == 2
    assert basis.extend(vectors[:, :2] + [1e-10, 0] * vectors[:, 3:5]).shape[1] == 1
    assert np.allclose(basis.vectors.T @ (weights[:, None] * basis.vectors), np.eye(3), 0, 1e-10)
