"""Prior and posterior variances of the state itself: exact on small meshes, else from samples."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fem_oed.assimilation.posterior import Posterior
from fem_oed.criteria.driven import Driven, Inputs, covariance_inputs, reading_coordinates
from fem_oed.criteria.reduced_sweep import ReducedSpace
from fem_oed.criteria.sweeper import Sweeper
from fem_oed.linalg.draws import signs, uniform
from fem_oed.linalg.layout import chunks
from fem_oed.linalg.operator import Operator
from fem_oed.linalg.sizing import DENSE_LIMIT
from fem_oed.operators.problem import Problem
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress

SAMPLES = 64
_TOLERANCE = 1e-4  # of the reduced trajectories: far below the sampling error


@dataclass(frozen=True)
class Spread:
    """Diagonals of T·Γ, for a weight T, shape (local rows, times).

    Attributes:
        prior: For the forecast prior.
        posterior: For the posterior.
        totals: Each sample's sum of `posterior` over all entries, or None if nothing is sampled.
    """

    prior: Array
    posterior: Array
    totals: Array | None


def is_small(problem: Problem) -> bool:
    """Whether the state's whole covariance can be carried through time in seconds."""
    size, time, model = problem.layout.size, problem.time, problem.model
    stepping = model.pencil is None and not model.uniform and time.steps is not None
    work = size**2 * (1000 * time.lengths.sum() if stepping else size * time.windows)
    return size <= DENSE_LIMIT and bool(work <= 2e11) and model.has_adjoint


def _covariances(problem: Problem, last: int) -> Iterator[tuple[int, Array]]:
    """The prior covariance of the state at each time."""
    layout, terms = problem.layout, {term.time: term for term in problem.terms}
    held, dense = None, layout.zeros(0)
    P = layout.zeros(layout.size)
    for time in range(last + 1):
        if time:
            M = problem.model.windows[time - 1]
            P = M @ layout.transposed(M @ P)
        if term := terms.get(time):
            if term.covariance is not held:
                held, dense = term.covariance, term.covariance.operator @ layout.identity()
            P = P + term.scale * dense
        yield time, P


def _squares(weight: Operator | None, block: Array) -> Array:
    return block * (block if weight is None else weight @ block)


def _exact(posterior: Posterior, times: Sequence[int], weight: Operator | None) -> Spread:
    problem, system, layout = posterior.problem, posterior.system, posterior.problem.layout
    prior, explained = layout.zeros(len(times)), layout.zeros(len(times))
    for time, P in _covariances(problem, max(times)):
        if time in times:
            prior[:, times.index(time)] = (P if weight is None else weight @ P).diagonal(
                layout.owned.start
            )
    whitener = posterior.conditioning.whitener()[system.readings.owned]
    for part in chunks(system.readings.size, posterior.width):
        states = system.states.split(posterior.cross @ whitener[:, part])
        for place, time in enumerate(times):
            explained[:, place] += _squares(weight, states[time]).sum(axis=1)
    return Spread(prior, prior - explained, None)


Deviations = Iterator[tuple[int, slice, Array, Array]]


def _stepped(posterior: Posterior, times: Sequence[int], samples: int, seed: int) -> Deviations:
    split, scale = posterior.system.states.split, np.sqrt(samples)
    with progress("Posterior samples", samples) as advance:
        for part in chunks(samples, posterior.draw_width):
            explained, rest = map(split, posterior.draws(part, seed))
            yield from ((time, part, explained[time] / scale, rest[time] / scale) for time in times)
            advance(part.stop - part.start)


def _reduced(
    posterior: Posterior, times: Sequence[int], samples: int, seed: int
) -> Deviations | None:
    """The same in reduced spaces. Windows share a covariance's samples, with random signs."""
    problem, system = posterior.problem, posterior.system
    sweeper = Sweeper(problem)
    if (swept := sweeper.by_blocks(system.sites)) is None:
        return None
    space = swept.space
    assert isinstance(space, ReducedSpace)
    # The posterior is a difference of trajectories, which must be accurate beside the noise.
    tolerance = float(np.clip(0.03 / posterior.conditioning.signal, 1e-11, _TOLERANCE))
    parts, noises = chunks(samples, posterior.draw_width * len(problem.terms)), {}
    for i, covariance in enumerate(problem.covariances):
        F = covariance.factor
        noises[covariance] = np.hstack([F @ signs(F.cols, p, seed, f"spread {i}") for p in parts])
    flips = np.sign(uniform(np.arange(samples), len(problem.time.times), seed, "flips") - 0.5)
    terms = {term.time: term for term in problem.terms}
    scales = {time: np.sqrt(term.scale / samples) * flips[:, time] for time, term in terms.items()}
    projected = {covariance: space.project(noise) for covariance, noise in noises.items()}
    taken = system.taken.ravel()
    readings = posterior.noise(slice(0, samples), seed) / np.sqrt(samples)
    for time, coordinates in reading_coordinates(problem, space, space.width):
        if time in terms:
            readings += coordinates[:, taken].T @ projected[terms[time].covariance] * scales[time]
    gains = posterior.conditioning.solve(readings)
    # With few readings, what they explain costs little to have exactly.
    explaining = posterior.conditioning.whitener() if len(gains) <= 4 * samples else gains
    combine, cut = np.zeros((len(taken), explaining.shape[1] + samples)), explaining.shape[1]
    combine[taken] = np.hstack([explaining, -gains])
    inputs = covariance_inputs(problem, space, combine, tolerance)
    for covariance, noise in noises.items():
        own = {
            time: np.pad(np.diag(scales[time]), ((0, 0), (cut, 0)))
            for time, term in terms.items()
            if term.covariance is covariance
        }
        inputs.append(Inputs(noise, own, np.ones(samples)))
    plain = 3.0 * samples * problem.time.lengths.sum()
    driven = Driven.build(problem, sweeper.shift, inputs, tolerance, plain / 2)
    if driven is None:
        return None
    return ((t, slice(0, samples), X[:, :cut], X[:, cut:]) for t, X in driven.states(times))


def spread(
    posterior: Posterior,
    times: Sequence[int],
    weight: Operator | None = None,
    samples: int = SAMPLES,
    seed: int = 0,
) -> Spread:
    """Variances at some positions in the time grid, in rising order. The default weight is I."""
    if is_small(posterior.problem):
        return _exact(posterior, times, weight)
    layout = posterior.problem.layout
    explained, rest, totals = layout.zeros(len(times)), layout.zeros(len(times)), np.zeros(samples)
    arguments = posterior, times, samples, seed
    for time, part, known, unknown in _reduced(*arguments) or _stepped(*arguments):
        squares = _squares(weight, unknown)
        explained[:, times.index(time)] += _squares(weight, known).sum(axis=1)
        rest[:, times.index(time)] += squares.sum(axis=1)
        totals[part] += samples * squares.sum(axis=0)
    return Spread(explained + rest, rest, layout.sum(totals))
