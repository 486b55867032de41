"""Any linear weak form, stepped by backward Euler."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_oed.fem import assembly
from fem_oed.fem.compiler import compile_form
from fem_oed.fem.domain import FunctionDomain
from fem_oed.fem.fields import Transient, current, nodal_values, state_function
from fem_oed.fem.snapshot import Snapshot
from fem_oed.fem.spaces import layout_of
from fem_oed.linalg.draws import signs
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.matrices import from_petsc
from fem_oed.linalg.operator import Operator
from fem_oed.linalg.sizing import ENTRY_BYTES
from fem_oed.linalg.solver import Solver
from fem_oed.operators.model import Model, Pencil
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.memory import rank_memory

_MOST_KEPT = 400  # factorisations; each may hold communicators, of which MPI has about 2,000


class FiniteElementModel(Model):
    """A model whose state is a function in a DOLFINx space, V."""

    def __init__(
        self, V: fem.FunctionSpace, time: TimeGrid, bcs: Sequence[Any], pin_dirichlet: bool
    ) -> None:
        super().__init__(layout_of(V), time)
        if time.steps is None:
            raise InputError("time needs steps, the number of backward Euler steps.")
        self.V, self.bcs = V, list(bcs) if isinstance(bcs, Iterable) else [bcs]
        self.domain = FunctionDomain(V, self.layout)
        for number, bc in enumerate(map(current, self.bcs)):
            if not isinstance(bc, fem.DirichletBC):
                raise InputError(f"bcs[{number}] must come from dolfinx.fem.dirichletbc.")
            if not V._cpp_object.contains(bc._cpp_object.function_space):
                raise InputError(f"bcs[{number}] is not on V or one of its subspaces, V.sub(i).")
            dofs, owned = bc.dof_indices()
            self.constrained[dofs[:owned]] = True
        self.pinned = pin_dirichlet

    def state(self, field: Any) -> Array:
        """This rank's rows of a state given as a field, or as an array."""
        if not isinstance(field, np.ndarray | Real):
            field = nodal_values(self.V, field, "The state")(0.0)[: self.layout.local]
        return super().state(field)

    def function(self, state: Array) -> fem.Function:
        """A state as a DOLFINx function."""
        return state_function(self.V, state)

    def _check(self, form: Any, rank: int, name: str) -> ufl.Form:
        form = current(form)
        if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
            raise InputError(f"{name} must be a {'bilinear' if rank == 2 else 'linear'} UFL form.")
        if any(argument.ufl_function_space() != self.V for argument in form.arguments()):
            raise InputError(f"{name} has a test or trial function that is not from V.")
        return form


