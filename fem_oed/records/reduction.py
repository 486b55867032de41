"""From the Markov process to a chain that gives some functionals of it.

The chain's coordinates are x_t = Y_tᵀ s_t, where Y_t spans the adjoint states of all later
functionals. They follow the process exactly, but for what is cut from Y_t.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_oed.linalg.operator import Operator
from fem_oed.records.balancing import balanced
from fem_oed.records.chain import Chain, Link, once_per_key
from fem_oed.records.markov import Markov
from fem_oed.records.subspace import MOST_GROWTH, ROUNDING, dominant_subspace, singular_directions
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress

TOLERANCE = 1e-8  # of each functional's resolution
_WHOLE_UNIFORM, _WHOLE_VARYING = 700, 350  # sizes up to which nothing is cut


class SeenNoise(NamedTuple):
    """The part of an injection's white noise that some coordinates see, strongest first.

    Attributes:
        factor: From it to the coordinates, shape (size, q).
        mixing: NᵀY times this is its orthonormal basis among all the noise of the operator N.
    """

    factor: Array
    mixing: Array


def seen_noise(operator: Operator, adjoint: Array, tolerance: float) -> SeenNoise:
    """The part of an operator's white noise that the coordinates Yᵀs see above a tolerance."""
    seen = operator.T @ adjoint
    covariance = operator.cols.inner(seen, seen)
    sizes = np.sqrt(covariance.diagonal())
    sizes = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(covariance / sizes / sizes[:, None])
    kept = values > 10 * np.finfo(float).eps * values.max(initial=0)
    roots = np.sqrt(values[kept])
    vectors = vectors[:, kept]
    factor = sizes[:, None] * vectors * roots
    _, strengths, rotation = np.linalg.svd(factor, full_matrices=False)
    rotation = rotation[strengths > tolerance].T
    return SeenNoise(factor @ rotation, (vectors / roots / sizes[:, None]) @ rotation)


@dataclass(frozen=True)
class Reduction:
    """A chain, and what ties it to the process.

    Attributes:
        chain: Its links' noise has one factor for each injection of that time.
        is_whole: Whether its coordinates are the process's own rows.
        adjoints: If asked for, this rank's rows of Y_t for each time.
        seen: Likewise, what is seen of each injection at each time.
        error: About what was cut, beside the functionals' resolution.
    """

    chain: Chain
    is_whole: bool
    adjoints: list[Array]
    seen: list[list[SeenNoise]]
    error: float

    @property
    def is_uniform(self) -> bool:
        """Whether one basis, which is not the identity, serves all times."""
        return bool(self.adjoints) and self.adjoints[0] is self.adjoints[-1]


def holds_whole(size: int, uniform: bool) -> bool:
    """Whether a process of this size is its own chain."""
    return size <= (_WHOLE_UNIFORM if uniform else _WHOLE_VARYING)


def _linked(
    markov: Markov, adjoint: Array, transitions: list[Array], outputs: Array, tolerance: float
) -> tuple[Chain, list[list[SeenNoise]]]:
    """The links for coordinates that are the same at all times."""
    operators = dict.fromkeys(each.operator for now in markov.injections for each in now)
    seen_of = {each: seen_noise(each, adjoint, tolerance) for each in operators}
    transitions = [np.zeros((adjoint.shape[1], 0)), *transitions]

    def link(time: int) -> Link:
        now = markov.injections[time]
        noise = [(each.name, each.scale * seen_of[each.operator].factor) for each in now]
        return Link(transitions[time], noise, outputs)

    keys = zip(map(id, transitions), map(tuple, markov.injections), strict=True)
    seen = [[seen_of[each.operator] for each in now] for now in markov.injections]
    return once_per_key(keys, link), seen


def _whole(markov: Markov, functionals: Array) -> Reduction:
    """The process itself, with dense transitions."""
    layout = markov.layout
    identity = markov.layout.identity()
    with progress("Tabulating the windows", len(set(markov.transitions))) as tick:

        def dense(window: int) -> Array:
            tick()
            return layout.gather(markov.transitions[window] @ identity)

        transitions = once_per_key(markov.transitions, dense)
    chain, _ = _linked(markov, identity, transitions, layout.gather(functionals).T, 0.0)
    return Reduction(chain, True, [], [], 0.0)


