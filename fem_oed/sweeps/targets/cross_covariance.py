"""X_t, the covariance of the state at time t with every reading, as a forward run.

X_t = M X_{t−1} + Σ_k C_tk B_t Γ B_kᵀ λ_k, with a sum for each uncertainty. The adjoint states λ_k
are those of K's sweep, and Γ acts once on each distinct one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fem_oed.linalg.basis import combined
from fem_oed.operators.models.model import Model
from fem_oed.operators.prior import Prior
from fem_oed.operators.sensing.readings import Readout
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.sweeps.adjoint_states import FullSpace, adjoint_states, from_lags
from fem_oed.sweeps.quadratic_forms import in_parts
from fem_oed.sweeps.reduced_sweep import ReducedSpace
from fem_oed.sweeps.sweep import SweepResult

Step = Callable[[int, Array], Array]  # from a window and states at its start to those at its end


@dataclass(frozen=True, eq=False)
class Contribution:
    """What one uncertainty adds to X. An *image* is ΓBᵀλ for one λ, with a column for each site.

    Attributes:
        uncertainty: Whose it is.
        links: For each of its values and each reading time, the image that joins them, or −1.
        in_time: C, with a row for each value that arrives by the last time of the run.
        sites: The number of functionals.
        vectors: The images side by side, or vectors that span them.
        coordinates: In the second case, the images in terms of those vectors.
    """

    uncertainty: Uncertainty
    links: Indices
    in_time: Array
    sites: int
    vectors: Array
    coordinates: Array | None = None

    def _mixing(self, entry: int) -> Array:
        """How much of each image one value adds to each reading time's columns."""
        mixing = np.zeros((self.links.max() + 1, self.links.shape[1]))
        sources = np.flatnonzero(self.in_time[entry])
        values, times = np.nonzero(self.links[sources] >= 0)
        places = self.links[sources[values], times], times
        np.add.at(mixing, places, self.in_time[entry, sources[values]])
        return mixing

    def sizes(self, readout: Readout) -> Array:
        """How much each column of the images adds to the run, in units of its site's resolution."""
        squares = (np.sum(self._mixing(entry) ** 2, axis=1) for entry in range(len(self.in_time)))
        return np.outer(np.sqrt(sum(squares)), 1 / readout.resolution).ravel()

    def at(self, time: int, probes: Array | None) -> Array | None:
        """What it adds to X_t, or to X_t times some columns; None if nothing arrives then."""
        each = self.uncertainty
        if time not in each.times:
            return None
        mixing = self._mixing(int(np.searchsorted(each.times, time)))
        images = self.vectors if self.coordinates is None else self.coordinates
        if probes is None:
            by_image = images.reshape(len(images) * self.sites, len(mixing), order="F")
            shape = len(images), self.sites * mixing.shape[1]
            added = combined(by_image, mixing).reshape(shape, order="F")
        else:
            weights = mixing @ probes.reshape(mixing.shape[1], -1)
            added = combined(images, weights.reshape(-1, probes.shape[1]))
        if self.coordinates is not None:
            added = combined(self.vectors, added)
        return added if each.on_state is not None else each.feeds[time - 1] @ added


def run(
    contributions: Sequence[Contribution],
    step: Step,
    start: Array,
    last: int,
    probes: Callable[[Contribution], Array] | None = None,
) -> Iterator[tuple[int, Array]]:
    """Each time and X_t, which the next may overwrite.

    Args:
        contributions: What each uncertainty adds to it.
        step: The windows.
        start: A block of zeros of its shape.
        last: The last time.
        probes: Columns by which to multiply each contribution's part of it.
    """
    states, moving = start, False
    columns = [None if probes is None else probes(contribution) for contribution in contributions]
    for time in range(last + 1):
        if moving:
            states = step(time - 1, states)
        for contribution, own in zip(contributions, columns, strict=True):
            if (added := contribution.at(time, own)) is not None:
                states += added
                moving = True
        yield time, states


