"""Any linear weak form, stepped in time."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_oed.fem import assembly
from fem_oed.fem.compiler import compile_form
from fem_oed.fem.fields import Transient, current
from fem_oed.fem.models.element_model import FiniteElementModel
from fem_oed.fem.models.point_sources import PointSource
from fem_oed.fem.models.response import repeated, stepped
from fem_oed.fem.models.sensitivity import Equation, Sensitivity
from fem_oed.fem.models.stage import Stage, steady_stage
from fem_oed.fem.models.stage_path import StagePath
from fem_oed.fem.models.variables import VARIABLE_TYPES, Variable, changing_inputs
from fem_oed.fem.snapshot import Snapshot
from fem_oed.linalg.operator import Operator
from fem_oed.linalg.sizing import ENTRY_BYTES
from fem_oed.operators.models.model import Response
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.memory import Share, rank_memory

_LEAST_KEPT = 0.25  # of the stages of a model that changes
_MOST_KEPT = 400  # factorisations; each may hold communicators, of which MPI has about 2,000
_WATCHED_UPDATES = 9  # each must set its values on every call, so a few show what they set


class LinearModel(FiniteElementModel):
    """The model m(∂u/∂t, w) + a(u, w) = l(w), stepped by the time grid's scheme.

    Wrap whatever changes in time in a `Transient`. If neither bilinear form does, they are
    factorised once. Coefficients keep the values that they have when the model is built.

    Args:
        V: The state's space, which may be vector-valued or mixed.
        time: Steps and windows.
        operator: The bilinear form a.
        mass: The bilinear form m. Default: the L² inner product.
        load: The linear form l.
        bcs: DOLFINx Dirichlet conditions.
        point_sources: `PointSource`s, which add to l.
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
        point_sources: Sequence[PointSource] = (),
        pin_dirichlet: bool = False,
    ) -> None:
        super().__init__(V, time, bcs, point_sources, pin_dirichlet)
        if mass is None:
            mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        self._given_forms = {"operator": operator, "mass": mass, "load": load}
        self._mass = self._check(mass, 2, "mass")
        self._operator = self._check(operator, 2, "operator")
        self._load = None if load is None else self._check(load, 1, "load")
        self._compiled_matrices = compile_form([self._mass, self._operator])
        self._compiled_load = None if load is None else compile_form(self._load)
        self._varies = any(isinstance(form, Transient) for form in (mass, operator))
        self._bilinear = Snapshot([mass, operator])
        self._linear = Snapshot([load, *self.bcs, *self._points.rates])
        self._offsets: dict[Any, Array] = {}
        self._paths: list[tuple[Array, Callable[[], StagePath]]] = []
        self._stages = {1: self._assemble(1)}
        self._forcings = {1: self._assemble_forcing(1)}
        self._of_length = {self._stage_length(1): 1}
        self._alike = time.even and not self._varies and not self.scheme.is_steady
        if self.scheme.is_steady:
            nothing = Operator.symmetric(self.layout, np.zeros_like, "the window operator")
            self.windows = [nothing] * time.windows
            self.kept_bytes = self._stage_bytes * min(self._room, time.windows * self._varies)
        elif self._alike:
            self._steps = cache(partial(self.scheme.repeated, self._stages[1].power))
            self.windows = [self._steps(length) for length in time.lengths.tolist()]
            self.pencil = self._stages[1].pencil()
        else:
            self.windows = self._by_window(self._stepped_window, shared=not self._varies)
            stages = self._stage_count if self._varies else len(set(self.windows))
            self.kept_bytes = self._stage_bytes * min(self._room, stages)

    def _window_key(self, window: int) -> tuple[int, float]:
        """What decides a window's operator, if no coefficient changes."""
        steps = self.time.step_numbers(window)
        return len(steps), self._stage_length(self.scheme.stage_numbers(steps).start)

    def _by_window(self, make: Callable[[range], Operator], shared: bool) -> list[Operator]:
        """An operator for each window's steps. If `shared`, windows with equal steps have one."""
        made: dict[Any, Operator] = {}
        keys = [self._window_key(i) if shared else i for i in range(self.time.windows)]
        for window, key in enumerate(keys):
            if key not in made:
                made[key] = make(self.time.step_numbers(window))
        return [made[key] for key in keys]

    def _first_alike(self, number: int) -> int:
        """A stage that stands for all those of the same length."""
        return self._of_length.setdefault(self._stage_length(number), number)

    def _examine(self, number: int) -> None:
        """Check a stage's coefficients, which are in place. Any forms pass."""

    def _assemble(self, number: int) -> Stage:
        # Under MPI, dropped matrices and factors wait for this, on the communicator they live on.
        PETSc.garbage_cleanup(self.V.mesh.comm)
        with self._bilinear.at(self._stage_time(number)):
            self._examine(number)
            N, A = (assembly.matrix(form, "The model") for form in self._compiled_matrices)
        dimension = self.V.mesh.topology.dim
        if self.scheme.is_steady:
            when = f" at t = {self._stage_time(number):g}" * self._varies
            return steady_stage(N, A, self.layout, self.constrained, dimension, when)
        return Stage(N, A, self._stage_length(number), self.layout, self.constrained, dimension)

    @cached_property
    def _room(self) -> float:
        """How many stages keep their factorisation."""
        room = Share.STEP_FACTORS * rank_memory(self.layout.comm)
        room = min(_MOST_KEPT, room / self._stage_bytes)
        # So small a part of them would take all that memory, and save little time.
        return 1 if self._varies and room < _LEAST_KEPT * self._stage_count else room

    @property
    def _stage_bytes(self) -> float:
        return 2 * ENTRY_BYTES * self._stages[1].solver.entries

    def _kept[T](self, kept: dict[int, T], number: int, make: Callable[[int], T]) -> T:
        """What belongs to a stage: made once while there is room, and anew for the other stages."""
        if number in kept:
            return kept[number]
        made = make(number)
        if not kept or len(kept) < self._room:
            kept[number] = made
        return made

    def _stage(self, number: int) -> Stage:
        number = number if self._varies else self._first_alike(number)
        return self._kept(self._stages, number, self._assemble)

    def _stepped_window(self, steps: range) -> Operator:
        def solve(number: int, block: Array) -> Array:
            return self._stage(number).power(1).action(block)

        def solve_transposed(number: int, block: Array) -> Array:
            return self._stage(number).power(1).T.action(block)

        apply = partial(self.scheme.march, solve, steps=steps)
        transpose = partial(self.scheme.march_back, solve_transposed, steps=steps)
        return Operator(self.layout, self.layout, apply, transpose, "the window operator")

    def _assemble_forcing(self, number: int) -> Array:
        """A stage's share of l(w) at the free nodes, and the boundary values at the others."""
        time = self._stage_time(number)
        values = fem.Function(self.V).x.array
        with self._linear.at(time):
            load = self._points.load()
            if self._compiled_load is not None:
                load += assembly.vector(self._compiled_load, self.V)
            values[: self.layout.local] = self._stage_length(number) * load
            for bc in self.bcs:
                current(bc).set(values)
        forcing = values[: self.layout.local].copy()
        if not np.isfinite(self.layout.sum(np.abs(forcing).sum(keepdims=True))[0]):
            raise InputError(f"source or boundary has a value that is not finite at t = {time:g}.")
        return forcing

    @cached_property
    def _steady_forcing(self) -> bool:
        return not any(isinstance(item, Transient) for item in self._linear.items)

    def _solve_stage(self, number: int, start: Array) -> Array:
        if self._steady_forcing:
            forcing = self._kept(self._forcings, self._first_alike(number), self._assemble_forcing)
        else:
            forcing = self._assemble_forcing(number)
        return self._stage(number).solve(start[:, None], forcing[:, None])[:, 0]

    def _offset(self, window: int) -> Array:
        """Where the sources and boundary values take a zero state."""
        zero = np.zeros(self.layout.local)
        if self._steady_forcing and not any(self.layout.comm.allgather(self._forcings[1].any())):
            return zero
        alike = self._steady_forcing and not self._varies
        key = self._window_key(window) if alike else window
        if key not in self._offsets:
            steps = self.time.step_numbers(window)
            self._offsets[key] = self.scheme.march(self._solve_stage, zero, steps)
        return self._offsets[key]

    def advance(self, window: int, states: Array) -> Array:
        """A block of states one window later, with sources and boundary values."""
        return self.windows[window] @ states + self._offset(window)[:, None]

    @cached_property
    def _equation(self) -> Equation:
        state = fem.Function(self.V)
        residual = ufl.action(assembly.with_stated_rules(self._operator), state)
        if self._load is not None:
            residual -= assembly.with_stated_rules(self._load)
        return self._equation_of(state, self._mass, residual, self._bilinear | self._linear)

    def _built_again(self, **arguments: Any) -> FiniteElementModel:
        return LinearModel(self.V, self.time, **arguments)

    def _path_from(self, initial: Array) -> Callable[[], StagePath]:
        """The way to every stage's result. It is run when first needed, once for all variables."""
        for known, path in self._paths:
            if all(self.layout.comm.allgather(np.array_equal(known, initial))):
                return path
        self._require_room_for_path()
        path = cache(partial(self._run, initial, "Running the model"))
        self._paths[:] = [(initial, path)]
        return path

    def _forcing_derivatives(
        self, sensitivity: Sensitivity, initial: Array, steady: bool
    ) -> Callable[[int], Operator]:
        """From a stage's number to the derivative of its forcing."""
        path = self._path_from(initial) if sensitivity.needs_state else None

        def assemble(number: int) -> Operator:
            time, length = self._stage_time(number), self._stage_length(number)
            if path is None:
                return sensitivity.at(time, length)
            return sensitivity.at(time, length, path().results[number], path().start(number))

        kept = partial(self._kept, {}, make=assemble)
        return (lambda number: kept(self._first_alike(number))) if steady else kept

    def response(self, variable: Any, initial: Array) -> Response:
        """The derivative of each window by a Constant or Function that the model was built with."""
        if not isinstance(variable, VARIABLE_TYPES):
            return super().response(variable, initial)
        theta = self._variable(variable)
        watched = np.unique(np.linspace(1, self._stage_count, _WATCHED_UPDATES).astype(int))
        times = map(self._stage_time, watched.tolist())
        is_scheduled = theta.key in self._scheduled
        changing = changing_inputs(self._equation.snapshot, theta, times, is_scheduled)
        sensitivity = Sensitivity(self._equation, theta)
        steady = not sensitivity.needs_state and not sensitivity.inputs & changing
        is_by_window = isinstance(initial, np.ndarray) and initial.ndim == 2
        starts = initial if is_by_window else self.state(initial)
        forcing = self._forcing_derivatives(sensitivity, starts, steady)
        return Response(
            theta.layout,
            self._response_windows(theta, forcing, steady),
            theta.mean,
            theta.domain,
            linearised=self.linearised or not sensitivity.affine,
            on_constrained=sensitivity.on_constrained,
            solves=self._stage_count / self.time.windows,
            key=theta.key,
            depends_on=frozenset(sensitivity.inputs),
        )

    def _response_windows(
        self, theta: Variable, forcing: Callable[[int], Operator], steady: bool
    ) -> list[Operator]:
        def over(steps: range) -> Operator:
            return stepped(self.scheme, self._stage, forcing, steps, self.layout, theta.layout)

        if steady and self._alike:
            of_length = repeated(over(range(1, 2)), self._steps)
            return [of_length(length) for length in self.time.lengths.tolist()]
        return self._by_window(over, shared=steady and not self._varies)
