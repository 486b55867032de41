"""The one class that owns sparse solves."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_oed.linalg.layout import Layout
from fem_oed.linalg.matrices import by_columns, from_petsc
from fem_oed.linalg.operator import Action, Operator, through_dense
from fem_oed.linalg.sizing import (
    MODES,
    choose_mode,
    dense_power_cost,
    factor_entries,
    fastest_package,
)
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import ComputationError, InputError


class Solver:
    """Solves with one sparse matrix, factorised once, many columns at a time.

    There are three modes, chosen from the size unless the PETSc option `-<prefix>mode` or
    `-fem_oed_mode` names one. `replicated` copies the matrix to each rank and shares out the
    columns, which is fastest while a factor fits. `distributed` spreads a MUMPS factor over the
    ranks. `iterative` uses algebraic multigrid.

    Args:
        matrix: The assembled matrix. The solver takes it over.
        layout: Its rows and columns.
        prefix: The PETSc options prefix of the KSP.
        dimension: That of the mesh, which decides how large a factor is.
        definite: Whether the matrix is symmetric positive definite.
    """

    def __init__(
        self, matrix: PETSc.Mat, layout: Layout, prefix: str, dimension: int, definite: bool = False
    ) -> None:
        self.layout, self.prefix = layout, prefix
        self._matrix, self._dimension, self._definite = matrix, dimension, definite
        nonzeros = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        self.entries = factor_entries(layout.size, nonzeros, dimension)
        options = PETSc.Options()
        stated = options.getString(f"{prefix}mode", options.getString("fem_oed_mode", ""))
        if stated and stated not in MODES:
            raise InputError(f"The solver mode {stated!r} is unknown; use {', '.join(MODES)}.")
        self.mode = stated or choose_mode(layout.comm, self.entries, dimension)
        self._replicated = self.mode == "replicated"
        self._space = Layout.even(MPI.COMM_SELF, layout.size) if self._replicated else layout
        self._ksps: dict[tuple[str, bool], PETSc.KSP] = {}
        self._stated_package = options.getString(f"{prefix}pc_factor_mat_solver_type", "")
        self._columns = 0

    def _working_copy(self, matrix: PETSc.Mat) -> PETSc.Mat:
        if self._replicated and self.layout.comm.size > 1:
            return matrix.getRedundantMatrix(self.layout.comm.size, PETSc.COMM_SELF)
        return matrix

    @cached_property
    def _working(self) -> PETSc.Mat:
        return self._working_copy(self._matrix)

    def _shared_out(self, action: Action) -> Action:
        if not self._replicated:
            return action
        # A rank with no column factorises now, beside the others, and not later on its own.
        shared = by_columns(self.layout, self.layout, action, idle=True)

        def apply(block: Array) -> Array:
            # Copying is collective, which the shared-out work must not be.
            self._working  # noqa: B018
            return shared(block)

        return apply

    def _create(self, matrix: PETSc.Mat, package: str) -> PETSc.KSP:
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOptionsPrefix(self.prefix)
        ksp.setOperators(matrix)
        ksp.setErrorIfNotConverged(True)
        if self.mode == "iterative":
            ksp.setType("cg" if self._definite else "gmres")
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            ksp.setTolerances(rtol=1e-12, atol=0.0, max_it=1000)
            ksp.pc.setType("hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg")
        else:
            ksp.setType("preonly")
            ksp.pc.setType("cholesky" if self._definite else "lu")
            ksp.pc.setFactorSolverType(package)
            # The default threshold is absolute, and a micrometre mesh's entries lie below it.
            ksp.pc.setFactorPivot(zeropivot=1e-300)
            if package == "petsc":
                ksp.pc.setFactorOrdering("nd")
            elif package == "mumps":
                ksp.pc.setFactorSetUpSolverType()
                factor = ksp.pc.getFactorMatrix()
                factor.setMumpsIcntl(27, 128)  # columns in one pass over the factor
                if self._dimension < 3:
                    factor.setMumpsIcntl(7, 2)  # minimum fill: as good here, and soonest found
        ksp.setFromOptions()
        ksp.setUp()
        return ksp

    def _set_up(self, matrix: PETSc.Mat, package: str) -> PETSc.KSP:
        """Try the package, and then MUMPS, which pivots."""
        if package != "mumps" and not self._stated_package:
            try:
                ksp = self._create(matrix, package)
                if self._definite or ksp.getType() != "preonly" or _is_stable(ksp, matrix):
                    return ksp
                ksp.destroy()
            except PETSc.Error:
                pass
        return self._create(matrix, self._stated_package or "mumps")

    def _serves_transpose(self, ksp: PETSc.KSP) -> bool:
        """Not an iterative method's, nor PETSc's own large factor, whose transpose is slow."""
        if ksp.getType() != "preonly":
            return False
        return self.layout.size < 5000 or ksp.pc.getFactorSolverType() != "petsc"

    def _solve(self, block: Array, transpose: bool) -> Array:
        transpose = transpose and not self._definite
        package = "mumps"
        if self._replicated:
            self._columns += block.shape[1]
            # A second factor is worth making only for much work in wide blocks.
            wide = block.shape[1] >= 32 and (self._columns > 400 or not self._ksps)
            package = fastest_package(self.layout.size, self._dimension, wide, self._definite)
        package = self._stated_package or package
        other = self._ksps.get((package, not transpose))
        try:
            if other is not None and self._serves_transpose(other):
                return through_dense(other.matSolveTranspose, block, self._space, self._space)
            if (package, transpose) not in self._ksps:
                matrix = self._working.transpose(PETSc.Mat()) if transpose else self._working
                self._ksps[package, transpose] = self._set_up(matrix, package)
            ksp = self._ksps[package, transpose]
            if ksp.getType() == "preonly":
                return through_dense(ksp.matSolve, block, self._space, self._space)
            return _column_by_column(ksp, block)
        except PETSc.Error as error:
            raise ComputationError(
                f"The {self.mode} solver with options prefix {self.prefix} failed: its matrix is "
                "singular, its factor does not fit in memory, or it did not converge."
            ) from error

    @property
    def inverse(self) -> Operator:
        """The inverse of the matrix, S⁻¹."""
        return Operator(
            self.layout,
            self.layout,
            self._shared_out(lambda block: self._solve(block, False)),
            self._shared_out(lambda block: self._solve(block, True)),
            "the inverse",
        )

    def powers(self, right: PETSc.Mat) -> Callable[[int], Operator]:
        """A function from m to the operator (S⁻¹ right)ᵐ, which is m implicit steps."""
        multiply = from_petsc(self._working_copy(right), self._space, self._space)

        def power(count: int) -> Operator:
            steps = _Steps(
                lambda block: self._solve(multiply.action(block), False),
                lambda block: multiply.T.action(self._solve(block, True)),
                count,
                self.layout.size if self._replicated else None,
            )
            forward, backward = self._shared_out(steps.forward), self._shared_out(steps.backward)
            return Operator(self.layout, self.layout, forward, backward, "the window operator")

        return power

    def logdet(self) -> float:
        """The logarithm of |det S|, from a MUMPS factorisation made for the purpose."""
        pc = PETSc.PC().create(self._matrix.comm)
        pc.setOperators(self._matrix)
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        factor = pc.getFactorMatrix()
        factor.setMumpsIcntl(33, 1)
        pc.setUp()
        value = math.log(abs(factor.getMumpsRinfog(12))) + factor.getMumpsInfog(34) * math.log(2)
        factor.destroy()
        pc.destroy()
        return value


def _column_by_column(ksp: PETSc.KSP, block: Array) -> Array:
    """What `matSolve` would do, but a failure does not leave the block locked."""
    result = np.empty(block.shape, order="F")
    x, b = ksp.getOperators()[0].createVecs()
    for column, solution in zip(block.T, result.T, strict=True):
        b.array_w[:] = column
        ksp.solve(b, x)
        solution[:] = x.array_r
    x.destroy()
    b.destroy()
    return result


def _is_stable(ksp: PETSc.KSP, matrix: PETSc.Mat) -> bool:
    """Whether a factor made without pivoting has a backward error near rounding."""
    x, b = matrix.createVecs()
    b.array_w[:] = np.cos(np.arange(b.getLocalSize()))
    ksp.solve(b, x)
    scale = matrix.norm(PETSc.NormType.INFINITY) * x.norm()
    return bool((matrix @ x - b).norm() <= 1e-14 * scale < np.inf)


class _Steps:
    """Repeated steps. A small, much used window becomes a dense matrix, formed by solves."""

    def __init__(self, step: Action, step_back: Action, count: int, size: int | None) -> None:
        self._step, self._step_back, self._count, self._size = step, step_back, count, size
        self._columns = 0

    @cached_property
    def _dense(self) -> Array:
        assert self._size is not None
        return np.linalg.matrix_power(self._step(np.eye(self._size, order="F")), self._count)

    def _dense_pays(self, block: Array) -> bool:
        # Switching once stepping has cost as much is never worse than twice the best choice.
        self._columns += max(block.shape[1], 8)
        forming = math.inf if self._size is None else dense_power_cost(self._size, self._count)
        return self._columns * self._count > forming

    def _repeat(self, step: Action, block: Array) -> Array:
        for _ in range(self._count):
            block = step(block)
        return block

    def forward(self, block: Array) -> Array:
        return self._dense @ block if self._dense_pays(block) else self._repeat(self._step, block)

    def backward(self, block: Array) -> Array:
        if self._dense_pays(block):
            return self._dense.T @ block
        return self._repeat(self._step_back, block)
