"""How the forcing of a stage changes with a variable, by differentiating the model's forms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import coo_array
from ufl.algorithms.analysis import extract_type

from fem_oed.fem import assembly
from fem_oed.fem.boundary import FormulaCondition
from fem_oed.fem.compiler import compile_expression, compile_form
from fem_oed.fem.fields import current
from fem_oed.fem.models.point_sources import PointLoads
from fem_oed.fem.models.variables import Variable
from fem_oed.fem.nodal import nodal_values, set_owned, state_function
from fem_oed.fem.snapshot import Snapshot, inputs_of, key_of, values_of
from fem_oed.fem.spaces import cell_dofs, global_dofs, layout_of
from fem_oed.linalg.matrices import from_petsc, from_rows
from fem_oed.linalg.operator import Operator
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.runtime.errors import InputError

Entries = tuple[Indices, Indices, Array]  # global rows, global columns, values


@dataclass(frozen=True, eq=False)
class Equation:
    """What a stage solves: m(change, w) + γΔt·(F(state; w) − point loads) = 0.

    Attributes:
        state: The Function for the stage's result.
        change: That for the result minus the stage's start.
        inertia: The linear form m(change, w), with its quadrature stated.
        residual: The linear form F(state; w), likewise.
        bcs: Dirichlet conditions, of which later ones win.
        points: The point sources.
        snapshot: The values in all of these.
    """

    state: fem.Function
    change: fem.Function
    inertia: ufl.Form
    residual: ufl.Form
    bcs: Sequence[Any]
    points: PointLoads
    snapshot: Snapshot


class _FormulaValues:
    """The derivative of boundary values that a formula gives, at the rows that it sets."""

    def __init__(self, V: fem.FunctionSpace, formula: Any, rows: Mask, variable: Variable) -> None:
        self._V, self._rows, self._space = V, rows, variable.space
        self._derivative = variable.derivative(formula)
        self.inputs = inputs_of(self._derivative)
        self.vanishes = isinstance(self._derivative, ufl.classes.Zero)

    @cached_property
    def _nodal(self) -> Any:
        return nodal_values(self._V, self._derivative, "A boundary value")

    def column(self) -> Array:
        return np.where(self._rows, self._nodal(0.0)[: len(self._rows)], 0.0)

    @cached_property
    def _touching(self) -> tuple[Indices, Array, fem.Expression]:
        """The cells that hold those rows, and the share of each cell in each of its nodes."""
        V, dofs = self._V, cell_dofs(self._V)
        counts = fem.Function(V).x
        counts.array[:] = np.bincount(dofs.ravel(), minlength=len(counts.array))
        counts.scatter_reverse(assembly.ADD)
        shares = state_function(V, self._rows / counts.array[: len(self._rows)]).x.array[dofs]
        cells = np.flatnonzero(shares.any(axis=1)).astype(np.int32)
        points = V.element.interpolation_points
        return cells, shares[cells], compile_expression(self._derivative, points, V.mesh.comm)

    def entries(self) -> Entries:
        cells, shares, compiled = self._touching
        rows = global_dofs(self._V)[cell_dofs(self._V)[cells]]
        columns = global_dofs(self._space)[cell_dofs(self._space)[cells]]
        values = compiled.eval(self._V.mesh, cells).reshape(*rows.shape, columns.shape[1])
        cell, node = np.nonzero(shares)
        weighted = shares[cell, node, None] * values[cell, node]
        return rows[cell, node].repeat(columns.shape[1]), columns[cell].ravel(), weighted.ravel()


class _CopiedValues:
    """The derivative of boundary values that are θ itself: each row copies one of θ's."""

    inputs: Sequence[Any] = ()
    vanishes = False

    def __init__(self, V: fem.FunctionSpace, bc: Any, rows: Mask, variable: Variable) -> None:
        self._variable, self._layout, self._rows = variable, layout_of(V), np.flatnonzero(rows)
        # The condition shows which row it takes from where, when θ holds its own row numbers.
        own, marks = values_of(bc.g), fem.Function(V).x.array
        found = own.copy()
        numbers = np.arange(own.size) if variable.space is None else global_dofs(variable.space)
        own[...] = numbers.reshape(own.shape)
        bc.set(marks)
        own[...] = found
        self._sources = marks[self._rows].astype(int)

    def column(self) -> Array:
        column = np.zeros(self._layout.local)
        column[self._rows] = self._variable.direction.value.ravel()[self._sources]
        return column

    def entries(self) -> Entries:
        return self._layout.owned.start + self._rows, self._sources, np.ones(len(self._rows))


