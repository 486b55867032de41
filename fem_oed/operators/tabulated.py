"""Transposes for a small model that has no adjoint, from forward runs alone."""

import copy

import numpy as np

from fem_oed.linalg.layout import chunks
from fem_oed.linalg.matrices import from_rows
from fem_oed.operators.model import Model
from fem_oed.runtime.console import progress
from fem_oed.runtime.memory import rank_memory

MOST_RUNS = 5000  # for each distinct window; a larger state is sketched


def can_tabulate(model: Model) -> bool:
    """Whether the window operators are small enough to write down. Collective."""
    layout = model.layout
    size = 8.0 * layout.counts.max() * layout.size * len(set(model.windows))
    return layout.size <= MOST_RUNS and size <= 0.3 * rank_memory(layout.comm)


def tabulated(model: Model) -> Model:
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
