"""The nodal variances of the unseen part of the process, which no reading changes.

An error is rough when it enters, and its variances are then known exactly. After one window a few
smooth directions hold nearly all of it. Those are followed one by one, and what is left is sampled.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from fem_oed.linalg.basis import Basis
from fem_oed.linalg.draws import signs, uniform
from fem_oed.linalg.layout import Layout, chunks
from fem_oed.linalg.operator import Operator
from fem_oed.records.field_chain import Sampling, seen_basis
from fem_oed.records.markov import Markov
from fem_oed.records.reduction import Reduction
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.runtime.memory import Share, rank_memory

NEGLIGIBLE = 1e-10  # of a time's largest variance: smaller ones are judged beside this
_DROPPED = 1e-4  # the share of a variance that a direction may still add, summed over the nodes
_RANK_A_WINDOW = 12  # more directions are also followed for longer: a window for so many
_WIDTH = 64  # columns of white noise that are held at once


class UnseenVariances(NamedTuple):
    """This rank's rows of variances, with a column for each time; and their sampled part."""

    variances: Array
    sampled: Array


class _Entering(NamedTuple):
    """An injection's unseen part, as followed directions and samples; and its exact variances."""

    followed: Array
    samples: Array
    variances: Array | None


def most_rank(markov: Markov) -> int:
    """How many directions can be followed in the memory."""
    noise = {each.name: each.operator.cols.counts.max() for n in markov.injections for each in n}
    rows = sum(noise.values()) + 10 * markov.layout.counts.max()
    return int(Share.FORWARD_BASES * rank_memory(markov.layout.comm) / (8 * rows))


def _squares(block: Array) -> Array:
    return np.einsum("ij,ij->i", block, block)


class _Injections:
    """Splits what enters the process into `rank` followed directions and samples."""

    def __init__(self, markov: Markov, reduction: Reduction, sampling: Sampling, rank: int) -> None:
        self._markov = markov
        self._reduction = reduction
        self._sampling = sampling
        self._rank = rank
        self._directions: dict[tuple[str, Layout], Array] = {}
        self._whole_variances = cache(markov.entering_variances)
        # An operator recurs from window to window, unless the way that it is fed changes.
        self._images = lru_cache(maxsize=len(markov.injections[-1]) + 1)(self._image)

    def _draws(self, noise: Layout, time: int, number: int) -> Array:
        count, seed = self._sampling
        return signs(noise, count, seed, f"rest {time} {number}") / np.sqrt(count)

    def _seen(self, time: int, number: int) -> Array:
        operator = self._markov.injections[time][number].operator
        reduction = self._reduction
        return seen_basis(operator, reduction.adjoints[time], reduction.seen[time][number])

    def _image(self, operator: Operator, name: str) -> Array:
        return operator @ self._directions[name, operator.cols]

    def _strongest(self, operator: Operator, seen: Array, time: int) -> Array:
        """The unseen white noise that leaves most after a window, by a randomised range finder."""
        noise, transitions = operator.cols, self._markov.transitions
        window = transitions[min(time, len(transitions) - 1)]
        rank = self._rank
        if not self._reduction.is_uniform:  # what is seen now may not be later
            seen, rank = seen[:, :0], rank + seen.shape[1]
        rank = min(rank, noise.size)
        basis = Basis(noise, np.ones(noise.local), rank)
        for part in chunks(rank, _WIDTH):
            block = signs(noise, part, self._sampling.seed, "followed")
            block -= seen @ noise.inner(seen, block)
            block = operator.T @ (window.T @ (window @ (operator @ block)))
            basis.extend(block - seen @ noise.inner(seen, block))
        return basis.vectors

    def sampled(self, time: int, number: int) -> _Entering:
        """One of a time's injections, without its scale, by samples alone."""
        operator = self._markov.injections[time][number].operator
        seen = self._seen(time, number)
        draws = self._draws(operator.cols, time, number)
        samples = operator @ (draws - seen @ operator.cols.inner(seen, draws))
        return _Entering(samples[:, :0], samples, None)

    def at(self, time: int, number: int) -> _Entering:
        """One of a time's injections, without its scale, with its strongest directions apart."""
        name, operator, _ = self._markov.injections[time][number]
        noise = operator.cols
        seen = self._seen(time, number)
        if (name, noise) not in self._directions:
            self._directions[name, noise] = self._strongest(operator, seen, time)
        directions = self._directions[name, noise]
        seen_image = operator @ seen
        draws = self._draws(noise, time, number)
        draws -= directions @ noise.inner(directions, draws)
        whole = self._whole_variances(operator)
        return _Entering(
            self._images(operator, name) - seen_image @ noise.inner(seen, directions),
            operator @ draws - seen_image @ noise.inner(seen, draws),
            None if whole is None else (whole - _squares(seen_image)).clip(0),
        )


