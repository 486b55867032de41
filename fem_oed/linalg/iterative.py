"""PETSc's conjugate gradients and SLEPc's truncated SVD, on shell matrices."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_oed.linalg.draws import normal
from fem_oed.linalg.operator import Operator, unwrapped
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import ComputationError


def _owned(stack: ExitStack, petsc_object: Any) -> Any:
    stack.callback(petsc_object.destroy)
    return petsc_object


class _Preconditioner:
    def __init__(self, shell: PETSc.Mat) -> None:
        self._shell = shell

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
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


def right_singular_vectors(operator: Operator, count: int, prefix: str) -> Array:
    """The leading right singular vectors, shape (columns, count), on every rank."""
    from slepc4py import SLEPc

    with ExitStack() as stack, unwrapped():
        shell = _owned(stack, operator.shell())
        vector = _owned(stack, shell.createVecRight())
        vector.array_w[:] = normal(operator.cols, 1, 0, "svd")[:, 0]
        svd = _owned(stack, SLEPc.SVD().create(shell.comm))
        svd.setOptionsPrefix(prefix)
        svd.setOperators(shell)
        svd.setImplicitTranspose(True)
        # Of the methods that keep no basis of the tall side, this one is accurate enough.
        svd.setType("cross")
        svd.setDimensions(count)
        svd.setTolerances(1e-11)
        svd.setInitialSpace([vector], [])
        svd.setFromOptions()
        svd.solve()
        if svd.getConverged() < count:
            raise ComputationError(
                f"The SVD of {operator.name} found {svd.getConverged()} of {count} vectors."
            )
        vectors = np.empty((operator.cols.local, count))
        for i in range(count):
            svd.getVectors(i, None, vector)
            vectors[:, i] = vector.array_r
        return operator.cols.gather(vectors)
