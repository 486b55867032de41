"""Transposes for a small model that has no adjoint, from forward runs alone."""

import copy
from weakref import WeakKeyDictionary

import numpy as np

from fem_oed.linalg.layout import chunks
from fem_oed.linalg.matrices import from_rows
from fem_oed.linalg.operator import Operator
from fem_oed.operators.models.model import Model
from fem_oed.runtime.console import progress
from fem_oed.runtime.memory import Share, rank_memory

MOST_RUNS = 5000  # for each distinct window; a larger state is sketched
_tables: WeakKeyDictionary[Operator, Operator] = WeakKeyDictionary()


def _fits(model: Model) -> bool:
    layout = model.layout
    size = 8.0 * layout.counts.max() * layout.size * len(set(model.windows))
    return layout.size <= MOST_RUNS and size <= Share.TABULATED_WINDOWS * rank_memory(layout.comm)


def _table(window: Operator) -> Operator:
    """The window as a dense matrix, from one run for each unknown."""
    if window not in _tables:
        layout = window.rows
        rows = np.empty((layout.local, layout.size), order="F")
        with progress("Forward runs", layout.size) as tick:
            for part in chunks(layout.size, 128):
                rows[:, part] = window @ layout.identity(part)
                tick(part.stop - part.start)
        _tables[window] = from_rows(layout, layout, rows, "the window operator")
    return _tables[window]


def _tabulated_on_demand(window: Operator) -> Operator:
    return Operator(
        window.rows,
        window.cols,
        lambda block: _tables.get(window, window).action(block),
        lambda block: _table(window).T.action(block),
        window.name,
    )


def with_adjoint(model: Model) -> Model:
    """The model with an adjoint, if it has one or is small enough to be given one.

    A window is tabulated when its transpose is first used.
    """
    if model.has_adjoint or not _fits(model):
        return model
    tabulated = {window: _tabulated_on_demand(window) for window in dict.fromkeys(model.windows)}
    other = copy.copy(model)
    other.windows = [tabulated[window] for window in model.windows]
    return other
