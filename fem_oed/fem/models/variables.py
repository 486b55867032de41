"""A Constant or Function of a model, taken as a variable to differentiate by."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem, la
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from fem_oed.fem.domain import FunctionDomain
from fem_oed.fem.fields import Transient, set_time
from fem_oed.fem.snapshot import Snapshot, inputs_of, key_of, values_of
from fem_oed.fem.spaces import layout_of
from fem_oed.linalg.layout import Layout
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError

# `bc.g` gives the last two.
VARIABLE_TYPES = (fem.Constant, fem.Function, cpp.fem.Constant_float64, cpp.fem.Function_float64)


def _subspaces(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    return [V, *(inner for i in range(V.num_sub_spaces) for inner in _subspaces(V.sub(i)))]


def _space_of(function: Any, V: fem.FunctionSpace) -> fem.FunctionSpace:
    """A Function's space. That of a bare boundary value is V, or a collapsed part of V."""
    space = function.function_space
    if isinstance(space, fem.FunctionSpace):
        return space
    if space is V._cpp_object:
        return V
    alike = (part for part in _subspaces(V) if part.element.signature == space.element.signature)
    return fem.FunctionSpace(V.mesh, next(alike).ufl_element(), space)


def _refuse_views(given: Any, snapshot: Snapshot, comm: MPI.Comm) -> None:
    """UFL takes `f.sub(i)` for a Function that has nothing to do with f, and would miss it."""
    if not hasattr(given, "x"):
        return
    others = [one for key, one in snapshot.inputs.items() if key != key_of(given)]
    shared = any(np.may_share_memory(values_of(given), values_of(one)) for one in others)
    is_part = getattr(given.function_space, "_cpp_object", given.function_space).component()
    if len(is_part) or any(comm.allgather(shared)):
        raise InputError(
            "its Function shares its values with another, as those of f.sub(i) and f.split() do. "
            "Give the whole Function, and write its parts as f[i] or ufl.split(f)."
        )


class Variable:
    """θ: one of a snapshot's inputs, which is a few numbers or a field.

    Attributes:
        key: Its key in the snapshot.
        space: A field's space; None for a Constant.
        domain: That space's mesh, likewise.
        layout: Its rows. Those of a Constant are on rank 0.
        mean: This rank's rows of the value that it had when the model was built.
        direction: For a Constant, the one in which `derivative` is taken. The caller sets it.
    """

    def __init__(self, given: Any, snapshot: Snapshot, V: fem.FunctionSpace) -> None:
        self.key = key_of(given)
        _refuse_views(given, snapshot, V.mesh.comm)
        if self.key not in snapshot.inputs:
            kind = "Function" if hasattr(given, "x") else "Constant"
            raise InputError(
                f"the model does not use its {kind}. Give the very object that is in the model's "
                "coefficients, forms, boundary values or point sources."
            )
        known = snapshot.inputs[self.key]
        self._symbol = known if isinstance(known, ufl.core.expr.Expr) else given
        self._values = values_of(given)
        self.space = _space_of(self._symbol, V) if hasattr(given, "x") else None
        if self.space is None:
            self.layout = Layout.on_root(layout_of(V).comm, self._values.size)
            self.direction = fem.Constant(V.mesh, np.zeros(self._values.shape))
            self._distance = ufl.variable(fem.Constant(V.mesh, 0.0))
        else:
            self.layout = layout_of(self.space)
        self.domain = None if self.space is None else FunctionDomain(self.space, self.layout)
        self.mean = snapshot.saved[self.key].ravel()[: self.layout.local].copy()

    def is_in(self, item: Any) -> bool:
        """Whether a form, expression or Dirichlet condition holds θ."""
        return any(key_of(one) == self.key for one in inputs_of(item))

    def derivative(self, item: Any) -> Any:
        """That of a form or expression: along `direction`, or for a field along a trial function.

        An expression gets a test function instead, as it has no other argument.
        """
        theta = self._symbol
        if self.space is None:
            moved = ufl.replace(item, {theta: theta + self._distance * self.direction})
            return expand_derivatives(ufl.diff(moved, self._distance))
        argument = ufl.Argument(self.space, 1 if isinstance(item, ufl.Form) else 0)
        return expand_derivatives(ufl.derivative(item, theta, argument))

    def set(self, values: Array) -> None:
        """Give θ these values, as `local_array` makes them."""
        self._values[...] = values

    def local_array(self, owned: Array) -> Array:
        """From rows in `layout` to an array like θ's own, with a field's ghosts. Collective."""
        if self.space is None:
            return self.layout.gather(owned).reshape(self._values.shape)
        vector = la.vector(self.space.dofmap.index_map, self.space.dofmap.index_map_bs)
        vector.array[: self.layout.local] = owned
        vector.scatter_forward()
        return vector.array.copy()


def _disturb(one: Any) -> None:
    """Change every value by a little, and by an amount that no update would choose."""
    values = values_of(one)
    values += 1.2345678e-4 * np.where(values == 0, 1.0, values)


def _changed_by_updates(
    snapshot: Snapshot, time: float, disturbed: Iterable[int]
) -> tuple[dict[int, Array], set[int]]:
    """Disturb some inputs and update: all values afterwards, and the keys of those written."""
    with snapshot.restored():
        for key in disturbed:
            _disturb(snapshot.inputs[key])
        before = {key: values_of(one).copy() for key, one in snapshot.inputs.items()}
        set_time(snapshot.items, time)
        after = {key: values_of(one).copy() for key, one in snapshot.inputs.items()}
    return after, _differing(before, after)


def _differing(first: dict[int, Array], second: dict[int, Array]) -> set[int]:
    return {key for key in first if not np.array_equal(first[key], second[key], equal_nan=True)}


def _on_any_rank(comm: MPI.Comm, snapshot: Snapshot, keys: set[int]) -> set[int]:
    flags = np.any(comm.allgather([key in keys for key in snapshot.inputs]), axis=0)
    return {key for key, flag in zip(snapshot.inputs, flags, strict=True) if flag}


def changing_inputs(
    snapshot: Snapshot, variable: Variable, times: Iterable[float], is_scheduled: bool
) -> set[int]:
    """The keys of the inputs that `Transient`s write.

    They must neither write θ nor read it, unless it is a `Schedule` that does so.
    """
    if not any(isinstance(item, Transient) for item in snapshot.items):
        return set()
    written: set[int] = set()
    made_from_variable: set[int] = set()
    others = [key for key in snapshot.inputs if key != variable.key]
    for time in times:
        usual, keys = _changed_by_updates(snapshot, time, others)
        moved, more = _changed_by_updates(snapshot, time, snapshot.inputs)
        written |= keys | more
        made_from_variable |= _differing(usual, moved) - {variable.key}
    written = _on_any_rank(variable.layout.comm, snapshot, written)
    if is_scheduled:
        return written
    if variable.key in written:
        raise InputError(
            "a Transient's update overwrites its variable. Give the unknown a Constant or Function "
            "of its own, and add it to the part that changes in time or multiply that by it."
        )
    if _on_any_rank(variable.layout.comm, snapshot, made_from_variable):
        raise InputError(
            "a Transient's update computes another coefficient from its variable, which cannot be "
            "differentiated. Write that dependence in the UFL expression."
        )
    return written
