"""A chain that carries whole fields too: all of the process that the functionals can explain.

The process is the sum of two independent parts. One is driven by the white noise that the
functionals see, and lies in a small space. The other, the *unseen* part, no reading can change;
it is sampled.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fem_oed.linalg.draws import signs
from fem_oed.linalg.operator import Operator
from fem_oed.records.chain import Chain, Link, once_per_key
from fem_oed.records.markov import Markov
from fem_oed.records.reduction import Reduction, SeenNoise
from fem_oed.records.subspace import MOST_GROWTH, dominant_subspace, singular_directions
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress

_FADED = 1e-3  # the share of its first variance below which all that is left of an error is dropped

# From a basis of the process to matrices that read what is wanted from coordinates in it.
Reader = Callable[[Array], list[Array]]
# Takes the samples of one independent piece of the unseen part, and its weight at each time.
Collector = Callable[[Array, Array], None]


class Sampling(NamedTuple):
    """How many samples to take, and their seed."""

    samples: int
    seed: int


class Truncation(NamedTuple):
    """What a field's space may leave out.

    Attributes:
        tolerance: Beside the strongest input.
        least_importance: The weight of an input that is barely seen, for its own variance's sake.
    """

    tolerance: float
    least_importance: float


FINE = Truncation(1e-7, 1e-4)  # for the variance that readings remove


@dataclass(frozen=True)
class FieldChain:
    """A chain whose last coordinates stand for the process's own rows.

    Attributes:
        chain: The links.
        readers: For each time that is wanted, the matrices that read its coordinates.
        sample_unseen: Gives the unseen part at those times to a collector; None if there is none.
    """

    chain: Chain
    readers: dict[int, list[Array]]
    sample_unseen: Callable[[Collector], None] | None


@dataclass(frozen=True)
class _Inputs:
    """What an injection adds: by the noise that is seen, and by samples of the other noise."""

    seen: Array
    importance: Array
    unseen: Array


def seen_basis(operator: Operator, adjoint: Array, found: SeenNoise) -> Array:
    """An orthonormal basis of the seen noise, among all of an injection's white noise."""
    return operator.T @ (adjoint @ found.mixing)


def _inputs(
    operator: Operator, adjoint: Array, found: SeenNoise, sampling: Sampling, name: str
) -> _Inputs:
    basis = seen_basis(operator, adjoint, found)
    draws = signs(operator.cols, sampling.samples, sampling.seed, f"rest {name}")
    draws -= basis @ operator.cols.inner(basis, draws)
    seen, unseen = np.hsplit(operator @ np.hstack([basis, draws]), [basis.shape[1]])
    return _Inputs(seen, np.linalg.norm(found.factor, axis=0), unseen / np.sqrt(sampling.samples))


def _weighted(inputs: _Inputs, scale: float, truncation: Truncation) -> Array:
    """The inputs, each as large as it matters to what the readings explain."""
    return scale * inputs.seen * (scale * inputs.importance).clip(truncation.least_importance, 1)


def _joined(link: Link, transition: Array, factors: Sequence[Array]) -> Link:
    noise = [
        (name, np.vstack([own, more]))
        for (name, own), more in zip(link.noise, factors, strict=True)
    ]
    outputs = np.pad(link.outputs, ((0, 0), (0, len(transition))))
    return Link(block_diag(link.transition, transition), noise, outputs)


def _readers(read: Reader, basis: Array, offset: int) -> list[Array]:
    return [np.pad(rows, ((0, 0), (offset, 0))) for rows in read(basis)]


def _sample_by_lags(
    markov: Markov, inputs: dict[Operator, _Inputs], times: Sequence[int], collect: Collector
) -> None:
    """With alike windows, an error of any time is followed once, until it has faded."""
    layout = markov.layout
    last = max(times)
    wanted = np.array(times)
    for (time, number), variances in markov.recurrences(last).items():
        own = inputs[markov.injections[time][number].operator]
        block = own.unseen
        first = layout.dots(own.unseen, own.unseen).sum()
        for lag in range(last + 1):
            collect(block, np.where(wanted >= lag, variances[wanted - lag], 0))
            if layout.dots(block, block).sum() * (last - lag) <= _FADED * first:
                break
            block = markov.transitions[0] @ block


