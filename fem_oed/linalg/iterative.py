"""PETSc's conjugate gradients and a truncated SVD by SLEPc, on shell matrices."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_oed.linalg.draws import normal
from fem_oed.linalg.operator import Operator, product, unwrapped
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import ComputationError


def _owned(stack: ExitStack, petsc_object: Any) -> Any:
    stack.callback(petsc_object.destroy)
    return petsc_object


class _Preconditioner:
    def __init__(self, shell: PETSc.Mat) -> None:
        self._shell = shell

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with unwrapped():
            self._shell.mult(x, y)


def conjugate_gradients(
    operator: Operator,
    right: Array,
    preconditioner: Operator | None,
    *,
    tolerance: float,
    max_iterations: int,
    prefix: str,
) -> tuple[Array, int]:
    """Solve a positive definite system; return the local rows and the number of iterations.

    The tolerance is on the residual in the preconditioner's norm, relative to the first.

    Raises:
        ComputationError: The solve did not converge.
    """
    with ExitStack() as stack, unwrapped():
        shell = _owned(stack, operator.shell())
        x, b = (_owned(stack, vector) for vector in shell.createVecs())
        b.array_w[:] = right
        ksp = _owned(stack, PETSc.KSP().create(shell.comm))
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(shell)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=tolerance, atol=1e-300, divtol=1e300, max_it=max_iterations)
        ksp.pc.setType("none" if preconditioner is None else "python")
        if preconditioner is not None:
            ksp.pc.setPythonContext(_Preconditioner(_owned(stack, preconditioner.shell())))
        ksp.setFromOptions()
        ksp.solve(b, x)
        reason, iterations = ksp.getConvergedReason(), ksp.getIterationNumber()
        if reason < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            raise ComputationError(
                f"CG on {operator.name} did not converge in {iterations} iterations "
                f"({names.get(reason, reason)})."
            )
        return x.array_r.copy(), iterations


@contextmanager
def _failing_late(operator: Operator) -> Iterator[Operator]:
    """Hold back a product's error, since a SLEPc solver that it interrupts cannot be destroyed."""
    errors: list[BaseException] = []

    def apply(block: Array) -> Array:
        try:
            return block if errors else operator.action(block)
        except Exception as error:
            errors.append(error)
            return block

    try:
        yield Operator.symmetric(operator.rows, apply, operator.name)
    finally:
        if errors:
            raise errors[0]


def _leading(operator: Operator, count: int, seed: int, prefix: str) -> tuple[Array, Array]:
    """The largest eigenvalues that Krylov-Schur finds, and their vectors' local rows."""
    from slepc4py import SLEPc

    with ExitStack() as stack, unwrapped(), _failing_late(operator) as patient:
        shell = _owned(stack, patient.shell())
        vector = _owned(stack, shell.createVecRight())
        vector.array_w[:] = normal(operator.cols, 1, seed, "svd")[:, 0]
        eps = _owned(stack, SLEPc.EPS().create(shell.comm))
        eps.setOptionsPrefix(prefix)
        eps.setOperators(shell)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setDimensions(count)
        eps.setTolerances(1e-11)
        eps.setInitialSpace([vector])
        eps.setFromOptions()
        eps.solve()
        if eps.getConverged() < count:
            raise ComputationError(
                f"The SVD of {operator.name} found {eps.getConverged()} of {count} vectors."
            )
        values, vectors = np.empty(count), np.empty((operator.cols.local, count))
        for i in range(count):
            values[i] = eps.getEigenpair(i, vector).real
            vectors[:, i] = vector.array_r
        return values, vectors


def right_singular_vectors(operator: Operator, count: int, prefix: str) -> Array:
    """The leading right singular vectors, shape (columns, count), on every rank.

    They are found as eigenvectors of the cross product, as SLEPc's SVD would also compute and hold
    the left vectors, which are far longer.
    """
    layout, cross = operator.cols, product(operator.T, operator, name=operator.name)
    values, vectors = _leading(cross, count, 0, prefix)
    # Shifted by this, the rest of the spectrum is resolved no finer than it has to be.
    shift = max(values[-1], 1e-4 * values[0])

    def rest(block: Array) -> Array:
        image = cross @ (block - vectors @ layout.inner(vectors, block))
        return image - vectors @ layout.inner(vectors, image) + shift * block

    # One Krylov space holds only one copy of a repeated value, and symmetric domains have those.
    for seed in range(1, count):
        value, vector = _leading(Operator.symmetric(layout, rest, cross.name), 1, seed, prefix)
        if value[0] - shift <= values[-1] + 1e-9 * shift:
            break
        place = int(np.sum(values >= value[0] - shift))
        values = np.insert(values, place, value[0] - shift)[:count]
        vectors = np.insert(vectors, place, vector[:, 0], axis=1)[:, :count]
    return layout.gather(vectors)
