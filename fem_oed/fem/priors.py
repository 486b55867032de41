"""The bi-Laplacian covariance, which is a Matérn field on the mesh."""

import copy
import math
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_oed.fem import assembly
from fem_oed.fem.compiler import compile_expression, compile_form
from fem_oed.fem.spaces import cell_dof_ids, cell_dofs, global_dofs, layout_of, owned_cells
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.matrices import from_petsc
from fem_oed.linalg.operator import Operator, diagonal, product
from fem_oed.linalg.solver import Solver
from fem_oed.operators.covariance import Covariance
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.checks import positive

_ROBIN = 1.42  # the divisor that hIPPYlib uses, after Daon and Stadler (2018)


def _mass_degree(V: fem.FunctionSpace) -> int:
    """The degree of the rule that integrates the mass matrix exactly."""
    geometry = V.mesh.ufl_domain()
    curved = geometry.ufl_coordinate_element().embedded_superdegree * V.mesh.topology.dim
    affine = geometry.is_piecewise_linear_simplex_domain()
    return 2 * V.ufl_element().embedded_superdegree + (0 if affine else curved)


def mass_factor(V: fem.FunctionSpace) -> Operator:
    """A sparse F with FFᵀ = N exactly: each cell's Cholesky factor, in columns of its own."""
    mesh, dofs = V.mesh, cell_dofs(V)
    points, weights = basix.make_quadrature(mesh.basix_cell(), _mass_degree(V))
    scaled = ufl.TestFunction(V) * ufl.sqrt(abs(ufl.JacobianDeterminant(mesh)))
    basis = compile_expression(scaled, points, mesh.comm).eval(
        mesh, np.arange(owned_cells(V), dtype=np.int32)
    )
    count = dofs.shape[1]
    basis = basis.reshape(len(dofs), len(points), V.ufl_element().reference_value_size, count)
    upper = np.linalg.cholesky(np.einsum("cqvi,q,cqvj->cij", basis, weights, basis), upper=True)
    rows, cols = Layout(layout_of(V).comm, cell_dof_ids(V).ravel()), layout_of(V)
    numbers = np.repeat(global_dofs(V)[dofs], count, axis=0).astype(PETSc.IntType)
    starts = np.arange(0, numbers.size + 1, count, dtype=PETSc.IntType)
    transpose = PETSc.Mat().createAIJ(
        ((rows.local, rows.size), (cols.local, cols.size)),
        csr=(starts, numbers.ravel(), upper.ravel()),
        comm=rows.comm,
    )
    return from_petsc(transpose, rows, cols, "the mass matrix's factor").T


