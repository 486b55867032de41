"""What the linear and the nonlinear finite-element models share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from fem_oed.fem.assembly import with_stated_rules
from fem_oed.fem.boundary import FormulaCondition
from fem_oed.fem.domain import FunctionDomain
from fem_oed.fem.fields import current, require_mesh
from fem_oed.fem.models.point_sources import PointLoads, PointSource
from fem_oed.fem.models.schedule import Schedule
from fem_oed.fem.models.sensitivity import Equation
from fem_oed.fem.models.stage_path import StagePath
from fem_oed.fem.models.variables import VARIABLE_TYPES, Variable
from fem_oed.fem.nodal import nodal_values, state_function
from fem_oed.fem.snapshot import Snapshot, key_of, values_of
from fem_oed.fem.spaces import layout_of
from fem_oed.operators.models.model import Changes, Model
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.memory import require_memory

_NEGLIGIBLE = 0.01  # of the range of the initial mean
_ROUNDING = 1e-9  # of the largest initial or boundary value


class Sources(NamedTuple):
    """The sources that pictures can mark: those at points, and f if it is given as a field."""

    points: PointLoads
    field: Any = None


class FiniteElementModel(Model, ABC):
    """A model whose state is a function in a DOLFINx space, V."""

    _given_forms: dict[str, Any]
    _scheduled: frozenset[int] = frozenset()  # the keys of variables that `moved` sets by window

    def __init__(
        self,
        V: fem.FunctionSpace,
        time: TimeGrid,
        bcs: Sequence[Any],
        point_sources: Sequence[PointSource],
        pin_dirichlet: bool,
    ) -> None:
        super().__init__(layout_of(V), time)
        if time.steps is None:
            raise InputError("time needs steps, the number of time steps, or step.")
        self.V, self.bcs = V, list(bcs) if isinstance(bcs, Iterable) else [bcs]
        self.domain = FunctionDomain(V, self.layout)
        for number, bc in enumerate(map(current, self.bcs)):
            if not isinstance(bc, fem.DirichletBC):
                raise InputError(f"bcs[{number}] must come from dolfinx.fem.dirichletbc.")
            if not V._cpp_object.contains(bc._cpp_object.function_space):
                raise InputError(f"bcs[{number}] is not on V or one of its subspaces, V.sub(i).")
            if hasattr(bc.g, "x") and bc.g.function_space.mesh is not V.mesh._cpp_object:
                raise InputError(f"bcs[{number}] takes its values from a Function on another mesh.")
            dofs, owned = bc.dof_indices()
            self.constrained[dofs[:owned]] = True
        self.pinned = pin_dirichlet
        self._conditions = Snapshot(self.bcs if pin_dirichlet else [])
        self._points = PointLoads(V, point_sources)
        self.sources = Sources(self._points)
        self._stage_count = int(time.lengths.sum()) * self.scheme.stages

    def state(self, field: Any) -> Array:
        """This rank's rows of a state given as a field, or as an array."""
        if not isinstance(field, np.ndarray | Real):
            field = nodal_values(self.V, field, "The state")(0.0)[: self.layout.local]
        return super().state(field)

    def function(self, state: Array) -> fem.Function:
        """A state as a DOLFINx function."""
        return state_function(self.V, state)

    def start_concerns(self, initial: Array) -> list[str]:
        """A warning if pinned nodes, which no reading corrects, start off their boundary value."""
        if not self.pinned:
            return []
        wanted = self.function(initial).x.array
        with self._conditions.at(0.0):
            conditions = [current(bc) for bc in self.bcs]
            for bc in conditions:
                bc.set(wanted)
            given = [initial, *(values_of(bc.g) for bc in conditions)]
            scale = max(np.abs(values[np.isfinite(values)]).max(initial=0) for values in given)
        # A boundary value need not be defined at 0, where no step takes it.
        gaps = np.nan_to_num(np.abs(wanted[: len(initial)] - initial), posinf=0)
        worst = [(gaps[i], initial[i], wanted[i]) for i in np.argsort(gaps)[-1:]]
        comm = self.layout.comm
        gap, found, boundary_value = max(comm.allreduce(worst))
        highest = max(comm.allgather(initial.max(initial=-np.inf)))
        spread = highest - min(comm.allgather(initial.min(initial=np.inf)))
        if gap <= _NEGLIGIBLE * spread + _ROUNDING * max(comm.allgather(scale)):
            return []
        return [
            f"The initial mean is {found:.6g} at a pinned node whose boundary value is "
            f"{boundary_value:.6g}. Estimates at time 0 keep that mean, with no uncertainty. "
            "Give a mean that meets the boundary values."
        ]

    def _check(self, form: Any, rank: int, name: str) -> ufl.Form:
        form = current(form)
        if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
            raise InputError(f"{name} must be a {'bilinear' if rank == 2 else 'linear'} UFL form.")
        if any(argument.ufl_function_space() != self.V for argument in form.arguments()):
            raise InputError(f"{name} has a test or trial function that is not from V.")
        require_mesh(self.V.mesh, form, name)
        return form

    def _stage_time(self, number: int) -> float:
        return self.scheme.stage_time(number, self.time)

    def _stage_length(self, number: int) -> float:
        """γΔt, the factor on the spatial terms."""
        if self.scheme.is_steady:
            return 1.0
        return self.scheme.fraction * self.time.step_length(self.scheme.step_of(number))

    @abstractmethod
    def _solve_stage(self, number: int, start: Array) -> Array:
        """A stage's result for one state, with sources and boundary values."""

    def _require_room_for_path(self) -> None:
        size = 8.0 * self._stage_count * self.layout.counts.max()
        require_memory(self.layout.comm, size, "The trajectory", "Take fewer steps or more ranks.")

    def _run(self, starts: Array, label: str) -> StagePath:
        """Every stage's result, from the initial state or from each window's start."""
        with progress(label, self._stage_count) as tick:
            return StagePath(self.scheme, self.time, self._solve_stage, starts, tick)

    @cached_property
    @abstractmethod
    def _equation(self) -> Equation:
        """The forms to differentiate."""

    @abstractmethod
    def _built_again(self, **arguments: Any) -> "FiniteElementModel":
        """A model of the same kind on the same space and times, with these keywords."""

    def moved(self, changes: Changes) -> Model:
        """The model built again, with these rows added to some of its Constants or Functions."""
        if not all(isinstance(variable, VARIABLE_TYPES) for variable, _ in changes):
            return super().moved(changes)
        schedule = Schedule([(self._variable(each), rows) for each, rows in changes], self.time)
        scheduled, points = schedule.applied_to, self._points
        with self._equation.snapshot.restored():
            schedule.start()
            model = self._built_again(
                **{name: scheduled(form) for name, form in self._given_forms.items()},
                bcs=[
                    bc.anew(scheduled(bc.formula))
                    if isinstance(bc, FormulaCondition)
                    else scheduled(bc)
                    for bc in self.bcs
                ],
                point_sources=[
                    replace(source, rate=scheduled(rate))
                    for source, rate in zip(points.sources, points.rates, strict=True)
                ],
                pin_dirichlet=self.pinned,
            )
        model.domain, model._scheduled = self.domain, schedule.varying
        return model

    def _equation_of(
        self, state: fem.Function, mass: ufl.Form, residual: ufl.Form, snapshot: Snapshot
    ) -> Equation:
        change = fem.Function(self.V)
        inertia = ufl.action(with_stated_rules(mass), change)
        inertia = ufl.Form([]) if self.scheme.is_steady else inertia
        return Equation(state, change, inertia, residual, self.bcs, self._points, snapshot)

    def _variable(self, given: Any) -> Variable:
        if key_of(given) == key_of(self._equation.state):
            raise InputError(
                "its variable is the state itself. The background says how uncertain the initial "
                "state is; an unknown is another Constant or Function of the residual."
            )
        return Variable(given, self._equation.snapshot, self.V)