def _uniform(markov: Markov, functionals: Array, resolution: Array, tolerance: float) -> Reduction:
    """One basis for the adjoint states of every lag, cut further by balanced truncation."""
    layout = markov.layout
    windows = len(markov.transitions)
    start = functionals / resolution
    vectors, projection = dominant_subspace(markov.transitions[0].T, start, windows, tolerance)
    outputs = layout.inner(start, vectors)
    largest: dict[Operator, float] = {}
    for each in (each for now in markov.injections for each in now):
        largest[each.operator] = max(largest.get(each.operator, 0.0), each.scale)
    inputs = np.hstack([s * seen_noise(each, vectors, 0.0).factor for each, s in largest.items()])
    into, back = balanced(projection.T, inputs, outputs, windows, tolerance)
    adjoint = vectors @ into.T
    transition = into @ projection.T @ back
    outputs = resolution[:, None] * outputs @ back
    least = tolerance / max(largest.values())
    chain, seen = _linked(markov, adjoint, [transition] * windows, outputs, least)
    error = max(tolerance, ROUNDING * float(np.sqrt(layout.dots(start, start).max())))
    return Reduction(chain, False, [adjoint] * len(chain), seen, error)


def _varying(
    markov: Markov, functionals: Array, resolution: Array, tolerance: float, keep: bool
) -> Reduction:
    """One adjoint sweep, whose block is cut back to its leading directions in every window."""
    layout = markov.layout
    start = functionals / resolution
    count = len(resolution)
    size = float(np.sqrt(layout.dots(start, start).max()))
    chain, adjoints, seen = [], [], []
    # The noise and outputs of the next time's link, whose transition this time's basis gives.
    later: tuple[list[tuple[str, Array]], Array] | None = None
    block = start
    with progress("Adjoint sweep", len(markov.injections)) as tick:
        for time in reversed(range(len(markov.injections))):
            values, directions = singular_directions(layout, block, tolerance)
            # A growing model's adjoint states would swamp all else, so their size is capped.
            excess = np.maximum(values / (MOST_GROWTH * size), 1)
            adjoint = block @ (directions / excess)
            coefficients = directions * excess
            if later is not None:
                chain.append(Link(coefficients[count:], *later))
            now = markov.injections[time]
            found = [seen_noise(each.operator, adjoint, tolerance / each.scale) for each in now]
            noise = [(a.name, a.scale * b.factor) for a, b in zip(now, found, strict=True)]
            later = noise, resolution[:, None] * coefficients[:count]
            if keep:
                adjoints.append(adjoint)
                seen.append(found)
            if time:
                block = np.hstack([start, markov.transitions[time - 1].T @ adjoint])
            tick()
    assert later is not None
    chain.append(Link(np.zeros((later[1].shape[1], 0)), *later))
    error = max(tolerance, ROUNDING * size)
    return Reduction(chain[::-1], False, adjoints[::-1], seen[::-1], error)


def reduced_chain(
    markov: Markov,
    functionals: Array,
    resolution: Array,
    *,
    reduce: bool = True,
    keep: bool = False,
    tolerance: float = TOLERANCE,
) -> Reduction:
    """The chain for some functionals. Collective.

    Args:
        markov: The process.
        functionals: This rank's rows, with a column for each.
        resolution: For each, the size beside which its errors must be negligible.
        reduce: Whether one basis may serve all windows. If not, every step is taken in full.
        keep: Whether the adjoint states are wanted too.
        tolerance: What may be cut, beside the resolution.
    """
    if holds_whole(markov.layout.size, markov.is_uniform):
        return _whole(markov, functionals)
    if markov.is_uniform and reduce:
        return _uniform(markov, functionals, resolution, tolerance)
    return _varying(markov, functionals, resolution, tolerance, keep)
