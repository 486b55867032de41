"""H = XᵀTX for a target that is a field: X is its covariance with the readings, T its weight."""

from collections.abc import Callable, Collection
from functools import lru_cache

import numpy as np

from fem_oed.criteria.matrices.blocks import BlockMatrix, DenseBlocks
from fem_oed.linalg.operator import Operator, product
from fem_oed.operators.prior import Prior
from fem_oed.operators.quantity import StateQuantity
from fem_oed.operators.sensing.readings import Readout
from fem_oed.operators.trajectories import Trajectories
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.runtime.memory import Share, rank_memory
from fem_oed.sweeps.chooser import SweepChooser
from fem_oed.sweeps.covariance import KeptSweep
from fem_oed.sweeps.parts import HeldCovariance
from fem_oed.sweeps.route import Route
from fem_oed.sweeps.shell_blocks import applied, shell_blocks, vectors_that_fit
from fem_oed.sweeps.sweep import SweepResult
from fem_oed.sweeps.targets.cross_covariance import Contribution, contributions_of, image_count, run
from fem_oed.sweeps.targets.tested_space import forward_space


def _products(
    trajectories: Trajectories,
    readout: Readout,
    whole: bool,
    weights: dict[int, Operator],
    shortcut: Callable[[Readout], Array | None],
) -> BlockMatrix:
    """H for the mean of some slots' weighted squares, by a shortcut or from shell matrices."""
    width = vectors_that_fit(trajectories.states)
    weigh = trajectories.weighing(weights)

    def shell(some: Readout) -> Operator:
        read = trajectories.reader(some.columns, some.readings())
        prior = trajectories.prior
        total = product(read, prior, weigh, prior, read.T, name="H")
        return Operator.symmetric(read.rows, lambda block: total @ block / len(weights), "H")

    def held(some: Readout) -> BlockMatrix:
        matrix = shortcut(some)
        if matrix is None:
            matrix = applied(shell(some), np.eye(some.rows), width)
        return DenseBlocks.from_time_major((matrix + matrix.T) / 2, some.count)

    if whole:
        return held(readout)
    return shell_blocks(shell(readout), readout, lambda sites: held(readout.among(sites)), width)


def _stepped(
    prior: Prior, rows: int, contributions: list[Contribution], quantity: StateQuantity
) -> Array:
    """Σ X_tᵀTX_t by the model's own windows."""
    windows = prior.model.windows
    last = quantity.times[-1]
    total = np.zeros((rows, rows))
    with progress("Forward runs", last + 1) as tick:
        for time, X in run(
            contributions, lambda i, x: windows[i] @ x, prior.layout.zeros(rows), last
        ):
            if time in quantity.times:
                total += X.T @ (quantity.average @ X)
            tick()
    return prior.layout.sum(total)


def _by_runs(
    prior: Prior, readout: Readout, swept: SweepResult, quantity: StateQuantity, reduce: bool
) -> Callable[[Collection[str]], Array]:
    """From the parts left out to H. All share the images, and the space if there is one."""
    contributions = contributions_of(prior, readout, swept, quantity.times[-1])
    covariance = HeldCovariance(prior, readout, "", None, swept.parts)
    del swept  # and with it the adjoint states
    space = forward_space(covariance, contributions, quantity) if reduce else None
    if space is not None:
        contributions = space.contributions

    def matrix(without: Collection[str]) -> Array:
        kept = [
            contribution
            for contribution in contributions
            if contribution.uncertainty.name not in without
        ]
        if space is None:
            return _stepped(prior, readout.rows, kept, quantity) / len(quantity.times)
        return space.products(kept, readout.rows, quantity.times) / len(quantity.times)

    return matrix


def state_products(
    prior: Prior,
    readout: Readout,
    route: Route,
    quantity: StateQuantity,
    reduce: bool,
    kept: KeptSweep,
) -> Callable[[Collection[str]], BlockMatrix]:
    """From the parts of K that are left out to H for the mean square of the state.

    Args:
        prior: The model and all its uncertainties.
        readout: What is read.
        route: That to K.
        quantity: The target.
        reduce: Whether reduced spaces may be used.
        kept: K's own sweep, if it is at hand.
    """
    room = Share.FORWARD_BASES * rank_memory(prior.layout.comm) / (8 * prior.layout.counts.max())
    # A site's images, and three copies of its columns of X. Without room, shell matrices give H.
    states_each = image_count(prior, readout.times, quantity.times[-1]) + 3 * len(readout.times)
    chooser = SweepChooser(prior, readout.times, route.reduced, images=True)

    @lru_cache(maxsize=1)
    def runs(some: Readout) -> Callable[[Collection[str]], Array]:
        return _by_runs(prior, some, kept.take(some) or chooser.sweep(some), quantity, reduce)

    return lambda without: _products(
        Trajectories(prior.without(without)),
        readout,
        route.whole,
        dict.fromkeys(quantity.times, quantity.average),
        lambda some: runs(some)(without) if some.count * states_each <= room else None,
    )


def _by_lags(
    prior: Prior,
    readout: Readout,
    route: Route,
    unknown: Uncertainty,
    windows: list[int],
    average: Operator,
) -> Array | None:
    """If all windows are alike, X is a sum of ΓBᵀW_j over the lags j, and needs no forward run."""
    count, stop = readout.count, readout.times.stop
    if not prior.model.uniform or unknown.on_state is None or stop == 1:
        return None
    swept = SweepChooser(prior, readout.times, route.reduced).sweep(readout)
    assert swept.lagged is not None
    states = swept.space.lift(swept.lagged[:, : (stop - 1) * count])
    del swept
    cross = unknown.covariance.operator @ (unknown.feeds[0].T @ states)
    form = average.rows.inner(cross, average @ cross).reshape((stop - 1, count) * 2)

    factor = unknown.scales[:, None] * unknown.correlation.factor()
    # The window whose value reaches a reading at this time after this lag; negative if none.
    source = np.array(readout.times) - 1 - np.arange(stop - 1)[:, None]
    total = np.zeros((len(readout.times), count) * 2)
    for window in windows:
        mixing = np.where(source >= 0, (factor @ factor[window])[source.clip(0)], 0)
        total += np.einsum("ja,jpkq,kb->apbq", mixing, form, mixing, optimize=True)
    return total.reshape(readout.rows, -1) / len(windows)


def field_products(
    prior: Prior, readout: Readout, route: Route, unknown: Uncertainty, windows: list[int]
) -> BlockMatrix:
    """H for the mean square of an unknown field, over its domain and some windows."""
    assert unknown.response is not None and unknown.response.domain is not None
    average = unknown.response.domain.average()
    trajectories = Trajectories(prior)
    windows = unknown.distinct_windows(windows)
    return _products(
        trajectories,
        readout,
        route.whole,
        dict.fromkeys(trajectories.window_slots(unknown)[windows].tolist(), average),
        lambda some: _by_lags(prior, some, route, unknown, windows, average),
    )
