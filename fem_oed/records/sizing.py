"""The memory of a chain and its filters, before they are built."""

from typing import NamedTuple

from fem_oed.operators.prior import Prior
from fem_oed.records.kalman import KEPT_BYTES
from fem_oed.records.markov import remembered
from fem_oed.records.reduction import holds_whole
from fem_oed.records.segments import segment_length

# As measured on advection and diffusion in two dimensions.
_STATES = 100  # that finding a uniform chain holds for each functional
_UNIFORM, _VARYING = 9, 14  # coordinates for each functional
_FIELDS = 450  # and further ones that carry a field
_NOISE = 110  # columns of a reduced link's noise
_WORKING_COPIES, _SEGMENT_COPIES = 20, 3  # of a matrix over the coordinates; of a segment


class _Process(NamedTuple):
    """The rows of the enlarged state, the most on a rank, and whether its windows are alike."""

    size: int
    local: int
    uniform: bool

    @staticmethod
    def of(prior: Prior) -> "_Process":
        layouts = [prior.layout, *(each.covariance.layout for each in remembered(prior))]
        fed_alike = all(len(set(each.feeds)) == 1 for each in prior.unknowns.values())
        return _Process(
            sum(each.size for each in layouts),
            sum(each.counts.max() for each in layouts),
            prior.model.uniform and fed_alike,
        )


def reduction_bytes(prior: Prior, functionals: int) -> float:
    """About how much a rank needs to find the chain of some functionals."""
    size, local, uniform = _Process.of(prior)
    if holds_whole(size, uniform):
        return 8.0 * size**2 * (_WORKING_COPIES + 3 * len(set(prior.model.windows)))
    return 8.0 * local * min(_STATES * functionals, 8 * size)


def chain_bytes(
    prior: Prior, functionals: int, with_fields: bool, sensors: int | None = None
) -> float:
    """The same for filtering too, and perhaps for carrying whole fields.

    `sensors` is how many of the functionals are read. Default: all.
    """
    size, local, uniform = _Process.of(prior)
    times = len(prior.model.time.times)
    sensors = functionals if sensors is None else sensors
    coordinates, noise, links = size, size, 0.0
    if not holds_whole(size, uniform):
        own = min(size, (_UNIFORM if uniform else _VARYING) * functionals)
        coordinates = own + with_fields * min(size, _FIELDS)
        noise = _NOISE
        links = 0.0 if uniform else times * (2.0 * coordinates**2 + with_fields * local * own)
    length = segment_length(coordinates, sensors) if uniform else 1
    rows = coordinates + length * sensors  # of a segment
    gains = times * sensors * rows  # of a filter that never settles
    working = _SEGMENT_COPIES * rows * length * noise + _WORKING_COPIES * coordinates**2
    covariances = 8.0 * coordinates**2 * times / length
    covariances *= covariances <= KEPT_BYTES
    return max(reduction_bytes(prior, functionals), 8.0 * (links + gains + working) + covariances)