class _Step:
    """The matrices of a step at one time. Constrained rows of N are zero; those of S diagonal."""

    def __init__(
        self, N: PETSc.Mat, A: PETSc.Mat, dt: float, layout: Layout, fixed: Mask, dimension: int
    ) -> None:
        self._N, self._A, self._layout, self._dimension = N, A, layout, dimension
        self._rows, self._free = assembly.global_rows(N, fixed), ~fixed
        self._weights = np.abs(N.getDiagonal().array_r)
        self.entry = assembly.typical_entry(N)
        N.zeroRows(self._rows, 0.0)
        self.solver = self._shifted(dt, "fem_oed_step_")
        self.power = self.solver.powers(N)
        self.mass = from_petsc(N, layout, layout, "N")

    def _shifted(self, shift: float, prefix: str = "fem_oed_shift_") -> Solver:
        S = self._N.copy()
        S.axpy(shift, self._A, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        S.zeroRows(self._rows, self.entry)
        return Solver(S, self._layout, prefix, self._dimension)

    def pencil(self) -> Pencil:
        spatial = from_petsc(self._A, self._layout, self._layout, "the spatial operator")
        weights = np.where(self._weights > 0, self._weights, self.entry)
        probes = self._free[:, None] * signs(self._layout, 2, 0, "symmetry")
        form = self._layout.inner(probes, self.mass @ probes)
        symmetric = bool(abs(form[0, 1] - form[1, 0]) <= 1e-14 * abs(form[0, 0]))
        entries = self.solver.entries
        return Pencil(self.mass, spatial, self._shifted, self._free, weights, symmetric, entries)


class LinearModel(FiniteElementModel):
    """The model m(∂u/∂t, w) + a(u, w) = l(w), with coefficients taken at each step's end.

    Wrap whatever changes in time in a `Transient`. If neither bilinear form does, they are
    factorised once. Coefficients keep the values that they have when the model is built.

    Args:
        V: The state's space, which may be vector-valued or mixed.
        time: Steps and windows.
        operator: The bilinear form a.
        mass: The bilinear form m. Default: the L² inner product.
        load: The linear form l.
        bcs: DOLFINx Dirichlet conditions.
        pin_dirichlet: Whether covariances leave out the Dirichlet nodes.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        time: TimeGrid,
        *,
        operator: Any,
        mass: Any = None,
        load: Any = None,
        bcs: Sequence[Any] = (),
        pin_dirichlet: bool = False,
    ) -> None:
        super().__init__(V, time, bcs, pin_dirichlet)
        if mass is None:
            mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        self._forms = compile_form(
            [self._check(mass, 2, "mass"), self._check(operator, 2, "operator")]
        )
        self._load = None if load is None else compile_form(self._check(load, 1, "load"))
        self._forcing = [load, *self.bcs]
        self._varies = any(isinstance(form, Transient) for form in (mass, operator))
        self._bilinear, self._linear = Snapshot([mass, operator]), Snapshot(self._forcing)
        self._offsets: dict[Any, Array] = {}
        self._steps: dict[int, _Step] = {}
        self._steps[1] = first = self._assemble(1)
        self._first_forcing = self._forcing_at(1)
        if self._varies:
            self.windows = [self._varying_window(i) for i in range(time.windows)]
        else:
            by_length = {length: first.power(int(length)) for length in np.unique(time.lengths)}
            self.windows = [by_length[length] for length in time.lengths]
            self.pencil = first.pencil()

    def _assemble(self, number: int) -> _Step:
        # Under MPI, dropped matrices and factors wait for this, on the communicator they live on.
        PETSc.garbage_cleanup(self.V.mesh.comm)
        with self._bilinear.at(number * self.time.dt):
            N, A = (assembly.matrix(form, "The model") for form in self._forms)
        return _Step(N, A, self.time.dt, self.layout, self.constrained, self.V.mesh.topology.dim)

    @cached_property
    def _room(self) -> float:
        """How many steps keep their factorisation."""
        size = 2 * ENTRY_BYTES * self._steps[1].solver.entries
        return min(_MOST_KEPT, 0.25 * rank_memory(self.layout.comm) / size)

    def _step(self, number: int) -> _Step:
        number = number if self._varies else 1
        if number in self._steps:
            return self._steps[number]
        step = self._assemble(number)
        if len(self._steps) < self._room:
            self._steps[number] = step
        return step

    def _varying_window(self, window: int) -> Operator:
        numbers = self.time.step_numbers(window)

        def apply(block: Array) -> Array:
            for number in numbers:
                block = self._step(number).power(1).action(block)
            return block

        def transpose(block: Array) -> Array:
            for number in reversed(numbers):
                block = self._step(number).power(1).T.action(block)
            return block

        return Operator(self.layout, self.layout, apply, transpose, "the window operator")

    def _forcing_at(self, number: int) -> Array:
        """Δt l(w) at the free nodes, and the boundary values at the others."""
        time = number * self.time.dt
        values = fem.Function(self.V).x.array
        with self._linear.at(time):
            if self._load is not None:
                values[: self.layout.local] = self.time.dt * assembly.vector(self._load, self.V)
            for bc in self.bcs:
                current(bc).set(values)
        forcing = values[: self.layout.local].copy()
        if not np.isfinite(self.layout.sum(np.abs(forcing).sum(keepdims=True))[0]):
            raise InputError(f"source or boundary has a value that is not finite at t = {time:g}.")
        return forcing

    def _offset(self, window: int) -> Array:
        """Where the sources and boundary values take a zero state."""
        steady = not any(isinstance(item, Transient) for item in self._forcing)
        state = np.zeros(self.layout.local)
        if steady and not any(self.layout.comm.allgather(self._first_forcing.any())):
            return state
        key = (self.time.lengths[window],) if steady and not self._varies else window
        if key not in self._offsets:
            for number in self.time.step_numbers(window):
                forcing = self._first_forcing if steady else self._forcing_at(number)
                step = self._step(number)
                right = np.where(self.constrained, step.entry * forcing, forcing)
                state = step.solver.inverse @ (right + step.mass @ state)
            self._offsets[key] = state
        return self._offsets[key]

    def advance(self, window: int, states: Array) -> Array:
        """A block of states one window later, with sources and boundary values."""
        return self.windows[window] @ states + self._offset(window)[:, None]
