"""The bi-Laplacian covariance, which is a Matérn field on the mesh."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any, overload

import basix
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from fem_oed.fem import assembly
from fem_oed.fem.compiler import compile_expression, compile_form
from fem_oed.fem.fields import Transient
from fem_oed.fem.nodal import at_every_node
from fem_oed.fem.spaces import (
    cell_dof_ids,
    cell_dofs,
    global_dofs,
    layout_of,
    owned_cells,
    require_continuous,
)
from fem_oed.fem.subspaces import component_rows, scalar_spaces
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.matrices import from_petsc
from fem_oed.linalg.operator import Operator, diagonal, product
from fem_oed.linalg.selected_inverse import sandwich_diagonal
from fem_oed.linalg.solver import Solver
from fem_oed.operators.covariances.covariance import Covariance
from fem_oed.operators.covariances.scaled_covariance import Scaled
from fem_oed.operators.given_arrays import frozen
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.checks import positive
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.memory import Share, rank_memory
from fem_oed.runtime.ranks import on_root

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


def _for_each_axis(V: fem.FunctionSpace, name: str, given: Any) -> Array:
    """Positive numbers, one for each axis of a flat mesh."""
    dimension = V.mesh.geometry.dim
    if dimension != V.mesh.topology.dim:
        raise InputError(f"{name} must be one number on a mesh that is a curve or a surface.")
    if len(given) != dimension:
        raise InputError(
            f"{name} has {len(given)} entries; give a number, or one for each of {dimension} axes."
        )
    return np.array([positive(f"{name}[{axis}]", value) for axis, value in enumerate(given)])


def _nodal_std(V: fem.FunctionSpace, std: Any) -> Array:
    """This rank's rows of a standard deviation that is a field."""
    if isinstance(std, Transient):
        raise InputError("std changes in time; it must be a number or a steady field.")
    values, comm = at_every_node(V, std, "std"), V.mesh.comm
    if not all(comm.allgather(np.isfinite(values).all())):
        raise InputError("std is NaN or infinite at some nodes; it must be zero or positive.")
    for component in scalar_spaces(V):  # each may have units of its own
        rows = component_rows(V, [component])
        # A formula that touches zero may miss it by rounding, on either side.
        rounding = 1e-14 * max(comm.allgather(values[rows].max(initial=0)))
        if (least := min(comm.allgather(values[rows].min(initial=0)))) < -rounding:
            raise InputError(f"std falls to {least:.6g} at a node; it must be zero or positive.")
        values[rows & (values <= rounding)] = 0
    return values


