"""A nonlinear weak form, and its linearisation about a trajectory."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from fem_oed.fem.compiler import compiling
from fem_oed.fem.fields import Transient, current, made_of, set_time
from fem_oed.fem.linear_model import FiniteElementModel, LinearModel
from fem_oed.fem.snapshot import Snapshot
from fem_oed.operators.model import Model
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.runtime.errors import ComputationError, InputError
from fem_oed.runtime.memory import require_memory

_NEWTON = {
    "snes_rtol": 1e-12,
    "snes_stol": 1e-11,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}


def _with_fixed_rules(form: ufl.Form) -> ufl.Form:
    """The form with its quadrature stated, since UFL would guess another for its derivative."""
    mesh, integrals = form.ufl_domain(), []
    curved = mesh.ufl_coordinate_element().embedded_superdegree * mesh.topological_dimension
    for integral in form.integrals():
        degree = np.max(estimate_total_polynomial_degree(expand_derivatives(integral.integrand())))
        degree += 0 if mesh.is_piecewise_linear_simplex_domain() else curved
        rule = {"quadrature_degree": int(degree)} | integral.metadata()
        integrals.append(integral.reconstruct(metadata=rule))
    return ufl.Form(integrals)


class _Newton(NonlinearProblem):
    def __del__(self) -> None:
        """Leave the PETSc objects to petsc4py, which waits for a collective point.

        DOLFINx would destroy them at once, and ranks collect their garbage at different times.
        """


class NonlinearModel(FiniteElementModel):
    """The model m(∂u/∂t, w) + F(u; w) = 0, stepped by backward Euler and Newton's method.

    A `Problem` uses its linearisation about the trajectory from the background's mean.

    Args:
        u: The Function in which `residual` is written.
        time: Steps and windows.
        residual: The linear form F, or a `Transient` of it.
        mass: The bilinear form m, which must not depend on u. Default: the L² inner product.
        bcs: DOLFINx Dirichlet conditions.
        pin_dirichlet: Whether covariances leave out the Dirichlet nodes.
    """

    def __init__(
        self,
        u: fem.Function,
        time: TimeGrid,
        *,
        residual: Any,
        mass: Any = None,
        bcs: Sequence[Any] = (),
        pin_dirichlet: bool = False,
    ) -> None:
        if not isinstance(u, fem.Function):
            raise InputError("u must be the DOLFINx Function in which the residual is written.")
        V = u.function_space
        super().__init__(V, time, bcs, pin_dirichlet)
        if mass is None:
            mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        self._check(residual, 1, "residual")
        self._check(mass, 2, "mass")
        if u not in current(residual).coefficients() or u in current(mass).coefficients():
            raise InputError("residual must depend on u, and mass must not.")
        residual = made_of(_with_fixed_rules(current(residual)), residual)
        self._given = Snapshot([residual, mass, *self.bcs])
        self._u, self._before, self._residual, self._mass = u, fem.Function(V), residual, mass
        change = ufl.action(current(mass), u) - ufl.action(current(mass), self._before)
        with compiling() as options:
            self._newton = _Newton(
                change + fem.Constant(V.mesh, time.dt) * current(residual),
                u,
                bcs=[current(bc) for bc in self.bcs],
                petsc_options_prefix="fem_oed_newton_",
                petsc_options=_NEWTON,
                jit_options=options,
            )

    def _set(self, function: fem.Function, state: Array) -> None:
        function.x.array[: self.layout.local] = state
        function.x.scatter_forward()

    def _step(self, number: int, state: Array) -> Array:
        with self._given.at(number * self.time.dt):
            self._set(self._before, state)
            self._set(self._u, state)
            self._newton.solve()
            state = self._u.x.array[: self.layout.local].copy()
        if (reason := self._newton.solver.getConvergedReason()) <= 0:
            raise ComputationError(
                f"Newton's method failed in the step to t = {number * self.time.dt:g} "
                f"(SNES reason {reason}). Take more steps, or start where the residual is defined."
            )
        return state

    def advance(self, window: int, states: Array) -> Array:
        """A block of states one window later, by the nonlinear model."""
        states = states.copy()
        for state in states.T:
            for number in self.time.step_numbers(window):
                state[:] = self._step(number, state)
        return states

    def about(self, initial: Array) -> Model:
        """The tangent model along the trajectory from `initial`."""
        steps = int(self.time.lengths.sum())
        size = 8.0 * steps * self.layout.counts.max()
        require_memory(self.layout.comm, size, "The trajectory", "Take fewer steps or more ranks.")
        path = [initial]
        with progress("Running the nonlinear model", steps) as advance:
            for number in range(1, steps + 1):
                path.append(self._step(number, path[-1]))
                advance()

        def update(time: float) -> None:
            set_time([self._residual], time)
            self._set(self._u, path[round(time / self.time.dt)])

        jacobian = ufl.derivative(current(self._residual), self._u, ufl.TrialFunction(self.V))
        ends = [path[number] for number in np.cumsum([0, *self.time.lengths])]
        with self._given.at(self.time.dt):
            return _Tangent(self, Transient(jacobian, update), self._mass, ends)


class _Tangent(LinearModel):
    """The affine model that follows a nonlinear trajectory to first order."""

    linearised = True

    def __init__(self, model: NonlinearModel, jacobian: Any, mass: Any, ends: list[Array]) -> None:
        super().__init__(
            model.V,
            model.time,
            operator=jacobian,
            mass=mass,
            bcs=model.bcs,
            pin_dirichlet=model.pinned,
        )
        self._ends = np.column_stack(ends)

    def advance(self, window: int, states: Array) -> Array:
        moved = self.windows[window] @ (states - self._ends[:, [window]])
        return self._ends[:, [window + 1]] + moved
