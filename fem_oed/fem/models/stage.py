"""The matrices of one implicit solve of a time step."""

from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from fem_oed.fem import assembly
from fem_oed.linalg.draws import signs
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.matrices import from_petsc
from fem_oed.linalg.solver import Solver
from fem_oed.operators.models.model import Pencil
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.errors import ComputationError, InputError

_SINGULAR, _LEAST_ROW = 1e13, 1e-8


class Stage:
    """N and S = N + length·𝒜 at one time. Constrained rows of N are zero; those of S diagonal.

    A *forcing* holds length·l(w) at the free nodes, and the boundary values at the others.

    Attributes:
        solver: For S.
        power: From m to the operator (S⁻¹N)ᵐ.
        mass: N.
    """

    def __init__(
        self,
        N: PETSc.Mat,
        A: PETSc.Mat,
        length: float,
        layout: Layout,
        constrained: Mask,
        dimension: int,
    ) -> None:
        self._N, self._A, self._layout, self._dimension = N, A, layout, dimension
        self._rows, self._free = assembly.global_rows(N, constrained), ~constrained
        self._weights = np.abs(N.getDiagonal().array_r)
        self._entry = assembly.typical_entry(N if N.norm() else A)
        N.zeroRows(self._rows, 0.0)
        self.solver = self._shifted(length, "fem_oed_step_")
        self.power = self.solver.powers(N)
        self.mass = from_petsc(N, layout, layout, "N")

    def _shifted(self, shift: float, prefix: str = "fem_oed_shift_") -> Solver:
        S = self._N.copy()
        S.axpy(shift, self._A, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        S.zeroRows(self._rows, self._entry)
        return Solver(S, self._layout, prefix, self._dimension)

    def _scaled(self, block: Array) -> Array:
        """The block with its constrained rows scaled as those of S are."""
        return np.where(self._free, 1.0, self._entry)[:, None] * block

    def solve(self, start: Array | None, forcing: Array) -> Array:
        """The stage's results for blocks of starts and forcings. None stands for zeros."""
        right = self._scaled(forcing)
        if start is not None:
            right += self.mass.action(start)
        return self.solver.inverse.action(right)

    def solve_transposed(self, block: Array) -> tuple[Array, Array]:
        """The transpose of `solve`: the parts for the start and for the forcing."""
        solved = self.solver.inverse.T.action(block)
        return self.mass.T.action(solved), self._scaled(solved)

    def pencil(self) -> Pencil:
        """N and 𝒜, for sweeps that take the steps in a small space."""
        spatial = from_petsc(self._A, self._layout, self._layout, "the spatial operator")
        weights = np.where(self._weights > 0, self._weights, self._entry)
        probes = self._free[:, None] * signs(self._layout, 2, 0, "symmetry")
        form = self._layout.inner(probes, self.mass @ probes)
        symmetric = bool(abs(form[0, 1] - form[1, 0]) <= 1e-14 * abs(form[0, 0]))
        entries = self.solver.entries
        return Pencil(self.mass, spatial, self._shifted, self._free, weights, symmetric, entries)


def steady_stage(
    N: PETSc.Mat, A: PETSc.Mat, layout: Layout, constrained: Mask, dimension: int, when: str
) -> Stage:
    """The stage that solves 𝒜U = l, unless that has no unique solution. It sets N to zero."""
    N.zeroEntries()
    stage = Stage(N, A, 1.0, layout, constrained, dimension)
    # A load of the size of each row's entries gives a result of the size of the condition number.
    sizes = np.abs(A.getDiagonal().array_r) + assembly.typical_entry(A) * _LEAST_ROW
    load = (~constrained * sizes)[:, None] * (1.5 + signs(layout, 1, 0, "uniqueness") / 2)
    growth = np.inf
    with suppress(ComputationError):
        growth = layout.largest(stage.solve(None, load))[0]
    if not growth < _SINGULAR:
        raise InputError(
            f"The steady problem has no unique solution{when}: nothing takes away what a source "
            "adds, or fixes the level. Add a dirichlet or robin boundary, an inflow boundary with "
            "a wind that is never calm, or a reaction."
        )
    return stage
