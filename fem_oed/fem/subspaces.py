"""The scalar components of a vector or mixed space, and the ways in which users name them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx.fem import FunctionSpace

from fem_oed.runtime.arrays import Mask
from fem_oed.runtime.errors import InputError

Component = tuple[int, ...]  # (i, j) is V.sub(i).sub(j), and () is a scalar V itself


def scalar_spaces(V: FunctionSpace) -> dict[Component, FunctionSpace]:
    """The innermost subspaces of V, by the indices that `sub` takes to reach them."""
    if not V.num_sub_spaces:
        return {(): V}
    return {
        (i, *rest): space
        for i in range(V.num_sub_spaces)
        for rest, space in scalar_spaces(V.sub(i)).items()
    }


def component_path(V: FunctionSpace, given: Any, name: str = "component") -> Component:
    """The one scalar part of V that a user names: `i`, `(i, j)`, or None if V is scalar."""
    path = () if given is None else tuple(np.atleast_1d(given).tolist())
    known = list(scalar_spaces(V))
    if path not in known:
        choices = ", ".join(str(c[0] if len(c) == 1 else c) for c in known)
        mend = "is scalar: leave it out" if known == [()] else f"needs one of {choices}"
        raise InputError(f"{name} is {given}, but the space {mend}.")
    return path


def components_within(V: FunctionSpace, given: Any) -> list[Component]:
    """The scalar parts of a component, which may be a vector itself. None stands for all of V."""
    path = () if given is None else tuple(np.atleast_1d(given).tolist())
    within = [known for known in scalar_spaces(V) if known[: len(path)] == path]
    return within or [component_path(V, given)]


def component_rows(V: FunctionSpace, components: Sequence[Component]) -> Mask:
    """Which of V's owned dofs belong to some of its scalar parts."""
    spaces, owned = scalar_spaces(V), V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    dofs = np.concatenate([spaces[path].dofmap.list.ravel() for path in components])
    return np.isin(np.arange(owned), dofs)
