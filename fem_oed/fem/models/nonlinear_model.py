"""A nonlinear weak form, and its linearisation about a trajectory."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem, assemble_matrix
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from fem_oed.fem.compiler import compiling
from fem_oed.fem.fields import Transient, current, made_of, set_time
from fem_oed.fem.models.element_model import FiniteElementModel
from fem_oed.fem.models.linear_model import LinearModel
from fem_oed.fem.models.point_sources import PointSource
from fem_oed.fem.models.sensitivity import Equation
from fem_oed.fem.models.stage_path import StagePath
from fem_oed.fem.nodal import set_owned
from fem_oed.fem.snapshot import Snapshot
from fem_oed.operators.models.model import Changes, Model, Response
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import ComputationError, InputError

_PREFIX = "fem_oed_newton_"
_REDUCTION = 1e-6  # of the first residual, which a stage must reach whatever the options say
_ROUNDING = 1e-11  # a relative change of the state that is too small to pursue


def _configure(newton: PETSc.SNES) -> None:
    """Our defaults, and then the user's PETSc options, which win and stay for later models."""
    newton.setTolerances(rtol=1e-12, stol=_ROUNDING)
    linear = newton.getKSP()
    linear.pc.setType("lu")
    linear.pc.setFactorSolverType("mumps")
    # One application of a mere preconditioner is no solve, and its short steps pass for the end.
    preconditioner = PETSc.Options(_PREFIX).getString("pc_type", "lu")
    linear.setType("preonly" if preconditioner in ("lu", "cholesky") else "gmres")
    newton.setFromOptions()


