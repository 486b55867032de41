"""Coefficients as they were when a model was built, for forms that are assembled later."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import ufl

from fem_oed.fem.fields import current, set_time


def _inputs(item: Any) -> list[Any]:
    """The Functions and Constants of a form or a Dirichlet condition."""
    if isinstance(item, ufl.Form):
        return [*item.coefficients(), *item.constants()]
    return [item.g]


class Snapshot:
    """The present values in some forms and Dirichlet conditions, which may be `Transient`s."""

    def __init__(self, items: Iterable[Any]) -> None:
        self._items = [item for item in items if item is not None]
        inputs = {id(one): one for item in self._items for one in _inputs(current(item))}
        self._live = [one.x.array if hasattr(one, "x") else one.value for one in inputs.values()]
        self._saved = [array.copy() for array in self._live]

    def _write(self, values: list[Any]) -> None:
        for array, value in zip(self._live, values, strict=True):
            array[...] = value

    @contextmanager
    def at(self, time: float) -> Iterator[None]:
        """Put the saved values in place, updated to a time; afterwards, put back the user's."""
        found = [array.copy() for array in self._live]
        try:
            self._write(self._saved)
            set_time(self._items, time)
            yield
        finally:
            self._write(found)