class Sensitivity:
    """The derivative of a stage's forcing by θ.

    At the free nodes it is minus that of the equation; at the others, that of the boundary values.

    Attributes:
        inputs: The keys of the Functions and Constants that it depends on.
        on_constrained: Whether θ is in the boundary value of any node.
        needs_state: Whether it depends on the trajectory.
        affine: Whether the equation is affine in θ and the state together.
    """

    def __init__(self, equation: Equation, variable: Variable) -> None:
        self._equation, self._variable = equation, variable
        self._V = equation.state.function_space
        self._layout = layout_of(self._V)
        self._length = fem.Constant(self._V.mesh, 1.0)
        self._form = self._differentiated_form()
        self._free, self._boundary = self._differentiated_conditions()
        self._rates = [
            variable.derivative(rate) if variable.is_in(rate) else ufl.zero()
            for rate in map(current, equation.points.rates)
        ]
        boundary_inputs = [one for part in self._boundary for one in part.inputs]
        rate_inputs = [one for rate in self._rates for one in inputs_of(rate)]
        form_inputs = [] if self._form.empty() else inputs_of(self._form)
        self.inputs = set(map(key_of, form_inputs + boundary_inputs + rate_inputs))
        self.on_constrained = bool(self._boundary)
        self.needs_state = bool(self.inputs & {key_of(equation.state), key_of(equation.change)})
        self.affine = not (self.needs_state or variable.key in self.inputs or self._switches())

    def _switches(self) -> bool:
        """Whether θ chooses between the branches of a conditional, which no derivative shows."""
        items = [current(item) for item in self._equation.snapshot.items]
        items = [item.formula if isinstance(item, FormulaCondition) else item for item in items]
        symbolic = [item for item in items if not isinstance(item, fem.DirichletBC)]
        tests = [test for item in symbolic for test in extract_type(item, ufl.classes.Condition)]
        return any(map(self._variable.is_in, tests))

    def _differentiated_form(self) -> ufl.Form:
        equation, variable = self._equation, self._variable
        whole = equation.inertia + self._length * equation.residual
        holding = [part for part in whole.integrals() if variable.is_in(part.integrand())]
        return variable.derivative(-ufl.Form(holding)) if holding else ufl.Form([])

    def _differentiated_conditions(self) -> tuple[Mask, list[_FormulaValues | _CopiedValues]]:
        conditions = [current(bc) for bc in self._equation.bcs]
        setter = np.full(self._layout.local, -1)
        for number, bc in enumerate(conditions):
            dofs, owned = bc.dof_indices()
            setter[dofs[:owned]] = number
        parts: list[_FormulaValues | _CopiedValues] = []
        for number, bc in enumerate(conditions):
            rows = setter == number
            if not self._variable.is_in(bc) or not any(self._layout.comm.allgather(rows.any())):
                continue
            if isinstance(bc, FormulaCondition):
                parts.append(_FormulaValues(self._V, bc.formula, rows, self._variable))
            else:
                parts.append(_CopiedValues(self._V, bc, rows, self._variable))
        return setter < 0, [part for part in parts if not part.vanishes]

    @cached_property
    def _compiled(self) -> fem.Form | None:
        return None if self._form.empty() else compile_form(self._form)

    def at(
        self, time: float, length: float, state: Array | None = None, start: Array | None = None
    ) -> Operator:
        """The derivative at a time and a γΔt. If it `needs_state`, give the result and start."""
        self._length.value[...] = length
        equation, numbers = self._equation, self._variable.space is None
        with equation.snapshot.at(time):
            if state is not None and start is not None:
                set_owned(equation.state, state)
                set_owned(equation.change, state - start)
            derivative, size = self._of_numbers() if numbers else self._of_field()
        if not np.isfinite(size):
            raise InputError(
                f"The model's derivative by an unknown is not finite at t = {time:g}. Give the "
                "unknown a mean at which the model is differentiable."
            )
        return derivative

    def _of_numbers(self) -> tuple[Operator, float]:
        direction, numbers = self._variable.direction.value, self._variable.layout
        columns = self._layout.zeros(numbers.size)
        for column, unit in zip(columns.T, np.eye(numbers.size), strict=True):
            direction[...] = unit.reshape(direction.shape)
            column += self._length.value * self._equation.points.load(self._rates)
            if self._compiled is not None:
                column += assembly.vector(self._compiled, self._V)
            column[~self._free] = 0
            for part in self._boundary:
                column += part.column()
        size = self._layout.sum(np.abs(columns).sum(keepdims=True)).item()
        return from_rows(self._layout, numbers, columns, "the load's derivative"), size

    def _of_field(self) -> tuple[Operator, float]:
        PETSc.garbage_cleanup(self._V.mesh.comm)
        matrix = self._boundary_matrix()
        if self._compiled is not None:
            interior = assembly.unchecked_matrix(self._compiled)
            interior.zeroRows(assembly.global_rows(interior, ~self._free), 0.0)
            interior.axpy(1.0, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            matrix.destroy()
            matrix = interior
        name = "the load's derivative"
        return from_petsc(matrix, self._layout, self._variable.layout, name), matrix.norm()

    def _boundary_matrix(self) -> PETSc.Mat:
        states, fields = self._layout, self._variable.layout
        nothing = np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0)
        # Boundary entries are few, so every rank may see them all and keep its own.
        pieces = [nothing]
        for part in self._boundary:
            pieces += states.comm.allgather(part.entries())
        rows, columns, values = map(np.concatenate, zip(*pieces, strict=True))
        mine = (rows >= states.owned.start) & (rows < states.owned.stop)
        places = rows[mine] - states.owned.start, columns[mine]
        local = coo_array((values[mine], places), shape=(states.local, fields.size)).tocsr()
        starts, columns = (part.astype(PETSc.IntType) for part in (local.indptr, local.indices))
        sizes = (states.local, states.size), (fields.local, fields.size)
        return PETSc.Mat().createAIJ(
            sizes, csr=(starts, columns, local.data), comm=self._V.mesh.comm
        )
