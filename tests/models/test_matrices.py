"""Covariances, observation operators and criteria in every form that users bring."""

from itertools import combinations

import numpy as np
import pytest
from models.reference import Dense, Toy, assert_agrees, assert_assimilates, assert_close
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import fem_oed as oed
from fem_oed.operators.covariances import matrix_covariance

toy = Toy()
METHODS = ("auto", "greedy", "gks", "raf", "exchange", "exact", "exhaustive", "random")


def petsc(array, kind="aij"):
    """The array as a Mat with PETSc's default distribution."""
    mat = PETSc.Mat().create(MPI.COMM_WORLD)
    mat.setSizes(array.shape)
    mat.setType(kind)
    mat.setUp()
    rows = range(*mat.getOwnershipRange())
    mat.setValues(rows, range(array.shape[1]), array[rows])
    mat.assemble()
    return mat


def forward_only(array):
    return LinearOperator(array.shape, matvec=array.__matmul__, dtype=float)


KINDS = {
    "array": np.array,
    "csr": sparse.csr_array,
    "coo matrix": sparse.coo_matrix,
    "operator": aslinearoperator,
    "matvec alone": forward_only,
    "aij": petsc,
    "dense Mat": lambda array: petsc(array, "dense"),
}
COVARIANCES = {name: lambda kind=kind: kind(toy.covariance) for name, kind in KINDS.items()}
COVARIANCES |= {
    f"factor, {name}": lambda name=name: oed.Factored(KINDS[name](toy.factor))
    for name in ("array", "csr", "operator", "aij")
}
COVARIANCES["ensemble"] = lambda: oed.Ensemble(toy.members)
COVARIANCES["list of members"] = lambda: oed.Ensemble(list(toy.members.T))


def assert_everything_works(problem):
    designs = {method: oed.place(problem, 2, method=method) for method in METHODS}
    for design in designs.values():
        assert_close(design.phi, toy.dense.phi(design.indices))
    best = max(map(toy.dense.phi, combinations(range(6), 2)))
    assert_close([designs[method].phi for method in ("auto", "exact", "exhaustive")], best)
    assert_agrees(problem, toy.dense, [0, 3, 5], np.eye(toy.size) / toy.size)


@pytest.mark.parametrize("name", COVARIANCES)
def test_covariances(name):
    assert_everything_works(toy.problem(covariance=COVARIANCES[name]()))


@pytest.mark.parametrize("name", KINDS)
def test_observation_operators(name):
    assert_everything_works(toy.problem(O=KINDS[name](toy.O)))


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("covariance", "O"),
    [("aij", "matvec alone"), ("factor, aij", "csr"), ("ensemble", "aij"), ("csr", "dense Mat")],
)
def test_matrices_are_shared_out_among_ranks(covariance, O):
    problem = toy.problem(covariance=COVARIANCES[covariance](), O=KINDS[O](toy.O))
    assert_close(oed.evaluate(problem).phi, toy.dense.phi(range(6)))


def test_each_window_may_have_its_own_error_or_none():
    variances = np.linspace(0.1, 1, toy.size)
    problem = oed.Problem(
        toy.box(adjoint=toy.adjoint),
        background=oed.Ensemble(toy.members[:, :4], nugget=0.1),
        model_error=[sparse.diags_array(variances), None, oed.White(0.3)],
        sensors=oed.Sensors(toy.O, 0.5),
    )
    I = np.eye(toy.size)
    covariances = [np.cov(toy.members[:, :4]) + 0.1 * I, np.diag(variances), 0 * I, 0.09 * I]
    dense = Dense(toy.windows, covariances, toy.O, 0.5, 0.0, toy.offsets)
    assert_agrees(problem, dense, [1, 2], I / toy.size)
    assert_assimilates(problem, dense, [1, 2], preconditioner="prior", tolerance=1e-13)


def test_a_large_covariance_needs_a_factor_only_where_one_is_used(monkeypatch):
    monkeypatch.setattr(matrix_covariance, "_EIGEN_LIMIT", 4)
    problem = toy.problem(covariance=forward_only(toy.covariance))
    design = oed.place(problem, 2)
    assert_close(design.phi, toy.dense.phi(design.indices))
    assert_assimilates(problem, toy.dense, design.indices)
    with pytest.raises(oed.CapabilityError, match="Give a factor with Factored"):
        oed.place(problem, 2, method="raf")


@pytest.mark.parametrize(
    ("message", "covariance"),
    [
        ("not symmetric", toy.windows[0]),
        ("no covariance", toy.covariance - 0.4 * np.eye(toy.size)),
        (r"must have shape \(11, 11\)", np.ones(toy.size)),
        ("NaN", forward_only(np.full((toy.size, toy.size), np.nan))),
        ("needs its adjoint", oed.Factored(forward_only(toy.factor))),
        ("factor of background is no matrix", oed.Factored(2.0)),
        ("two or more states", oed.Ensemble(toy.members[:, :1])),
        ("two or more states", oed.Ensemble(toy.mean)),
        ("two or more states", oed.Ensemble(3)),
        (r"column for each\. A state has shape \(11,\), not \(30,\)", oed.Ensemble(toy.members.T)),
        ("nugget is -1", oed.Ensemble(toy.members, nugget=-1)),
    ],
)
def test_what_is_no_covariance_is_refused(message, covariance):
    with pytest.raises(oed.InputError, match=message):
        toy.problem(covariance=covariance)


def test_mistakes_in_sensors_are_named():
    for message, mistake in {
        r"must have shape \(6, 11\)": lambda: toy.problem(O=toy.O[:, 1:]),
        "NaN": lambda: toy.problem(O=aslinearoperator(toy.O * np.nan)),
        "positions must be finite": lambda: oed.Sensors(toy.O, 1, positions=[np.nan] * 6),
        "True is no site's index": lambda: oed.evaluate(toy.problem(), [True, False]),
        "use problem.sensors": lambda: oed.Sensors(toy.O, 1).read(toy.members),
    }.items():
        with pytest.raises(oed.InputError, match=message):
            mistake()


@pytest.mark.ranks
def test_a_custom_criterion():
    def worth(indices):
        return np.linalg.norm(toy.O[indices].sum(axis=0))

    def broken(indices):
        return 1 / (MPI.COMM_WORLD.size - 1 - MPI.COMM_WORLD.rank)

    problem = toy.problem()
    design = oed.place(problem, 2, criterion=worth, method="exhaustive")
    assert design.indices == max(map(list, combinations(range(6), 2)), key=worth)
    assert (design.criterion, design.value) == ("custom", worth(design.indices))
    assert_close(design.phi, toy.dense.phi(design.indices))
    with pytest.raises(ZeroDivisionError):
        oed.place(problem, 2, criterion=broken)
