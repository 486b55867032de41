"""Prior and posterior variances of a long record at every node."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fem_oed.linalg.draws import worst_std_error
from fem_oed.operators.sensing.noise import SiteNoise
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.records.field_chain import Sampling, Truncation, field_chain
from fem_oed.records.functionals import Functionals
from fem_oed.records.sensor_chain import SensorChain
from fem_oed.records.unseen import NEGLIGIBLE, most_rank, unseen_variances
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.runtime.errors import CapabilityError

_FIRST_RANK = 96  # and twice that where windows differ, as it is then cut in each
_MANY_TIMES = 0.1  # as a share of all
_CUT = 1e-3  # the relative error that the directions left out of both parts may cause


class NodeVariances(NamedTuple):
    """This rank's rows of the process's variances, with a column for each time.

    Attributes:
        prior: Before the readings.
        posterior: After them.
        error: The relative error of a posterior standard deviation at the worst node.
    """

    prior: Array
    posterior: Array
    error: float


def seen_variances(
    functionals: Functionals,
    noise: SiteNoise,
    taken: Mask,
    times: Sequence[int],
    truncation: Truncation,
) -> NodeVariances:
    """Those of the part that the functionals' candidates see, at some rising times."""
    layout = functionals.markov.layout
    carried = field_chain(
        functionals.markov,
        functionals.reduction,
        times,
        Sampling(0, 0),
        lambda basis: [basis],
        truncation,
    )
    sensor_chain = SensorChain(carried.chain, range(len(noise.bias_std)), noise)
    wanted = {time: carried.readers[time][0] for time in times}
    # A segment holds all the nodes for each of its times that is wanted, so many need short ones.
    single = len(times) > _MANY_TIMES * len(carried.chain)

    def variances(mask: Mask) -> Array:
        (smoothed,) = sensor_chain.filter(mask, single=single).smooth([wanted])
        return smoothed.variances.reshape(len(times), layout.local).T.clip(0)

    return NodeVariances(variances(np.zeros_like(taken)), variances(taken), 0.0)


def with_unseen(
    functionals: Functionals,
    seen: NodeVariances,
    times: Sequence[int],
    parts: Collection[Uncertainty | None],
    sampling: Sampling,
    tolerance: float,
    largest_rank: int,
) -> NodeVariances:
    """The whole variances, with ever less of the unseen part sampled until a tolerance is met.

    Args:
        functionals: Those whose chain gave `seen`.
        seen: The variances of the part that they see.
        times: The times of its columns.
        parts: The unknowns that are wanted, and None for the state. Other rows may be rough.
        sampling: Of the unseen part.
        tolerance: On a standard deviation, at every node.
        largest_rank: The most directions of the unseen part to follow.
    """
    markov, layout = functionals.markov, functionals.markov.layout
    exact: dict[int, Array] = {}
    for unknown in filter(None, parts):
        with suppress(CapabilityError):  # of a covariance that has no diagonal
            place = markov.part_of(unknown)
            whole = unknown.covariance.diagonal()[:, None] / markov.units[place] ** 2
            exact[place] = (whole - layout.split(seen.prior)[place]).clip(0)
    worst = worst_std_error(layout.size * len(times), sampling.samples)
    largest_rank = max(min(largest_rank, most_rank(markov)), 1)
    rank = min(_FIRST_RANK * (1 if functionals.reduction.is_uniform else 2), largest_rank)
    while True:
        unseen, sampled = unseen_variances(
            markov, functionals.reduction, times, seen.posterior, sampling, rank
        )
        for place, variances in exact.items():
            layout.split(unseen)[place][:] = variances
        posterior, share = seen.posterior + unseen, 0.0
        for place in sorted({markov.part_of(each) for each in parts} - exact.keys()):
            own, part = layout.split(posterior)[place], layout.parts[place]
            least = NEGLIGIBLE * part.largest(own) + 1e-300
            share = max(share, part.largest(layout.split(sampled)[place] / (own + least)).max())
        error = _CUT + worst * float(share)
        if error <= tolerance or rank == largest_rank:
            return NodeVariances(seen.prior + unseen, posterior, error)
        rank = min(largest_rank, rank * (2 if error < 10 * tolerance else 4))
