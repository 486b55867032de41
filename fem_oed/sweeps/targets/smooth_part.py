"""With many sites, the few directions of a forward space that nearly all of X lies in.

Each site adds a sharp image to X_t, at lag 0, and with it directions to the space. One window
smooths that away. So with the smooth directions first, the other rows of X_t are zero but for the
readings at t itself, and products need not visit them.
"""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from fem_oed.linalg.basis import combined
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.truncated_basis import TruncatedBasis
from fem_oed.operators.sensing.readings import Readout
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.sweeps.targets.cross_covariance import Contribution, run
from fem_oed.sweeps.targets.forward_space import ForwardSpace, mixtures

_WIDTH = 48  # random mixtures in one round
_MOST_ROUNDS = 20


def _lagged(contribution: Contribution, times: range) -> Mask:
    """Which columns of the images have crossed a window."""
    at_once = contribution.links[contribution.uncertainty.times[:, None] == np.array(times)]
    return np.repeat(~np.isin(np.arange(contribution.links.max() + 1), at_once), contribution.sites)


def _smooth_directions(space: ForwardSpace, readout: Readout, cut: float) -> Array:
    """Those of the lagged images and of all that windows make, from random mixtures of both."""
    size, rng = space.size, np.random.default_rng(1)
    basis = TruncatedBasis(Layout.even(MPI.COMM_SELF, size), size)

    def cover(block: Array) -> Array:
        rest = block.copy(order="F")
        basis.take_out(rest)
        basis.extend(rest, np.eye(rest.shape[1]), cut)
        return block

    for _ in range(_MOST_ROUNDS):
        known = basis.size
        for contribution in space.contributions:
            sizes = contribution.sizes(readout) * _lagged(contribution, readout.times)
            weights = rng.normal(size=(len(sizes), 4 * _WIDTH)) / np.sqrt(4 * _WIDTH)
            cover(contribution.vectors @ (sizes[:, None] * weights))
        start, columns = mixtures(space.contributions, readout, _WIDTH, rng)
        last = len(space.windows)
        for _ in run(
            space.contributions, lambda i, x: cover(space.step(i, x)), start, last, columns
        ):
            pass
        if basis.size - known < _WIDTH / 2:  # far fewer than were tried, so none are left
            break
    return basis.vectors


def smooth_first(space: ForwardSpace, readout: Readout, cut: float) -> ForwardSpace:
    """The space turned so that its smooth directions lead, less what is smaller than `cut`."""
    directions = _smooth_directions(space, readout, cut)
    smooth, turn = directions.shape[1], np.linalg.qr(directions, mode="complete")[0]
    contributions = []
    for contribution in space.contributions:
        lagged = _lagged(contribution, readout.times)
        vectors = np.zeros_like(contribution.vectors, order="F")
        vectors[:smooth, lagged] = combined(turn[:, :smooth].T, contribution.vectors[:, lagged])
        vectors[:, ~lagged] = combined(turn.T, contribution.vectors[:, ~lagged])
        contributions.append(replace(contribution, vectors=vectors))
    distinct = {id(window): window for window in space.windows}
    turned = {key: turn[:, :smooth].T @ window @ turn for key, window in distinct.items()}
    windows = [turned[id(window)] for window in space.windows]
    return ForwardSpace(
        contributions, windows, np.linalg.qr(space.weight_factor @ turn, mode="r"), smooth
    )
