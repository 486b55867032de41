"""An ensemble: runs from the prior, and what each member gives at the sites and for a target."""

from dataclasses import dataclass, field

import numpy as np

from fem_oed.linalg.layout import chunks
from fem_oed.nonlinear.runs import Runs
from fem_oed.operators.problem import Problem
from fem_oed.operators.quantity import Quantity, StateQuantity
from fem_oed.operators.trajectories import Trajectories
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.runtime.memory import require_memory

_AT_ONCE = 16  # members on each rank
_BLOCK = 2**22  # numbers on each rank, up to which more members than that run at once


def run_members(problem: Problem, count: int, seed: int, keep: bool) -> tuple[Array, Array | None]:
    """Run the first members of the prior's sample. Collective.

    Returns:
        Their readings without noise, shape (members, times, sites); and with `keep`, this rank's
        rows of their trajectories, a column each.
    """
    runs, comm = Runs(problem), problem.comm
    layout, shape = runs.operators.states, (count, len(problem.time.times), problem.sensors.count)
    size = 8.0 * (np.prod(shape, dtype=float) + 2 * keep * count * layout.counts.max())
    require_memory(comm, size, f"An ensemble of {count:,} members", "Use fewer, or more ranks.")
    readings, kept = np.empty(shape), layout.zeros(count) if keep else None
    width = max(_AT_ONCE * comm.size, min(_BLOCK / layout.counts.max(), count / 20))
    with progress("Running the ensemble", count) as tick:
        for part in chunks(count, width):
            names = [f"member {number}" for number in range(count)[part]]
            trajectories = runs.run(runs.draws(part, seed, "ensemble"), names)
            readings[part] = runs.readings(trajectories)
            if kept is not None:
                kept[:, part] = trajectories
            tick(len(names))
    return readings, kept


def condensed(numbers: Array) -> Array:
    """No more columns than members, with the same mean square of any combination of members."""
    if numbers.shape[1] <= len(numbers):
        return numbers
    anomalies = numbers - numbers.mean(axis=0)
    return _with_products(anomalies @ anomalies.T / numbers.shape[1])


def _with_products(products: Array) -> Array:
    """Numbers, a row for each member, whose mean products between members are these."""
    values, vectors = np.linalg.eigh(products)
    kept = values >= 1e-14 * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept].clip(0) * kept.sum())


@dataclass(frozen=True, eq=False)
class Members:
    """The runs of an ensemble.

    Attributes:
        problem: The problem whose prior they are drawn from.
        readings: Without noise, shape (members, times, sites), on every rank.
        trajectories: This rank's rows, a column for each member.
    """

    problem: Problem = field(repr=False)
    readings: Array
    trajectories: Array

    @property
    def count(self) -> int:
        """How many there are."""
        return len(self.readings)

    def of_unknown(self, unknown: Uncertainty, windows: list[int] | range) -> Array:
        """An unknown's numbers in some windows, shape (members, any), on every rank."""
        operators = Trajectories(self.problem.prior)
        slots = operators.states.split(self.trajectories)
        wanted = operators.window_slots(unknown)[unknown.distinct_windows(windows)]
        return np.vstack([unknown.covariance.layout.gather(slots[slot]) for slot in wanted]).T

    def of_target(self, quantity: Quantity) -> Array:
        """Numbers whose mean variance is the target's, shape (members, any), on every rank."""
        if not isinstance(quantity, StateQuantity):
            parts = [self.of_unknown(each, quantity.windows) for each in quantity.unknowns]
            if quantity.mean:
                return np.mean([part.mean(axis=1) for part in parts], axis=0)[:, None]
            share = sum(part.shape[1] for part in parts) / len(parts)
            return np.hstack([part * np.sqrt(share / part.shape[1]) for part in parts])
        layout, slots = self.problem.layout, Trajectories(self.problem.prior).states
        states = [slots.split(self.trajectories)[time] for time in quantity.times]
        if quantity.probes is None:
            anomalies = (state - state.mean(axis=1, keepdims=True) for state in states)
            products = sum(layout.inner(each, quantity.average @ each) for each in anomalies)
            return layout.comm.bcast(_with_products(np.asarray(products) / len(states)))
        numbers = np.vstack([layout.sum(quantity.probes.T @ state) for state in states]).T
        return numbers.mean(axis=1, keepdims=True) if quantity.mean else numbers