def _uniform(
    markov: Markov,
    reduction: Reduction,
    times: Sequence[int],
    sampling: Sampling,
    read: Reader,
    truncation: Truncation,
) -> FieldChain:
    """With alike windows, one basis holds the seen part at all times."""
    layout = markov.layout
    adjoint = reduction.adjoints[0]
    inputs: dict[Operator, _Inputs] = {}
    squares: dict[Operator, list[float]] = {}
    for now, found in zip(markov.injections, reduction.seen, strict=True):
        for each, own in zip(now, found, strict=True):
            if each.operator not in inputs:
                inputs[each.operator] = _inputs(
                    each.operator, adjoint, own, sampling, str(len(inputs))
                )
            squares.setdefault(each.operator, []).append(each.scale**2)
    # What enters only once bears on few of the times.
    shares = {each: min(1.0, len(squares[each]) / len(times)) for each in inputs}
    start = np.hstack(
        [
            np.sqrt(shares[each]) * _weighted(own, np.sqrt(max(squares[each])), truncation)
            for each, own in inputs.items()
        ]
    )
    tolerance = truncation.tolerance * np.sqrt(layout.dots(start, start).max(initial=0))
    basis, transition = dominant_subspace(markov.transitions[0], start, max(times), tolerance)
    factors = {each: layout.inner(basis, own.seen) for each, own in inputs.items()}

    def link(time: int) -> Link:
        added = [each.scale * factors[each.operator] for each in markov.injections[time]]
        return _joined(reduction.chain[time], transition if time else transition[:, :0], added)

    chain = once_per_key(reduction.chain, link)
    readers = dict.fromkeys(times, _readers(read, basis, adjoint.shape[1]))
    return FieldChain(chain, readers, partial(_sample_by_lags, markov, inputs, times))


def _varying(
    markov: Markov,
    reduction: Reduction,
    times: Sequence[int],
    sampling: Sampling,
    read: Reader,
    truncation: Truncation,
) -> FieldChain:
    """One forward sweep, whose block is cut back to its leading directions in every window."""
    layout, chain, readers, unseen_parts = markov.layout, [], {}, {}
    basis, sizes, unseen = layout.zeros(0), np.zeros(0), layout.zeros(sampling.samples)
    wanted, strongest = set(times), 0.0
    with progress("Forward sweep", len(markov.injections)) as tick:
        for time, now in enumerate(markov.injections):
            carried = basis
            if time:
                moved = markov.transitions[time - 1] @ np.hstack([basis, unseen])
                carried, unseen = np.hsplit(moved, [basis.shape[1]])
            inputs = [
                _inputs(
                    each.operator, reduction.adjoints[time], found, sampling, f"{time} {number}"
                )
                for number, (each, found) in enumerate(zip(now, reduction.seen[time], strict=True))
            ]
            weighted = [
                _weighted(own, each.scale, truncation)
                for each, own in zip(now, inputs, strict=True)
            ]
            norms = [np.sqrt(layout.dots(each, each).max(initial=0)) for each in weighted]
            strongest = max(norms, default=0) or strongest
            block = np.hstack([carried * sizes, *weighted])
            sizes, directions = singular_directions(layout, block, truncation.tolerance * strongest)
            basis = block @ (directions / sizes)
            sizes = np.minimum(sizes, MOST_GROWTH * strongest)
            added = [
                each.scale * layout.inner(basis, own.seen)
                for each, own in zip(now, inputs, strict=True)
            ]
            chain.append(_joined(reduction.chain[time], layout.inner(basis, carried), added))
            unseen = unseen + sum(
                each.scale * own.unseen for each, own in zip(now, inputs, strict=True)
            )
            if time in wanted:
                readers[time] = _readers(read, basis, reduction.chain[time].size)
                unseen_parts[time] = unseen
            tick()

    def sample_unseen(collect: Collector) -> None:
        for time in times:
            collect(unseen_parts[time], np.equal(times, time))

    return FieldChain(chain, readers, sample_unseen)


def field_chain(
    markov: Markov,
    reduction: Reduction,
    times: Sequence[int],
    sampling: Sampling,
    read: Reader,
    truncation: Truncation = FINE,
) -> FieldChain:
    """The chain that carries the fields at some times. Collective.

    Args:
        markov: The process.
        reduction: Its chain for some functionals, with the adjoint states kept.
        times: When the fields are wanted.
        sampling: Of the unseen part.
        read: What is wanted of them.
        truncation: What may be left out.
    """
    if reduction.is_whole:
        return FieldChain(
            reduction.chain, dict.fromkeys(times, read(markov.layout.identity())), None
        )
    return (_uniform if reduction.is_uniform else _varying)(
        markov, reduction, times, sampling, read, truncation
    )
