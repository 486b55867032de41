"""Some sensors' long record: Φ, and what they tell of a target and of each unknown."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from fem_oed.criteria.matrices.triangular import EPS
from fem_oed.operators.problem import Problem
from fem_oed.operators.quantity import Quantity, StateQuantity
from fem_oed.operators.sensing.readings import Sites
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.records.chain import once_per_key, with_sums
from fem_oed.records.functionals import Functionals
from fem_oed.records.mean_variances import Field, VarianceSum, field_sums
from fem_oed.records.sensor_chain import SensorChain, outputs_at
from fem_oed.runtime.arrays import Array, Mask
from fem_oed.sweeps.targets.numbers import independent_combinations


def count_numbers(quantity: Quantity) -> int:
    """How many numbers a target of points, unknowns or a mean lists."""
    if quantity.mean:
        return 1
    if isinstance(quantity, StateQuantity):
        assert quantity.probes is not None
        return int(quantity.probes.shape[1]) * len(quantity.times)
    return sum(
        each.covariance.layout.size * len(each.distinct_windows(quantity.windows))
        for each in quantity.unknowns
    )


class RecordFilters:
    """The filters for some candidates, and for any subset of them. Building them is collective.

    Args:
        problem: The problem.
        sites: The candidates.
        quantity: A target, if there is one.
        seed: For the samples of what no reading sees of a large field.
        reduce: Whether one basis may serve all windows.
        sensors: The places of those candidates that read. Default: all.
        keep: Whether to keep the adjoint states. Default: if a score needs a whole field.
    """

    def __init__(
        self,
        problem: Problem,
        sites: Sites,
        quantity: Quantity | None,
        seed: int,
        reduce: bool,
        sensors: Sites | None = None,
        keep: bool | None = None,
    ) -> None:
        self.problem, self._quantity, self._seed = problem, quantity, seed
        self._places = range(len(sites)) if sensors is None else sensors
        self.noise = problem.noise.among(sites).among(self._places)
        self._last = problem.time.windows
        probes = quantity.probes if isinstance(quantity, StateQuantity) else None
        keep = bool(self._fields) if keep is None else keep
        self.functionals = Functionals(problem, sites, probes, reduce=reduce, keep=keep)
        self._chain = self.functionals.reduction.chain
        self.sensor_chain = SensorChain(self._chain, self._places, self.noise)

    def times_of(self, unknown: Uncertainty, windows: Sequence[int]) -> list[int]:
        """When the chain holds an unknown's values of some windows."""
        return [window + 1 for window in windows] if unknown.changes else [self._last]

    @cached_property
    def _fields(self) -> dict[tuple[Uncertainty | None, tuple[int, ...]], Field]:
        """The fields whose mean variance a result needs, by unknown and times."""
        quantity, fields = self._quantity, []
        if isinstance(quantity, StateQuantity) and quantity.probes is None:
            fields.append(Field(None, quantity.average, quantity.times))
        for unknown in self.problem.prior.unknowns.values():
            if unknown.response is not None and unknown.response.domain is not None:
                runs = [range(self._last), getattr(quantity, "windows", range(self._last))]
                average = unknown.response.domain.average()
                fields += [Field(unknown, average, self.times_of(unknown, run)) for run in runs]
        return {(field.unknown, tuple(field.times)): field for field in fields}

    @cached_property
    def _field_sums(self) -> dict[tuple[Uncertainty | None, tuple[int, ...]], VarianceSum]:
        sums = field_sums(self.functionals, self.noise, list(self._fields.values()), self._seed)
        return dict(zip(self._fields, sums, strict=True))

    def unknown_variance(self, unknown: Uncertainty, windows: Sequence[int]) -> VarianceSum:
        """An unknown's, averaged over its domain or its numbers and over some windows."""
        times = self.times_of(unknown, windows)
        places = self.functionals.unknowns[unknown]
        if not unknown.is_numbers:
            return self._field_sums[unknown, tuple(times)]
        weight = 1 / (len(times) * len(places))
        constants = sum(not each.changes for each in self.problem.prior.numbers)
        wanted = outputs_at(self._chain, places, times, weight)
        return VarianceSum(self.sensor_chain, wanted, one_of_several=constants > 1)

    def _groups(self, quantity: Quantity) -> list[tuple[Sites, Sequence[int]]]:
        """A target's numbers, as groups of outputs at some times."""
        if isinstance(quantity, StateQuantity):
            return [(self.functionals.probes, quantity.times)]
        places = self.functionals.unknowns
        return [(places[each], self.times_of(each, quantity.windows)) for each in quantity.unknowns]

    @cached_property
    def _with_numbers(self) -> tuple[SensorChain, Array]:
        """The chain that keeps the target's numbers to the end, and the rows that read them."""
        quantity = self._quantity
        assert quantity is not None
        groups = self._groups(quantity)
        outputs = len(self._chain[0].outputs)
        count = count_numbers(quantity)
        terms: dict[int, Array] = {}
        number = 0
        for places, times in groups:
            for time in times:
                term = terms.setdefault(time, np.zeros((count, outputs)))
                if quantity.mean:
                    np.add.at(term[0], places, 1 / (len(groups) * len(places) * len(times)))
                else:
                    term[number + np.arange(len(places)), places] = 1
                    number += len(places)
        listed = list(terms.values())
        alike = once_per_key((term.tobytes() for term in listed), listed.__getitem__)
        chain = with_sums(self._chain, dict(zip(terms, alike, strict=True)))
        return SensorChain(chain, self._places, self.noise), np.eye(chain[-1].size)[-count:]

    @cached_property
    def target_variances(self) -> list[VarianceSum]:
        """The sums whose mean is the target's mean variance."""
        quantity = self._quantity
        assert quantity is not None
        if quantity.mean:
            sensor_chain, rows = self._with_numbers
            return [VarianceSum(sensor_chain, {self._last: rows})]
        if not isinstance(quantity, StateQuantity):
            return [self.unknown_variance(each, quantity.windows) for each in quantity.unknowns]
        if quantity.probes is None:
            return [self._field_sums[None, tuple(quantity.times)]]
        weight = quantity.probe_weight / len(quantity.times)
        wanted = outputs_at(self._chain, self.functionals.probes, quantity.times, weight)
        return [VarianceSum(self.sensor_chain, wanted)]

    def variance_removed(self, taken: Mask) -> tuple[float, float]:
        """What some readings remove of the target's variance, and its rounding error."""
        removed = []
        for each in self.target_variances:
            left, rounding = each.posterior(taken)
            removed.append((each.prior - left, rounding + 20 * EPS * each.prior))
        value, rounding = np.mean(removed, axis=0)
        return max(float(value), 0.0), float(rounding)

    def information_beyond(self, taken: Mask, names: Collection[str]) -> tuple[float, float]:
        """Twice the information about some whole unknowns, and its rounding error."""
        whole, given = self.sensor_chain.outcome(taken), self.sensor_chain.outcome(taken, names)
        return max(whole.logdet - given.logdet, 0.0), whole.rounding + given.rounding

    def _numbers_covariance(self, taken: Mask) -> tuple[Array, float]:
        sensor_chain, rows = self._with_numbers
        found = sensor_chain.outcome(taken)
        size = rows.shape[1]
        return rows @ found.last[:size, :size] @ rows.T, found.rounding

    @cached_property
    def number_combinations(self) -> tuple[Array, bool]:
        """The target's white combinations as columns, and whether rounding leaves them in doubt."""
        prior = self._numbers_covariance(self.sensor_chain.taking([]))[0]
        return independent_combinations(prior, isinstance(self._quantity, StateQuantity))

    def numbers_information(self, taken: Mask) -> tuple[float, float]:
        """Twice the information about a target of a few numbers, and its rounding error."""
        combinations = self.number_combinations[0]
        covariance, rounding = self._numbers_covariance(taken)
        left = np.linalg.eigvalsh(combinations.T @ covariance @ combinations).clip(EPS)
        return max(-float(np.log(left).sum()), 0.0), rounding + 20 * EPS * float(np.sum(1 / left))
