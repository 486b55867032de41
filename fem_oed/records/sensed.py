"""Some sensors' long record, with all that a result asks of it."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_oed.criteria.triangular import EPS
from fem_oed.operators.noise import SiteNoise
from fem_oed.operators.problem import Problem
from fem_oed.operators.readings import Sites
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.records.chain import Chain, shared, silent, with_sensors
from fem_oed.records.kalman import Filter, Wanted
from fem_oed.records.markov import markov_of
from fem_oed.records.reduction import TOLERANCE, Reduction, reduced_chain
from fem_oed.records.stretches import Stretches
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.runtime.errors import ComputationError

_SQUARING = 1e-9  # the error in a log-determinant, per reading, above which factors are carried
_OUTCOMES_KEPT = 4  # a design's scores ask for the same few again, once for each unknown
_UNKNOWN_RESOLUTION = 1e-2  # of an unknown's prior spread


class Functionals:
    """What a chain must give: some candidates, a target's functionals, and the unknowns' means.

    Attributes:
        markov: The process.
        probes: The places of the target's functionals among the chain's outputs.
        unknowns: By unknown, the places of its numbers, or of its mean over the domain.
        reduction: The chain, whose first outputs are the candidates.
    """

    def __init__(
        self,
        problem: Problem,
        sites: Sites,
        probes: sparse.csc_array | None = None,
        *,
        reduce: bool = True,
        keep: bool = False,
        tolerance: float = TOLERANCE,
    ) -> None:
        self.markov = markov = markov_of(problem.prior)
        readout = problem.readout.among(sites)
        self.probes: Indices = np.zeros(0, dtype=int)
        if probes is not None:
            readout, self.probes = readout.joined(probes, problem.layout)
        blocks, resolution = [self.in_part(None, readout.block())], readout.resolution.tolist()
        self.unknowns: dict[Uncertainty, Indices] = {}
        for unknown in problem.prior.unknowns.values():
            assert unknown.response is not None
            domain = unknown.response.domain
            rows = domain.mean().toarray() if domain else unknown.covariance.layout.identity()
            self.unknowns[unknown] = len(resolution) + np.arange(rows.shape[1])
            blocks.append(self.in_part(unknown, rows))
            resolution += [_UNKNOWN_RESOLUTION * markov.size_of(unknown)] * rows.shape[1]
        self.reduction: Reduction = reduced_chain(
            markov,
            np.hstack(blocks),
            np.array(resolution),
            reduce=reduce,
            keep=keep,
            tolerance=tolerance,
        )

    def in_part(self, unknown: Uncertainty | None, rows: Array) -> Array:
        """Functionals of the state or of an unknown, as a block of the rows of the process."""
        markov = self.markov
        parts = markov.layout.split(block := markov.layout.zeros(rows.shape[1]))
        parts[markov.part_of(unknown)][:] = markov.size_of(unknown) * rows
        return block

    def part(self, unknown: Uncertainty | None, block: Array) -> Array:
        """The state or an unknown in its own units, from a block of the process's rows."""
        markov = self.markov
        return markov.size_of(unknown) * markov.layout.split(block)[markov.part_of(unknown)]


def outputs_at(chain: Chain, places: Sites, times: Sequence[int], weight: float = 1.0) -> Wanted:
    """Rows that read some of a chain's outputs at some times, with a weight on their squares."""
    rows = shared(
        (id(chain[time].outputs) for time in times),
        lambda place: np.sqrt(weight) * chain[times[place]].outputs[np.asarray(places, dtype=int)],
    )
    return dict(zip(times, rows, strict=True))


class Outcome(NamedTuple):
    """What a `Filter` ends with, without its gains and checkpoints."""

    logdet: float
    rounding: float
    last: Array


class Sensed:
    """A chain as some sensors read it, and its filters for all their readings or for some.

    Args:
        chain: The links.
        places: The sensors' outputs.
        noise: Their errors.

    Attributes:
        effort: The most operations that any of its filters has taken.
    """

    def __init__(self, chain: Chain, places: Sites, noise: SiteNoise) -> None:
        self.chain = with_sensors(chain, np.asarray(places, dtype=int), noise)
        self._noise, self.effort = noise, 0.0
        self._stretches: dict[tuple[tuple[str, ...], bool], Stretches] = {}
        self._outcomes: dict[tuple[bytes, tuple[str, ...]], Outcome] = {}

    def stretches(self, without: Collection[str] = (), single: bool = False) -> Stretches:
        """The chain in stretches, with some noise left out."""
        key = tuple(without), single
        if key not in self._stretches:
            self._stretches[key] = Stretches(self.chain, without, single)
        return self._stretches[key]

    def taking(self, sensors: Sites) -> Mask:
        """The mask of all the readings of some of the sensors."""
        taken = np.zeros(self._noise.white.shape, dtype=bool)
        taken[:, np.asarray(sensors, dtype=int)] = True
        return taken

    def filter(self, taken: Mask, without: Collection[str] = (), single: bool = False) -> Filter:
        """The filter; with factors and single links, if covariances would lose their digits."""
        found = None
        with suppress(ComputationError):
            found = Filter(self.stretches(without, single), self._noise, taken)
        if found is None or found.rounding > _SQUARING * taken.sum():
            found = Filter(self.stretches(without, single=True), self._noise, taken, factored=True)
        self.effort = max(self.effort, found.effort)
        return found

    def outcome(self, taken: Mask, without: Collection[str] = ()) -> Outcome:
        """That of the filter. The latest few are remembered."""
        key = taken.tobytes(), tuple(without)
        if key not in self._outcomes:
            if len(self._outcomes) == _OUTCOMES_KEPT:
                del self._outcomes[next(iter(self._outcomes))]
            found = self.filter(taken, without)
            self._outcomes[key] = Outcome(found.logdet, found.rounding, found.last)
        return self._outcomes[key]

    @cached_property
    def _errors_alone(self) -> "Sensed":
        count = len(self._noise.bias_std)
        return Sensed(silent(len(self.chain), count), range(count), self._noise)

    def noise_logdet(self, taken: Mask) -> float:
        """The logarithm of det R."""
        if self._noise.shared is None and not self._noise.bias_std.any():
            return 2 * float(np.log(self._noise.white[taken]).sum())
        return self._errors_alone.outcome(taken).logdet

    def phi(self, taken: Mask, without: Collection[str] = ()) -> tuple[float, float]:
        """Φ, and an estimate of its rounding error."""
        found, noise = self.outcome(taken, without), self.noise_logdet(taken)
        return max(found.logdet - noise, 0.0), found.rounding + 4 * EPS * abs(noise)
