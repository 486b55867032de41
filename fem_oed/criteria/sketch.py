"""Sketches of A, which need the model's forward action alone."""

import numpy as np

from fem_oed.criteria.columns import trajectories_that_fit
from fem_oed.linalg.draws import normal
from fem_oed.linalg.layout import chunks
from fem_oed.operators.system import System
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress

ENSEMBLE = 500  # trajectories behind G, when there is no adjoint and no room to do without


def gaussians(system: System, columns: slice, seed: int) -> Array:
    """Some columns of Ωᵀ, before scaling."""
    return normal(system.factor.cols, columns, seed, "sketch")


def sketch(system: System, rows: int, seed: int) -> Array:
    """Y = ΩA for a Gaussian Ω with E[ΩᵀΩ] = I, shape (rows, readings), on every rank."""
    room = trajectories_that_fit(system.problem) * system.states.size / system.factor.cols.size
    parts = []
    with progress("Sketching", rows) as advance:
        for part in chunks(rows, max(room, 8)):
            parts.append(system.readings.gather(system.A.T @ gaussians(system, part, seed)))
            advance(part.stop - part.start)
    return np.hstack(parts).T / np.sqrt(rows)