class BiLaplacian(Covariance):
    """The covariance (γK + δN)⁻¹ N (γK + δN)⁻¹, for stiffness K and mass N.

    The components of a vector or mixed space are independent, and alike.

    Args:
        V: A continuous Lagrange space.
        gamma: γ.
        delta: δ.
        robin: The coefficient of a boundary mass matrix added to γK + δN.
    """

    solves = 1

    def __init__(
        self, V: fem.FunctionSpace, gamma: float, delta: float, *, robin: float = 0.0
    ) -> None:
        super().__init__(layout_of(V))
        self.V = V
        self.gamma, self.delta = positive("gamma", gamma), positive("delta", delta)
        self.robin = positive("robin", robin, or_zero=True)
        self._free = np.ones(self.layout.local, dtype=bool)
        length = math.sqrt(8 * (2 - V.mesh.topology.dim / 2) * gamma / delta)
        size = max(self.layout.comm.allgather(assembly.cell_sizes(V).max(initial=0)))
        if length < size:
            self.concerns.append(
                f"A correlation length of {length:.3g} is below the largest cell's size, "
                f"{size:.3g}, so the mesh cannot carry that field's variance. Refine the mesh."
            )

    @staticmethod
    def matern(V: fem.FunctionSpace, std: float, correlation_length: float) -> "BiLaplacian":
        """The Matérn field with ν = 2 − d/2, whose correlation is near 0.14 at that length."""
        d = V.mesh.topology.dim
        nu = 2 - d / 2
        kappa = math.sqrt(8 * nu) / positive("correlation_length", correlation_length)
        gamma = math.sqrt(math.gamma(nu) / (4 * math.pi) ** (d / 2)) / kappa**nu
        gamma /= positive("std", std)
        return BiLaplacian(V, gamma, gamma * kappa**2, robin=gamma * kappa / _ROBIN)

    def _assemble(self, gamma: float, delta: float, robin: float) -> tuple[PETSc.Mat, float]:
        """γK + δN + the boundary term, and the diagonal entry given to pinned nodes."""
        mesh, u, w = self.V.mesh, ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        dx = ufl.dx(degree=_mass_degree(self.V))
        form = fem.Constant(mesh, delta) * ufl.inner(u, w) * dx
        form += fem.Constant(mesh, gamma) * ufl.inner(ufl.grad(u), ufl.grad(w)) * dx
        if robin:
            form += fem.Constant(mesh, robin) * ufl.inner(u, w) * ufl.ds
        matrix = assembly.matrix(compile_form(form), "The covariance")
        entry = assembly.typical_entry(matrix)
        matrix.zeroRowsColumns(assembly.global_rows(matrix, ~self._free), entry)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix, entry

    @cached_property
    def _parts(self) -> "_Parts":
        return _Parts(self)

    @cached_property
    def _mask(self) -> Operator:
        return diagonal(self.layout, self._free.astype(float), "the free nodes")

    def halves(self, block: Array) -> tuple[Array, Array]:
        """Z and NZ, for Z = (γK + δN)⁻¹X."""
        solved = self._parts.elliptic.inverse @ block
        solved[~self._free] = 0
        return solved, self._parts.N @ solved

    @cached_property
    def operator(self) -> Operator:
        """Γ."""
        solve, N = self._parts.elliptic.inverse, self._parts.N
        return product(solve, N, self._mask, solve, name="the bi-Laplacian covariance")

    @cached_property
    def factor(self) -> Operator:
        """(γK + δN)⁻¹ times a rectangular factor of N."""
        solve = self._parts.elliptic.inverse
        return product(solve, self._mask, mass_factor(self.V), name="the bi-Laplacian's factor")

    @cached_property
    def inverse(self) -> Operator:
        """(γK + δN) N⁻¹ (γK + δN)."""
        A, solve = self._parts.A, self._parts.mass.inverse
        return product(A, solve, A, self._mask, name="the bi-Laplacian precision")

    def logdet(self) -> float:
        """From the determinants of the two sparse matrices."""
        parts = self._parts
        pinned = self.layout.comm.allreduce(int(np.sum(~self._free)))
        return parts.mass.logdet() - 2 * parts.elliptic.logdet() - pinned * parts.pinned_log

    def pinned(self, free: Mask) -> Covariance:
        """The same operator with zero values at the other nodes."""
        other = copy.copy(self)
        for cached in ("_parts", "_mask", "operator", "factor", "inverse"):
            vars(other).pop(cached, None)
        other._free = free
        return other


class _Parts:
    """The two matrices of a bi-Laplacian, and their solvers, which factorise when first used."""

    def __init__(self, prior: BiLaplacian) -> None:
        layout, dimension = prior.layout, prior.V.mesh.topology.dim
        A, A_entry = prior._assemble(prior.gamma, prior.delta, prior.robin)
        N, N_entry = prior._assemble(0.0, 1.0, 0.0)
        self.A, self.N = from_petsc(A, layout, layout), from_petsc(N, layout, layout)
        self.elliptic = Solver(A, layout, "fem_oed_prior_", dimension, definite=True)
        self.mass = Solver(N, layout, "fem_oed_mass_", dimension, definite=True)
        self.pinned_log = math.log(N_entry) - 2 * math.log(A_entry)