def _principal(layout: Layout, block: Array, weights: Array | float = 1.0) -> Array:
    """The block turned so that its weighted columns are orthogonal, the largest first."""
    weighted = weights * block
    return block @ np.linalg.eigh(layout.inner(weighted, weighted))[1][:, ::-1]


def _thinned(layout: Layout, block: Array, importance: Array) -> Array:
    """The block without the directions whose squares, times the importance, are negligible."""
    block = _principal(layout, block, np.sqrt(importance)[:, None])
    return block[:, layout.sum(importance @ block**2) > _DROPPED]


def _by_lags(markov: Markov, entering: _Injections, times: Array, known: Array) -> UnseenVariances:
    """With alike windows, an error of any time is followed once, until it has faded."""
    layout = markov.layout
    unseen = UnseenVariances(np.zeros_like(known), np.zeros_like(known))
    followed = []
    for (time, number), weights in markov.recurrences(int(times[-1])).items():
        own = entering.at(time, number)
        exact = _squares(own.followed) if own.variances is None else own.variances
        sampled = _squares(own.samples) * (own.variances is None)
        unseen.variances[:] += np.outer(exact + sampled, weights[times])
        unseen.sampled[:] += np.outer(sampled, weights[times])
        followed.append((own, weights))
    with progress("Standard deviations", len(followed)) as tick:
        for (exact, samples, _), weights in followed[::-1]:
            entered = np.cumsum(weights)
            for lag in range(1, times[-1] + 1):
                totals = known + unseen.variances
                later = times >= lag
                totals += NEGLIGIBLE * layout.largest(totals) + 1e-100
                # What a unit of variance at this lag adds at a node, beside the total there.
                importance = np.max(later * entered[times * later - lag * later] / totals, axis=1)
                if lag > 1:
                    exact, samples = (_thinned(layout, b, importance) for b in (exact, samples))
                if not exact.shape[1] + samples.shape[1]:
                    break
                moved = markov.transitions[0] @ np.hstack([exact, samples])
                exact, samples = np.hsplit(moved, [exact.shape[1]])
                now = later * weights[(times - lag) * later]
                unseen.variances[:] += np.outer(_squares(moved), now)
                unseen.sampled[:] += np.outer(_squares(samples), now)
            tick()
    return unseen


def _forward(
    markov: Markov, entering: _Injections, times: Array, sampling: Sampling, rank: int
) -> UnseenVariances:
    """One sweep, in which the weakest directions are mixed into the samples before each window."""
    layout, (count, seed) = markov.layout, sampling
    unseen = UnseenVariances(layout.zeros(len(times)), layout.zeros(len(times)))
    followed, samples = layout.zeros(0), layout.zeros(count)
    with progress("Standard deviations", times[-1] + 1) as tick:
        for time in range(times[-1] + 1):
            # What entered long before a wanted time has mostly faded by then.
            is_near = times[times.searchsorted(time)] - time <= rank / _RANK_A_WINDOW
            if time:
                followed, weak = np.hsplit(_principal(layout, followed), [rank * is_near])
                draws = uniform(np.arange(weak.shape[1]), count, seed, f"mix {time}")
                samples += weak @ np.sign(draws - 0.5) / np.sqrt(count)
                moved = markov.transitions[time - 1] @ np.hstack([followed, samples])
                followed, samples = np.hsplit(moved, [followed.shape[1]])
            exact = _squares(followed)
            sampled = samples.copy()
            for number, each in enumerate(markov.injections[time]):
                own = (entering.at if is_near else entering.sampled)(time, number)
                followed = np.hstack([followed, each.scale * own.followed])
                samples += each.scale * own.samples
                if own.variances is None:
                    exact += each.scale**2 * _squares(own.followed)
                    sampled += each.scale * own.samples
                else:
                    exact += each.scale**2 * own.variances
            for column in np.flatnonzero(times == time):
                unseen.sampled[:, column] = _squares(sampled)
                unseen.variances[:, column] = exact + unseen.sampled[:, column]
            tick()
    return unseen


def unseen_variances(
    markov: Markov,
    reduction: Reduction,
    times: Sequence[int],
    known: Array,
    sampling: Sampling,
    rank: int,
) -> UnseenVariances:
    """Those at some rising times. Collective.

    Args:
        markov: The process.
        reduction: Its chain for some functionals, with the adjoint states kept.
        times: When they are wanted.
        known: The variances to which they will be added, beside which errors are judged.
        sampling: Of what is not followed.
        rank: How many directions to follow.
    """
    entering = _Injections(markov, reduction, sampling, rank)
    if reduction.is_uniform:
        return _by_lags(markov, entering, np.array(times), known)
    return _forward(markov, entering, np.array(times), sampling, rank)