class BiLaplacian(Covariance):
    """The covariance (γK + δN)⁻¹ N (γK + δN)⁻¹, for stiffness K and mass N.

    The components of a vector or mixed space are independent, and alike. The arguments cannot be
    changed afterwards, since matrices and results are kept.

    Args:
        V: A continuous Lagrange space.
        gamma: γ.
        delta: δ.
        robin: The coefficient of a boundary mass matrix added to γK + δN.
        stretch: A factor for each axis, by which the correlation reaches farther along it. K and
            the boundary term are then those of the mesh shrunk by these factors, times their
            product.
    """

    solves = 1

    def __init__(
        self,
        V: fem.FunctionSpace,
        gamma: float,
        delta: float,
        *,
        robin: float = 0.0,
        stretch: Sequence[float] | None = None,
    ) -> None:
        require_continuous(V, "BiLaplacian")
        super().__init__(layout_of(V))
        self.V = V
        self.gamma, self.delta = positive("gamma", gamma), positive("delta", delta)
        self.robin = positive("robin", robin, or_zero=True)
        self._free = np.ones(self.layout.local, dtype=bool)
        self.stretch = None if stretch is None else frozen(_for_each_axis(V, "stretch", stretch))
        self._note_coarse_cells(math.sqrt(8 * (2 - V.mesh.topology.dim / 2) * gamma / delta))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("V", "gamma", "delta", "robin", "stretch") and name in vars(self):
            raise AttributeError(f"A bi-Laplacian's {name} cannot be set; build a new BiLaplacian.")
        super().__setattr__(name, value)

    def _note_coarse_cells(self, length: float) -> None:
        sizes = assembly.cell_sizes(self.V, self.stretch)
        size = max(self.layout.comm.allgather(sizes.max(initial=0)))
        if length >= size:
            return
        if self.stretch is None:
            fault = f"A correlation length of {length:.3g} is below the largest cell's size, "
            fault += f"{size:.3g}"
        else:
            lengths = ", ".join(f"{along:.3g}" for along in length * self.stretch)
            fault = f"A cell spans {size / length:.3g} times the correlation lengths ({lengths})"
        self.concerns.append(
            f"{fault}, so the mesh cannot carry that field's variance. Refine the mesh."
        )

    @overload
    @staticmethod
    def matern(V: fem.FunctionSpace, std: float, correlation_length: Any) -> "BiLaplacian": ...

    @overload
    @staticmethod
    def matern(V: fem.FunctionSpace, std: Any, correlation_length: Any) -> Covariance: ...

    @staticmethod
    def matern(V: fem.FunctionSpace, std: Any, correlation_length: Any) -> Covariance:
        """The Matérn field with ν = 2 − d/2, whose correlation is near 0.14 at that length.

        Args:
            V: A continuous Lagrange space.
            std: A number, or a field or its array of nodal values, D. The covariance is then
                D C D, with C that of `std=1`.
            correlation_length: A number, or one for each axis.
        """
        require_continuous(V, "BiLaplacian")
        if not isinstance(std, Real):
            return Scaled(BiLaplacian.matern(V, 1.0, correlation_length), _nodal_std(V, std))
        d, stretch = V.mesh.topology.dim, None
        if isinstance(correlation_length, list | tuple) or np.ndim(correlation_length):
            lengths = _for_each_axis(V, "correlation_length", correlation_length)
            # About their geometric mean, the stretch keeps volumes, and so the mass matrix.
            correlation_length = math.exp(np.log(lengths).mean())
            stretch = (lengths / correlation_length).tolist()
        nu = 2 - d / 2
        kappa = math.sqrt(8 * nu) / positive("correlation_length", correlation_length)
        gamma = math.sqrt(math.gamma(nu) / (4 * math.pi) ** (d / 2)) / kappa**nu
        gamma /= positive("std", std)
        robin = gamma * kappa / _ROBIN
        return BiLaplacian(V, gamma, gamma * kappa**2, robin=robin, stretch=stretch)

    def _assemble(self, gamma: float, delta: float, robin: float) -> tuple[PETSc.Mat, float]:
        """γK + δN + the boundary term, and the diagonal entry given to pinned nodes."""
        mesh, u, w = self.V.mesh, ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        dx = ufl.dx(degree=_mass_degree(self.V))
        form = fem.Constant(mesh, delta) * ufl.inner(u, w) * dx
        slope_u, slope_w, area = ufl.grad(u), ufl.grad(w), 1
        if self.stretch is not None:
            stretch = ufl.diag(fem.Constant(mesh, self.stretch))
            slope_u, slope_w = ufl.dot(slope_u, stretch), ufl.dot(slope_w, stretch)
            normal = ufl.dot(stretch, ufl.FacetNormal(mesh))
            area = ufl.sqrt(ufl.dot(normal, normal))  # Nanson's formula
        form += fem.Constant(mesh, gamma) * ufl.inner(slope_u, slope_w) * dx
        if robin:
            form += fem.Constant(mesh, robin) * area * ufl.inner(u, w) * ufl.ds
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

    def diagonal(self) -> Array:
        """By selected inversion, on rank 0."""
        return self._parts.variances * self._free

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
        # What a pinned node's two diagonal entries add to log det N − 2 log det A.
        self.pinned_log = math.log(N_entry) - 2 * math.log(A_entry)
        self._layout, self._matrices = layout, (A, N)

    @cached_property
    def variances(self) -> Array:
        """This rank's rows of the diagonal of A⁻¹NA⁻¹."""
        layout, comm = self._layout, self._layout.comm
        shape, memory = (layout.local, layout.size), Share.ALL_FACTORS * rank_memory(comm)
        rows = [
            comm.gather(sparse.csr_array(M.getValuesCSR()[::-1], shape)) for M in self._matrices
        ]

        def invert() -> Array:
            A, N = (sparse.vstack(pieces, format="csr") for pieces in rows)
            return sandwich_diagonal(A, N, memory)

        return on_root(comm, invert)[layout.owned]
