"""A chain that carries whole fields too: all of the process that the functionals can explain.

The process is the sum of two independent parts. One is driven by the innovations that the
functionals see, and lies in a small space. The rest no reading can change; it is sampled.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fem_oed.linalg.draws import signs
from fem_oed.linalg.operator import Operator
from fem_oed.records.chain import Chain, Link, shared
from fem_oed.records.markov import Markov
from fem_oed.records.reduction import Innovations, Reduction
from fem_oed.records.subspace import MOST_GROWTH, dominant_subspace, singular_directions
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress

_FADED = 1e-3  # the share of its first variance below which all that is left of an error is dropped

# From a basis of the process to matrices that read what is wanted from coordinates in it.
Reader = Callable[[Array], list[Array]]
# Told the samples of one independent piece of the rest, and its weight at each of some times.
Collector = Callable[[Array, Array], None]


class Sampling(NamedTuple):
    """How many samples to take, and their seed."""

    samples: int
    seed: int


class Cut(NamedTuple):
    """What a field's space may leave out.

    Attributes:
        tolerance: Beside the strongest input.
        least_importance: The weight of an input that is barely seen, for its own variance's sake.
    """

    tolerance: float
    least_importance: float


FINE = Cut(1e-7, 1e-4)  # for the variance that readings remove


@dataclass(frozen=True)
class FieldChain:
    """A chain whose last coordinates stand for the process's own rows.

    Attributes:
        chain: The links.
        readers: For each time that is wanted, the matrices that read its coordinates.
        sample_rest: Gives the rest at those times to a collector; None if there is no rest.
    """

    chain: Chain
    readers: dict[int, list[Array]]
    sample_rest: Callable[[Collector], None] | None


@dataclass(frozen=True)
class _Inputs:
    """What an injection adds: by the innovations that are seen, and by samples of the others."""

    seen: Array
    importance: Array
    rest: Array


def seen_noise(operator: Operator, adjoint: Array, found: Innovations) -> Array:
    """An orthonormal basis of the innovations, among all of an injection's white noise."""
    return operator.T @ (adjoint @ found.mixing)


def _inputs(
    operator: Operator, adjoint: Array, found: Innovations, sampling: Sampling, name: str
) -> _Inputs:
    basis = seen_noise(operator, adjoint, found)
    draws = signs(operator.cols, sampling.samples, sampling.seed, f"rest {name}")
    draws -= basis @ operator.cols.inner(basis, draws)
    seen, rest = np.hsplit(operator @ np.hstack([basis, draws]), [basis.shape[1]])
    return _Inputs(seen, np.linalg.norm(found.factor, axis=0), rest / np.sqrt(sampling.samples))


def _weighted(inputs: _Inputs, scale: float, cut: Cut) -> Array:
    """The inputs, each as large as it matters to what the readings explain."""
    return scale * inputs.seen * (scale * inputs.importance).clip(cut.least_importance, 1)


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
    layout, last, wanted = markov.layout, max(times), np.array(times)
    for (time, number), variances in markov.recurrences(last).items():
        own = inputs[markov.injections[time][number].operator]
        block, first = own.rest, layout.dots(own.rest, own.rest).sum()
        for lag in range(last + 1):
            collect(block, np.where(wanted >= lag, variances[wanted - lag], 0))
            if layout.dots(block, block).sum() * (last - lag) <= _FADED * first:
                break
            block = markov.transitions[0] @ block


def _steady(
    markov: Markov,
    reduction: Reduction,
    times: Sequence[int],
    sampling: Sampling,
    read: Reader,
    cut: Cut,
) -> FieldChain:
    layout, adjoint = markov.layout, reduction.adjoints[0]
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
            np.sqrt(shares[each]) * _weighted(own, np.sqrt(max(squares[each])), cut)
            for each, own in inputs.items()
        ]
    )
    tolerance = cut.tolerance * np.sqrt(layout.dots(start, start).max(initial=0))
    basis, transition = dominant_subspace(markov.transitions[0], start, max(times), tolerance)
    factors = {each: layout.inner(basis, own.seen) for each, own in inputs.items()}

    def link(time: int) -> Link:
        added = [each.scale * factors[each.operator] for each in markov.injections[time]]
        return _joined(reduction.chain[time], transition if time else transition[:, :0], added)

    chain = shared(reduction.chain, link)
    readers = dict.fromkeys(times, _readers(read, basis, adjoint.shape[1]))
    return FieldChain(chain, readers, partial(_sample_by_lags, markov, inputs, times))


def _moving(
    markov: Markov,
    reduction: Reduction,
    times: Sequence[int],
    sampling: Sampling,
    read: Reader,
    cut: Cut,
) -> FieldChain:
    """One forward sweep, whose block is cut back to its leading directions in every window."""
    layout, chain, readers, rests = markov.layout, [], {}, {}
    basis, sizes, rest = layout.zeros(0), np.zeros(0), layout.zeros(sampling.samples)
    wanted, strongest = set(times), 0.0
    with progress("Forward sweep", len(markov.injections)) as tick:
        for time, now in enumerate(markov.injections):
            carried = basis
            if time:
                moved = markov.transitions[time - 1] @ np.hstack([basis, rest])
                carried, rest = np.hsplit(moved, [basis.shape[1]])
            inputs = [
                _inputs(
                    each.operator, reduction.adjoints[time], found, sampling, f"{time} {number}"
                )
                for number, (each, found) in enumerate(zip(now, reduction.seen[time], strict=True))
            ]
            weighted = [
                _weighted(own, each.scale, cut) for each, own in zip(now, inputs, strict=True)
            ]
            norms = [np.sqrt(layout.dots(each, each).max(initial=0)) for each in weighted]
            strongest = max(norms, default=0) or strongest
            block = np.hstack([carried * sizes, *weighted])
            sizes, directions = singular_directions(layout, block, cut.tolerance * strongest)
            basis, sizes = block @ (directions / sizes), np.minimum(sizes, MOST_GROWTH * strongest)
            added = [
                each.scale * layout.inner(basis, own.seen)
                for each, own in zip(now, inputs, strict=True)
            ]
            chain.append(_joined(reduction.chain[time], layout.inner(basis, carried), added))
            rest = rest + sum(each.scale * own.rest for each, own in zip(now, inputs, strict=True))
            if time in wanted:
                readers[time] = _readers(read, basis, reduction.chain[time].size)
                rests[time] = rest
            tick()

    def sample_rest(collect: Collector) -> None:
        for time in times:
            collect(rests[time], np.equal(times, time))

    return FieldChain(chain, readers, sample_rest)


def field_chain(
    markov: Markov,
    reduction: Reduction,
    times: Sequence[int],
    sampling: Sampling,
    read: Reader,
    cut: Cut = FINE,
) -> FieldChain:
    """The chain that carries the fields at some times. Collective.

    Args:
        markov: The process.
        reduction: Its chain for some functionals, with the adjoint states kept.
        times: When the fields are wanted.
        sampling: Of the rest.
        read: What is wanted of them.
        cut: What may be left out.
    """
    if reduction.is_whole:
        return FieldChain(
            reduction.chain, dict.fromkeys(times, read(markov.layout.identity())), None
        )
    return (_steady if reduction.is_uniform else _moving)(
        markov, reduction, times, sampling, read, cut
    )
