"""Sparse solves that are judged by their residuals, and not by what PETSc reports."""

from collections import Counter

import numpy as np
from petsc4py import PETSc

from fem_oed.linalg.ksp_settings import FACTORISATIONS
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.operator import through_dense, through_vectors
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.errors import ComputationError

_TOLERANCE = 1e-10  # on a residual, relative to the right-hand side
_ROUNDING = 1e-13  # on a residual, relative to the solution: what a stable factor leaves
_COARSEST = 1e-4  # the relative residual above which rounding is no excuse
_UNDERFLOW = 1e-280  # a state that has decayed this far has lost its digits
_CORRECTIONS = 4
_EVERY = 8  # of a factor's blocks of one width, one in this many is checked


class _Residuals:
    """Sizes in the maximum norm, with each equation scaled to an absolute sum of 1.

    The scaling gives every equation the same say, whatever its unit and its cell's size.
    """

    def __init__(self, layout: Layout, block: Array, solution: Array, residual: Array) -> None:
        self._right = layout.largest(block)
        self._solution = layout.largest(solution)
        self._left = layout.largest(residual)

    @property
    def at_rounding(self) -> Mask:
        """Whether no algorithm would do much better. A singular matrix can pass this."""
        return self._left <= _ROUNDING * self._solution

    @property
    def accepted(self) -> Mask:
        """Whether each column counts as solved."""
        tolerance = np.where(self.at_rounding, _COARSEST, _TOLERANCE)
        # A right-hand side that has overflowed passes. Its sender can name the cause.
        return self._left <= tolerance * self._right + _UNDERFLOW

    @property
    def worst(self) -> float:
        """The largest relative residual of the columns that are not accepted."""
        failed = ~self.accepted
        return float(np.max(self._left[failed] / np.maximum(self._right[failed], _UNDERFLOW)))


class CheckedKSP:
    """A KSP whose solutions meet a tolerance on their true residual, or raise.

    An iterative method has every column checked, and corrected if it falls short. A factorisation
    is one fixed linear map, so samples speak for it: two probes when it is made, and then one
    combination of the columns of a block now and again. If a sample fails, every column is checked
    from then on.

    Args:
        ksp: A KSP that is set up.
        layout: Its matrix's rows and columns.

    Attributes:
        direct: Whether it applies a complete factorisation, and nothing else.
        is_stable: False for a factorisation whose probes had more than rounding error.

    Raises:
        ComputationError: A factorisation cannot solve its probes.
    """

    def __init__(self, ksp: PETSc.KSP, layout: Layout) -> None:
        self.ksp, self._layout = ksp, layout
        self._matrix = ksp.getOperators()[0]
        self._row_sums, self._column_sums = _absolute_sums(self._matrix)
        self.direct = ksp.getType() == "preonly" and ksp.pc.getType() in FACTORISATIONS
        self.is_stable, self._sampling = True, False
        self._blocks: Counter[tuple[int, bool]] = Counter()
        if self.direct:
            self._probe()

    def _probe(self) -> None:
        """A rough vector shows a lack of pivoting, and a smooth one a floating constant."""
        rows = np.arange(self._layout.owned.start, self._layout.owned.stop)
        probes = self._row_sums * np.column_stack([np.cos(rows), np.ones(len(rows))])
        solution = self._apply(probes, False)
        sizes = self._measure(probes, solution, False)[1]
        self._sampling = bool(sizes.accepted.all())
        self.is_stable = self._sampling and bool(sizes.at_rounding.all())
        if not self._sampling:
            self._correct(probes, solution, False)

    def require_exact_factor(self) -> None:
        """Refuse a factorisation that is right only with corrections, as a compressed one is."""
        if not self._sampling:
            raise ComputationError(
                f"The factor with options prefix {self.ksp.getOptionsPrefix()} is too inexact to "
                "give a determinant. Remove the options that approximate it."
            )

    def solve(self, block: Array, transpose: bool = False) -> Array:
        """The solution for each column. Only a direct solver can take `transpose`."""
        solution = self._apply(block, transpose)
        if not block.shape[1]:
            return solution
        if self._sampling:
            self._sampling = self._sample_passes(block, solution, transpose)
        return solution if self._sampling else self._correct(block, solution, transpose)

    def _sample_passes(self, block: Array, solution: Array, transpose: bool) -> bool:
        kind = block.shape[1], transpose
        self._blocks[kind] += 1
        if self._blocks[kind] % _EVERY != 1:
            return True
        weights = np.cos(np.arange(block.shape[1]))[:, None]
        with np.errstate(all="ignore"):
            sizes = self._measure(block @ weights, solution @ weights, transpose)[1]
        return bool(sizes.accepted.all())

    def _correct(self, block: Array, solution: Array, transpose: bool) -> Array:
        """Iterative refinement, in place, of the columns that need it."""
        residual, sizes = self._measure(block, solution, transpose)
        for _ in range(_CORRECTIONS):
            failed = ~sizes.accepted
            if not failed.any() or not np.isfinite(sizes.worst):
                break
            solution[:, failed] += self._apply(residual[:, failed], transpose)
            residual, sizes = self._measure(block, solution, transpose)
        if not sizes.accepted.all():
            raise ComputationError(self._failure(sizes.worst))
        return solution

    def _failure(self, residual: float) -> str:
        method = f"{self.ksp.getType()} with the preconditioner {self.ksp.pc.getType()}"
        cause = "Its matrix is singular, or too nearly so for double precision."
        if not self.direct:
            cause = "Its options stop it too early, or its matrix is singular."
        return (
            f"The solver with options prefix {self.ksp.getOptionsPrefix()} ({method}) left a "
            f"relative residual of {residual:.2g}, and must reach {_TOLERANCE:g}. {cause}"
        )

    def _measure(self, block: Array, solution: Array, transpose: bool) -> tuple[Array, _Residuals]:
        multiply = self._matrix.multTranspose if transpose else self._matrix.mult
        sums = self._column_sums if transpose else self._row_sums
        with np.errstate(all="ignore"):
            residual = block - through_vectors(multiply, solution, self._layout, self._layout)
            return residual, _Residuals(self._layout, block / sums, solution, residual / sums)

    def _apply(self, block: Array, transpose: bool) -> Array:
        if not self.direct:
            # `matSolve` would do the same, but a failure would leave the block locked.
            return through_vectors(self.ksp.solve, block, self._layout, self._layout)
        solve = self.ksp.matSolveTranspose if transpose else self.ksp.matSolve
        return through_dense(solve, block, self._layout, self._layout)


def _absolute_sums(matrix: PETSc.Mat) -> tuple[Array, Array]:
    """Those of this rank's rows and columns, each of shape (local rows, 1); 1 for an empty one."""
    starts, columns, values = matrix.getValuesCSR()
    csr = starts, columns, np.abs(values)
    absolute = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
    ones, image = absolute.createVecs()
    ones.set(1.0)
    sums = []
    for multiply in (absolute.mult, absolute.multTranspose):
        multiply(ones, image)
        sums.append(np.where(image.array_r > 0, image.array_r, 1.0)[:, None])
    for temporary in (ones, image, absolute):
        temporary.destroy()
    return sums[0], sums[1]