def _in_time(each: Uncertainty, last: int) -> Array:
    factor = each.scales[:, None] * each.correlation.factor()
    return factor[each.times <= last] @ factor.T


def _links(model: Model, times: range, each: Uncertainty, in_time: Array) -> Indices:
    """Number the distinct images. Where nothing changes in time, each lag has one."""
    arrivals = each.times[:, None]
    read = np.array(times)
    if each.on_state is not None and model.uniform:
        keys = read - arrivals
    elif each.on_state is not None and model.pencil is not None:
        ends = np.cumsum([0, *model.time.lengths])
        keys = ends[read] - ends[arrivals]
    else:
        keys = arrivals * times.stop + read
    needed = (arrivals <= read) & in_time.any(axis=0)[:, None]
    links = np.full(keys.shape, -1)
    links[needed] = np.unique(keys[needed], return_inverse=True)[1]
    return links


def _linked(prior: Prior, times: range, last: int) -> Iterator[tuple[Uncertainty, Indices, Array]]:
    """The uncertainties that join some reading to a state up to the time `last`."""
    for each in prior.uncertainties:
        in_time = _in_time(each, last)
        if (links := _links(prior.model, times, each, in_time)).max() >= 0:
            yield each, links, in_time


def image_count(prior: Prior, times: range, last: int) -> int:
    """How many states `contributions_of` holds for each site, at the most."""
    return sum(int(links.max()) + 1 for _, links, _ in _linked(prior, times, last))


def _kept_images(
    swept: SweepResult, each: Uncertainty, links: Indices, readout: Readout
) -> Array | None:
    """The images, if the sweep has made them. It has all lags from 0; a run of them is needed."""
    kept = swept.space.images if isinstance(swept.space, FullSpace) else None
    if not kept or each.on_state is None or each.on_state not in kept:
        return None
    lags = (np.array(readout.times) - each.times[:, None])[links >= 0]
    if np.ptp(lags) != links.max():
        return None
    return kept[each.on_state][:, lags.min() * readout.count : (lags.max() + 1) * readout.count]


def contributions_of(
    prior: Prior, readout: Readout, swept: SweepResult, last: int
) -> list[Contribution]:
    """What each uncertainty adds to X up to the time `last`, given the sweep of the readout."""
    space, count, times = swept.space, readout.count, readout.times
    contributions, pending = [], []
    for each, links, in_time in _linked(prior, times, last):
        if (images := _kept_images(swept, each, links, readout)) is None:
            pending.append((each, links, in_time))
        else:
            contributions.append(Contribution(each, links, in_time, count, images))

    # For each uncertainty, Bᵀλ side by side; or λ as the space holds it, if all B are alike.
    gathered: dict[Uncertainty, Array] = {}
    filled: set[tuple[Uncertainty, int]] = set()
    if swept.lagged is None:
        sweep = adjoint_states(space, times.stop)
    else:
        sweep = from_lags(swept.lagged, count, times.stop)
    for time, states in sweep if pending else ():
        for each, links, _ in pending:
            if time not in each.times:
                continue
            for read, image in zip(times, links[np.searchsorted(each.times, time)], strict=True):
                if image < 0 or (each, image) in filled:
                    continue
                block = states[:, (read - time) * count : (read - time + 1) * count]
                if each.on_state is None:
                    block = each.feeds[time - 1].T @ space.lift(block)
                if each not in gathered:
                    gathered[each] = np.empty((len(block), (links.max() + 1) * count), order="F")
                gathered[each][:, image * count : (image + 1) * count] = block
                filled.add((each, image))

    for each, links, in_time in pending:
        vectors, coordinates = gathered.pop(each), None
        if each.on_state is not None:
            if isinstance(space, ReducedSpace) and len(vectors) < vectors.shape[1]:
                vectors, coordinates = np.eye(len(vectors)), vectors
            vectors = space.lift(vectors)
        images = in_parts((each.on_state or each.covariance).operator, vectors)
        contributions.append(Contribution(each, links, in_time, count, images, coordinates))
    return contributions
