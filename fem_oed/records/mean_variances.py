"""Mean variances over a long record: of points, of fields, and of unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_oed.criteria.matrices.triangular import EPS
from fem_oed.linalg.draws import standard_error
from fem_oed.linalg.operator import Operator
from fem_oed.operators.sensing.noise import SiteNoise
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.records.field_chain import Sampling, field_chain
from fem_oed.records.functionals import Functionals
from fem_oed.records.kalman import Wanted
from fem_oed.records.prior_sum import prior_sum
from fem_oed.records.sensor_chain import SensorChain
from fem_oed.runtime.arrays import Array, Mask

_SAMPLES = 32  # of a sum over a field, whose nodes average out


@dataclass(frozen=True, eq=False)
class VarianceSum:
    """The sum of the variances of some rows of a chain, over their times.

    Attributes:
        sensor_chain: The chain.
        wanted: The rows.
        unseen: What the chain does not carry and no reading changes, from samples.
        unseen_error: The standard error of that.
        one_of_several: Whether other sums want the chain's last time too, and can share its prior.
    """

    sensor_chain: SensorChain
    wanted: Wanted
    unseen: float = 0.0
    unseen_error: float = 0.0
    one_of_several: bool = False

    @property
    def _is_last_alone(self) -> bool:
        return list(self.wanted) == [len(self.sensor_chain.chain) - 1]

    @cached_property
    def prior(self) -> float:
        """Before any reading, without the unseen part."""
        if self.one_of_several and self._is_last_alone:
            return self.posterior(self.sensor_chain.taking([]))[0]
        return prior_sum(self.sensor_chain.segments(), self.wanted)

    def posterior(self, taken: Mask) -> tuple[float, float]:
        """After some readings, without the unseen part; and an estimate of its rounding error."""
        readings = max(int(taken.sum()), 1)
        if self._is_last_alone:  # the filter has it, and has subtracted nothing if factored
            (rows,) = self.wanted.values()
            _, rounding, last = self.sensor_chain.outcome(taken)
            left = float(np.sum(rows @ last[: rows.shape[1], : rows.shape[1]] * rows))
            return left, rounding / readings * left
        found = self.sensor_chain.filter(taken)
        (smoothed,) = found.smooth([self.wanted], summed=True)
        left = max(float(smoothed.variances.sum()), 0.0)
        return left, 20 * EPS * float(smoothed.before.sum()) + found.rounding / readings * left


class Field(NamedTuple):
    """The state, or an unknown field, whose mean square at a time is uᵀ(average)u."""

    unknown: Uncertainty | None
    average: Operator
    times: Sequence[int]


def field_sums(
    functionals: Functionals, noise: SiteNoise, fields: Sequence[Field], seed: int
) -> list[VarianceSum]:
    """The mean variance of each of some fields, from one chain that carries them all."""
    times = sorted({time for field in fields for time in field.times})

    def read(basis: Array) -> list[Array]:
        factors = []
        for unknown, average, own_times in fields:
            part = functionals.markov.extracted(unknown, basis)
            values, vectors = np.linalg.eigh(average.rows.inner(part, average @ part))
            kept = values > EPS * values.max(initial=0)
            factors.append((vectors[:, kept] * np.sqrt(values[kept] / len(own_times))).T)
        return factors

    carried = field_chain(
        functionals.markov, functionals.reduction, times, Sampling(_SAMPLES, seed), read
    )
    unseen_parts = np.zeros((len(fields), _SAMPLES))
    members = [np.isin(times, f.times) for f in fields]

    def collect(samples: Array, weights: Array) -> None:
        for unseen, member, (unknown, average, _) in zip(
            unseen_parts, members, fields, strict=True
        ):
            if weight := weights[member].mean():
                part = functionals.markov.extracted(unknown, samples)
                unseen += _SAMPLES * weight * average.rows.dots(part, average @ part)

    if carried.sample_unseen is not None:
        carried.sample_unseen(collect)
    sensor_chain = SensorChain(carried.chain, range(len(noise.bias_std)), noise)
    return [
        VarianceSum(
            sensor_chain,
            {time: carried.readers[time][place] for time in field.times},
            float(unseen.mean()),
            standard_error(unseen),
        )
        for place, (field, unseen) in enumerate(zip(fields, unseen_parts, strict=True))
    ]
