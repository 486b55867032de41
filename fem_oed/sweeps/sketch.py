"""Sketches, which need the model's forward action alone."""

from collections.abc import Iterator

import numpy as np

from fem_oed.criteria.matrices.blocks import BlockMatrix, FactoredBlocks
from fem_oed.linalg.draws import normal
from fem_oed.linalg.layout import chunks
from fem_oed.linalg.operator import Operator
from fem_oed.operators.prior import Prior
from fem_oed.operators.sensing.readings import Readout
from fem_oed.operators.system import System
from fem_oed.operators.trajectories import Trajectories
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.sweeps.shell_blocks import vectors_that_fit

ENSEMBLE = 500  # trajectories behind each part of K, when there is no adjoint


def _gaussians(trajectories: Trajectories, count: int, seed: int) -> Iterator[Array]:
    """The columns of Ωᵀ, for a Gaussian Ω of so many rows with E[ΩᵀΩ] = I, a few at a time."""
    controls = trajectories.factor.cols
    width = min(vectors_that_fit(controls), vectors_that_fit(trajectories.states))
    with progress("Sketching", count) as tick:
        for part in chunks(count, max(width, 8)):
            yield normal(controls, part, seed, "sketch") / np.sqrt(count)
            tick(part.stop - part.start)


def sketch(system: System, rows: int, seed: int) -> Array:
    """Y = ΩA, shape (rows, readings), on every rank."""
    images = (system.A.T @ block for block in _gaussians(system, rows, seed))
    return np.hstack([system.readings.gather(image) for image in images]).T


def ensemble(trajectories: Trajectories, name: str, seed: int) -> Iterator[Array]:
    """Blocks of errors E whose EEᵀ sum to one part of Γ_mod.

    That holds exactly for a few numbers, and else on average.
    """
    for each, slots in trajectories.slots.items():
        if each.name == name and each.response is not None and each.is_numbers:
            values = each.values_from_innovations()[each.correlation.gaps > 0]
            parts = trajectories.states.split(errors := trajectories.states.zeros(values.shape[2]))
            for slot, value in zip(slots, values, strict=True):
                parts[slot][:] = value[each.response.layout.owned]
            yield errors
            return
    own = trajectories.controls_of(name)[:, None]
    for block in _gaussians(trajectories, ENSEMBLE, seed):
        yield trajectories.factor @ (own * block)


def ensemble_readings(trajectories: Trajectories, read: Operator, name: str, seed: int) -> Array:
    """What is read of each member of a part's ensemble, shape (members, readings)."""
    runs = (trajectories.L_inverse @ errors for errors in ensemble(trajectories, name, seed))
    return np.hstack([read.rows.gather(read @ run) for run in runs]).T


def sketched_parts(prior: Prior, readout: Readout, seed: int) -> dict[str, BlockMatrix]:
    """K's parts, each as the covariance of its ensemble."""
    trajectories = Trajectories(prior)
    read = trajectories.reader(readout.columns, readout.readings())
    return {
        name: FactoredBlocks.from_time_major(
            ensemble_readings(trajectories, read, name, seed), readout.count
        )
        for name in prior.names
    }