def _with_fixed_rules(form: ufl.Form) -> ufl.Form:
    """The form with its quadrature stated, since UFL would guess another for its derivative.

    Unlike `with_stated_rules`, it gives each integral the rule for its own degree.
    """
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
    """The model m(∂u/∂t, w) + F(u; w) = 0, with Newton's method in each time step.

    A `Problem` uses its linearisation about the trajectory from the background's mean. The
    `outer` of `assimilate` and the `draws` of `place` linearise it about other trajectories.

    Args:
        u: The Function in which `residual` is written.
        time: Steps and windows.
        residual: The linear form F, or a `Transient` of it.
        mass: The bilinear form m, which must not depend on u. Default: the L² inner product.
        bcs: DOLFINx Dirichlet conditions.
        point_sources: `PointSource`s, whose loads stand on the right-hand side.
        pin_dirichlet: Whether covariances leave out the Dirichlet nodes.
    """

    is_linear = False

    def __init__(
        self,
        u: fem.Function,
        time: TimeGrid,
        *,
        residual: Any,
        mass: Any = None,
        bcs: Sequence[Any] = (),
        point_sources: Sequence[PointSource] = (),
        pin_dirichlet: bool = False,
    ) -> None:
        if not isinstance(u, fem.Function):
            raise InputError("u must be the DOLFINx Function in which the residual is written.")
        V = u.function_space
        super().__init__(V, time, bcs, point_sources, pin_dirichlet)
        if mass is None:
            mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        self._check(residual, 1, "residual")
        self._check(mass, 2, "mass")
        if u not in current(residual).coefficients() or u in current(mass).coefficients():
            raise InputError("residual must depend on u, and mass must not.")
        self._given_forms = {"residual": residual, "mass": mass}
        residual = made_of(_with_fixed_rules(current(residual)), residual)
        self._given = Snapshot([residual, mass, *self.bcs, *self._points.rates])
        self._u, self._start, self._residual, self._mass = u, fem.Function(V), residual, mass
        change = ufl.action(current(mass), u) - ufl.action(current(mass), self._start)
        self._length = fem.Constant(V.mesh, self._stage_length(1))
        spatial = self._length * current(residual)
        with compiling() as options:
            self._newton = _Newton(
                spatial if self.scheme.is_steady else change + spatial,
                u,
                bcs=[current(bc) for bc in self.bcs],
                petsc_options_prefix=_PREFIX,
                jit_options=options,
            )
        _configure(self._newton.solver)
        self._point_load = self._newton.b.duplicate()

    def _solve_stage(self, number: int, start: Array) -> Array:
        time, newton = self._stage_time(number), self._newton
        with self._given.at(time):
            set_owned(self._start, start)
            set_owned(self._u, start)
            self._length.value[...] = self._stage_length(number)
            load = self._length.value * self._points.load()
            self._point_load.array_w[:] = np.where(self.constrained, 0, load)
            newton.x.array_w[:] = start
            newton.solver.solve(self._point_load if self._points.rates else None, newton.x)
            reason, result = newton.solver.getConvergedReason(), newton.x.array_r.copy()
            if reason <= 0:
                raise ComputationError(
                    f"Newton's method failed in the step to t = {time:g} (SNES reason {reason}). "
                    "Take more steps, or start where the residual is defined."
                )
            first, last = self._residual_norms(start), self._residual_norms(result)
            unmet = ~(last <= _REDUCTION * first)
            if unmet.any() and (unmet := unmet & ~(last <= self._rounding(result))).any():
                raise ComputationError(
                    f"Newton's method stopped early in the step to t = {time:g} (SNES reason "
                    f"{reason}): the residual went from {first[unmet][0]:.3g} to "
                    f"{last[unmet][0]:.3g}, and must fall by a factor of {1 / _REDUCTION:.0e}. "
                    f"Tighten or remove the -{_PREFIX} options, or take more steps."
                )
        return result

    def _norms(self, *parts: Array) -> Array:
        return np.sqrt(self.layout.comm.allreduce(np.array([part @ part for part in parts])))

    def _residual_norms(self, state: Array) -> Array:
        """Of the free rows and of the Dirichlet rows, whose units differ, computed afresh."""
        newton = self._newton
        newton.x.array_w[:] = state
        newton.solver.computeFunction(newton.x, newton.b)
        residual = newton.b.array_r
        return self._norms(residual[~self.constrained], residual[self.constrained])

    def _rounding(self, state: Array) -> Array:
        """What is left of those norms when the state is as good as it gets."""
        jacobian = self._newton.A
        set_owned(self._u, state)
        jacobian.zeroEntries()
        assemble_matrix(jacobian, self._newton.J, bcs=[current(bc) for bc in self.bcs])
        jacobian.assemble()
        starts, columns, entries = jacobian.getValuesCSR()
        absolute = jacobian.duplicate()
        absolute.setValuesCSR(starts, columns, np.abs(entries))
        absolute.assemble()
        size, terms = absolute.createVecs()
        size.array_w[:] = np.abs(state)
        absolute.mult(size, terms)
        norms = self._norms(terms.array_r[~self.constrained], state)
        for made in (absolute, size, terms):
            made.destroy()
        return _ROUNDING * norms

    def advance(self, window: int, states: Array) -> Array:
        """A block of states one window later, by the nonlinear model."""
        states = states.copy()
        for state in states.T:
            state[:] = self.scheme.march(self._solve_stage, state, self.time.step_numbers(window))
        return states

    def about(self, initial: Array) -> Model:
        """The tangent model along the trajectory from `initial`."""
        return self.along(initial)

    def along(self, starts: Array) -> Model:
        """The tangent model along the runs from each window's start."""
        self._require_room_for_path()
        path = self._run(starts, "Running the nonlinear model")
        stages = range(1, self._stage_count + 1)
        state_at = {self._stage_time(number): path.results[number] for number in stages}

        def update(time: float) -> None:
            set_time([self._residual], time)
            set_owned(self._u, state_at[time])

        jacobian = ufl.derivative(current(self._residual), self._u, ufl.TrialFunction(self.V))
        with self._given.at(self._stage_time(1)):
            return _Tangent(self, Transient(jacobian, update), path)

    def response(self, variable: Any, initial: Array) -> Response:
        """The derivative of each window by a variable, along the trajectory from `initial`."""
        return self.about(self.state(initial)).response(variable, initial)

    @cached_property
    def _equation(self) -> Equation:
        mass, residual = current(self._mass), current(self._residual)
        return self._equation_of(self._u, mass, residual, self._given)

    def _built_again(self, **arguments: Any) -> FiniteElementModel:
        return NonlinearModel(self._u, self.time, **arguments)


class _Tangent(LinearModel):
    """The affine model that follows a nonlinear trajectory to first order."""

    linearised = True

    def __init__(self, model: NonlinearModel, jacobian: Any, path: StagePath) -> None:
        super().__init__(
            model.V,
            model.time,
            operator=jacobian,
            mass=model._mass,
            bcs=model.bcs,
            pin_dirichlet=model.pinned,
        )
        self._model, self._path, self._scheduled = model, path, model._scheduled
        self.sources = model.sources

    def advance(self, window: int, states: Array) -> Array:
        moved = self.windows[window] @ (states - self._path.window_start(window)[:, None])
        return self._path.window_end(window)[:, None] + moved

    @property
    def full_model(self) -> Model:
        return self._model

    @cached_property
    def _equation(self) -> Equation:
        return self._model._equation

    def moved(self, changes: Changes) -> Model:
        """The nonlinear model with the variables changed."""
        return self._model.moved(changes)

    def _path_from(self, initial: Array) -> Callable[[], StagePath]:
        """The trajectory that it was linearised about, which its windows follow too."""
        return lambda: self._path
