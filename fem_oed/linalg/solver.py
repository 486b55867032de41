"""The one class that owns sparse solves."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_oed.linalg.checked_ksp import CheckedKSP
from fem_oed.linalg.ksp_settings import Settings
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.matrices import by_columns, from_petsc
from fem_oed.linalg.operator import Action, Operator, petsc_reason
from fem_oed.linalg.sizing import (
    MODES,
    choose_mode,
    dense_power_solves,
    dense_product_solves,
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
    ranks. `iterative` uses algebraic multigrid. In each, `CheckedKSP` checks the residuals.

    Args:
        matrix: The assembled matrix. The solver takes it over.
        layout: Its rows and columns.
        prefix: The PETSc options prefix of the KSP.
        dimension: That of the mesh, which decides how large a factor is.
        definite: Whether the matrix is symmetric positive definite.
        indefinite: Whether it is a saddle point's, which only a factor with pivoting solves.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        layout: Layout,
        prefix: str,
        dimension: int,
        definite: bool = False,
        indefinite: bool = False,
    ) -> None:
        self.layout, self.prefix = layout, prefix
        self._matrix, self._dimension, self._definite = matrix, dimension, definite
        nonzeros = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        self.entries = factor_entries(layout.size, nonzeros, dimension)
        options = PETSc.Options()
        stated = options.getString(f"{prefix}mode", options.getString("fem_oed_mode", ""))
        if stated and stated not in MODES:
            raise InputError(f"The solver mode {stated!r} is unknown; use {', '.join(MODES)}.")
        if indefinite:
            self.mode = "distributed"  # its factor is MUMPS's, which pivots
        else:
            self.mode = stated or choose_mode(layout.comm, self.entries, dimension)
        self._replicated = self.mode == "replicated"
        self._space = Layout.even(MPI.COMM_SELF, layout.size) if self._replicated else layout
        self._settings = Settings(prefix, self.mode == "iterative", dimension, definite)
        self._ksps: dict[tuple[str, bool], CheckedKSP] = {}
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

    def _set_up(self, matrix: PETSc.Mat, package: str) -> CheckedKSP:
        """Try the package, and then MUMPS, which pivots."""
        if self._settings.direct and package != "mumps" and not self._settings.package:
            with suppress(PETSc.Error, ComputationError):
                checked = CheckedKSP(self._settings.create(matrix, package), self._space)
                if checked.is_stable:
                    return checked
            package = "mumps"
        return CheckedKSP(self._settings.create(matrix, package), self._space)

    def _serves_transpose(self, checked: CheckedKSP) -> bool:
        """Not an iterative method's, nor PETSc's own large factor, whose transpose is slow."""
        if not checked.direct:
            return False
        return self.layout.size < 5000 or checked.ksp.pc.getFactorSolverType() != "petsc"

    def _package_for(self, block: Array) -> str:
        if self._settings.package:
            return self._settings.package
        if not (self._replicated and self._settings.direct):
            return "mumps"
        self._columns += block.shape[1]
        # A second factor is worth making only for much work in wide blocks.
        wide = block.shape[1] >= 32 and (self._columns > 400 or not self._ksps)
        return fastest_package(self.layout.size, self._dimension, wide, self._definite)

    def _solve(self, block: Array, transpose: bool) -> Array:
        transpose = transpose and not self._definite
        package = self._package_for(block)
        other = self._ksps.get((package, not transpose))
        with self._failing_clearly():
            if other is not None and self._serves_transpose(other):
                return other.solve(block, transpose=True)
            if (package, transpose) not in self._ksps:
                matrix = self._working.transpose(PETSc.Mat()) if transpose else self._working
                self._ksps[package, transpose] = self._set_up(matrix, package)
            return self._ksps[package, transpose].solve(block)

    @contextmanager
    def _failing_clearly(self) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            raise ComputationError(
                f"The {self.mode} solver with options prefix {self.prefix} failed: its matrix is "
                "singular, its factor does not fit in memory, it did not converge, or an option "
                f"does not suit it. {petsc_reason(error)}"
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
        with self._failing_clearly():
            ksp = self._settings.create_for_determinant(self._matrix)
            try:
                CheckedKSP(ksp, self.layout).require_exact_factor()
                factor = ksp.pc.getFactorMatrix()
                mantissa, exponent = factor.getMumpsRinfog(12), factor.getMumpsInfog(34)
                factor.destroy()
            finally:
                ksp.destroy()
        return math.log(abs(mantissa)) + exponent * math.log(2)


class _Steps:
    """Repeated steps. A small, much used window becomes a dense matrix, formed by solves."""

    def __init__(self, step: Action, step_back: Action, count: int, size: int | None) -> None:
        self._step, self._step_back, self._count, self._size = step, step_back, count, size
        self._columns = 0

    @cached_property
    def _dense(self) -> Array:
        return self._power(self._count)

    def _power(self, count: int) -> Array:
        """By squaring, where that is cheaper than the steps that it saves."""
        assert self._size is not None
        if not count:
            return np.eye(self._size, order="F")
        if count % 2 or count / 2 * self._size < dense_product_solves(self._size):
            return self._step(self._power(count - 1))
        half = self._power(count // 2)
        return (half.T @ half.T).T

    def _dense_pays(self, block: Array) -> bool:
        # Switching once stepping has cost as much is never worse than twice the best choice.
        self._columns += max(block.shape[1], 8)
        forming = math.inf if self._size is None else dense_power_solves(self._size, self._count)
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
