"""Transposes for a small model that has no adjoint, from forward runs alone."""

import copy
from weakref import WeakKeyDictionary

import numpy as np

from fem_oed.linalg.layout import chunks
from fem_oed.linalg.matrices import from_rows
from fem_oed.operators.model import Model
from fem_oed.operators.problem import Problem
from fem_oed.runtime.console import progress
from fem_oed.runtime.memory import rank_memory

MOST_RUNS = 5000  # for each distinct window; a larger state is sketched
_known: WeakKeyDictionary[Model, Model] = WeakKeyDictionary()


def _fits(model: Model) -> bool:
    layout = model.layout
    size = 8.0 * layout.counts.max() * layout.size * len(set(model.windows))
    return layout.size <= MOST_RUNS and size <= 0.3 * rank_memory(layout.comm)


def _tabulated(model: Model) -> Model:
    """The same model with each window as a dense matrix, from one run for each unknown."""
    layout, matrices = model.layout, {}
    distinct = dict.fromkeys(model.windows)
    with progress("Forward runs", layout.size * len(distinct)) as advance:
        for window in distinct:
            rows = np.empty((layout.local, layout.size), order="F")
            for part in chunks(layout.size, 128):
                rows[:, part] = window @ layout.identity(part)
                advance(part.stop - part.start)
            matrices[window] = from_rows(layout, layout, rows, "the window operator")
    other = copy.copy(model)
    other.windows = [matrices[window] for window in model.windows]
    return other


def with_adjoint(problem: Problem) -> Problem:
    """The problem with an adjoint, if it has one or is small enough to be given one."""
    if problem.model not in _known:
        if problem.model.has_adjoint or not _fits(problem.model):
            return problem
        _known[problem.model] = _tabulated(problem.model)
    return problem.changed(model=_known[problem.model])
