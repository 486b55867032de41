"""The paper's operators on whole trajectories, enlarged by the values of the unknowns."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_oed.linalg.layout import Layout, Stack, chunks
from fem_oed.linalg.operator import Operator, apply_each, product
from fem_oed.operators.prior import Prior
from fem_oed.operators.sensing.readings import Readings
from fem_oed.operators.sensing.sensors import reading_operator
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.runtime.errors import CapabilityError

_SLOTS = 256  # whose images are held at once


def _applied(operator: Operator, blocks: list[Array]) -> list[Array]:
    return apply_each([operator] * len(blocks), blocks)


def _scaled(scales: Array, blocks: list[Array]) -> list[Array]:
    return [
        block if scale == 1 else scale * block for scale, block in zip(scales, blocks, strict=True)
    ]


def _distinct_scales(uncertainty: Uncertainty) -> Array:
    return uncertainty.scales[uncertainty.correlation.gaps > 0]


class Trajectories:
    """Shell matrices on the vector of all states and all values of the unknowns.

    Each of those is a *slot*: first the states at 0 and at each window's end, then each unknown's
    distinct values. L turns a trajectory into its errors, which have the same slots. `states.split`
    gives views of a block's slots, so writing to one of them writes to the block.

    Attributes:
        states: The layout of a trajectory.
        slots: For each uncertainty, the slots of its distinct values.
    """

    def __init__(self, prior: Prior) -> None:
        self.model, self.uncertainties = prior.model, prior.uncertainties
        self._unknowns = list(prior.unknowns.values())
        parts = [prior.layout] * len(prior.model.time.times)
        self.slots: dict[Uncertainty, Indices] = {}
        for each in prior.uncertainties:
            if each.response is None:
                self.slots[each] = each.times
            else:
                count = len(each.correlation.distinct.gaps)
                self.slots[each] = len(parts) + np.arange(count)
                parts += [each.response.layout] * count
        self.states = Stack(parts)

    def window_slots(self, unknown: Uncertainty) -> Indices:
        """The slot of an unknown's value in each window."""
        return self.slots[unknown][unknown.correlation.distinct_index]

    def with_means(self, states: Array) -> Array:
        """The trajectory of these states, shape (local rows, n_T + 1), and the unknowns' means."""
        parts = [states.ravel("F")]
        for unknown in self._unknowns:
            assert unknown.response is not None
            parts += [unknown.response.mean] * len(self.slots[unknown])
        return np.concatenate(parts)

    def _feed(self, parts: list[Array], sign: int) -> None:
        """Add what the unknowns feed into each state, in place."""
        for unknown in self._unknowns:
            pairs = list(zip(unknown.feeds, self.window_slots(unknown).tolist(), strict=True))
            # A constant unknown feeds the same into every window that is alike.
            distinct = list(dict.fromkeys(pairs))
            images = apply_each([B for B, _ in distinct], [parts[slot] for _, slot in distinct])
            fed = dict(zip(distinct, images, strict=True))
            for time, pair in enumerate(pairs, 1):
                parts[time] += sign * fed[pair]

    def _feed_transpose(self, states: list[Array], parts: list[Array], sign: int) -> None:
        """Add Bᵀ of some states to the unknowns' slots of `parts`, in place."""
        for unknown in self._unknowns:
            sums: dict[tuple[Operator, int], Array] = {}
            pairs = zip(unknown.feeds, self.window_slots(unknown).tolist(), strict=True)
            for time, pair in enumerate(pairs, 1):
                sums[pair] = sums.get(pair, 0.0) + states[time]
            images = apply_each([B.T for B, _ in sums], list(sums.values()))
            for (_, slot), image in zip(sums, images, strict=True):
                parts[slot] += sign * image

    @cached_property
    def L(self) -> Operator:
        """From a trajectory to its initial state, its model errors and its unknowns."""
        windows, states = list(self.model.windows), self.states

        def apply(block: Array) -> Array:
            result = block.copy(order="F")
            given, parts = states.split(block), states.split(result)
            for time, image in enumerate(apply_each(windows, given[: len(windows)]), 1):
                parts[time] -= image
            self._feed(parts, -1)
            return result

        def transpose(block: Array) -> Array:
            result = block.copy(order="F")
            given, parts = states.split(block), states.split(result)
            later = given[1 : len(windows) + 1]
            for time, image in enumerate(apply_each([M.T for M in windows], later)):
                parts[time] -= image
            self._feed_transpose(given, parts, -1)
            return result

        return Operator(states, states, apply, transpose, "L")

    @cached_property
    def L_inverse(self) -> Operator:
        """The forward sweep; its transpose is the adjoint sweep."""
        windows, states = self.model.windows, self.states

        def apply(block: Array) -> Array:
            result = block.copy(order="F")
            parts = states.split(result)
            self._feed(parts, 1)
            for i, window in enumerate(windows):
                parts[i + 1] += window @ parts[i]
            return result

        def transpose(block: Array) -> Array:
            result = block.copy(order="F")
            parts = states.split(result)
            for i, window in reversed(list(enumerate(windows))):
                parts[i] += window.T @ parts[i + 1]
            self._feed_transpose(parts, parts, 1)
            return result

        return Operator(states, states, apply, transpose, "L⁻¹")

    def reader(self, columns: sparse.csc_array, readings: Readings) -> Operator:
        """From a trajectory to some readings, on rank 0, of the functionals in `columns`."""
        states, layout = self.states, self.model.layout
        sites, site_places = np.unique(readings.sites, return_inverse=True)
        times, time_places = np.unique(readings.times, return_inverse=True)
        rows = Layout.on_root(layout.comm, len(readings))
        read = reading_operator(layout, columns[:, sites])
        held = time_places[rows.owned], site_places[rows.owned]

        def apply(block: Array) -> Array:
            parts = states.split(block)
            table = np.array(_applied(read, [parts[time] for time in times]))
            return table.reshape(len(times), read.rows.local, block.shape[1])[held]

        def transpose(block: Array) -> Array:
            table = np.zeros((len(times), read.rows.local, block.shape[1]))
            np.add.at(table, held, block)
            result = states.zeros(block.shape[1])
            parts = states.split(result)
            for time, image in zip(times, _applied(read.T, list(table)), strict=True):
                parts[time][:] = image
            return result

        return Operator(rows, states, apply, transpose, "O")

    def _by_uncertainty(
        self, action: Callable[[Uncertainty, list[Array]], Iterable[Array]], name: str
    ) -> Operator:
        """A symmetric operator that acts on each uncertainty's slots apart."""

        def apply(block: Array) -> Array:
            given = self.states.split(block)
            result = self.states.zeros(block.shape[1])
            parts = self.states.split(result)
            for each, slots in self.slots.items():
                images = action(each, [given[slot] for slot in slots])
                for slot, image in zip(slots, images, strict=True):
                    parts[slot] += image
            return result

        return Operator.symmetric(self.states, apply, name)

    @cached_property
    def covariance(self) -> Operator:
        """Γ_mod, the covariance of the initial state, the model errors and the unknowns."""

        def action(each: Uncertainty, blocks: list[Array]) -> Iterator[Array]:
            scales, correlation = _distinct_scales(each), each.correlation.distinct
            if correlation.memory.any():
                blocks = correlation.correlate(_scaled(scales, blocks))
            else:
                scales = scales**2
            for part in chunks(len(blocks), _SLOTS):
                yield from _scaled(scales[part], _applied(each.covariance.operator, blocks[part]))

        return self._by_uncertainty(action, "Γ_mod")

    @cached_property
    def _controls(self) -> Stack:
        """The white numbers behind the errors, in one part for each uncertainty."""
        return Stack(
            [
                Stack([each.covariance.factor.cols] * len(slots))
                for each, slots in self.slots.items()
            ]
        )

    def controls_of(self, name: str) -> Mask:
        """Which of this rank's columns of `factor` belong to the uncertainties of this name."""
        sizes = [part.local for part in self._controls.parts]
        return np.repeat([each.name == name for each in self.slots], sizes)

    @cached_property
    def factor(self) -> Operator:
        """An F with FFᵀ = Γ_mod."""
        states, controls = self.states, self._controls

        def apply(block: Array) -> Array:
            result = states.zeros(block.shape[1])
            parts = states.split(result)
            for (each, slots), own in zip(self.slots.items(), controls.split(block), strict=True):
                innovations = _applied(each.covariance.factor, np.split(own, len(slots)))
                values = each.correlation.distinct.colour(innovations)
                for slot, value in zip(slots, _scaled(_distinct_scales(each), values), strict=True):
                    parts[slot] += value
            return result

        def transpose(block: Array) -> Array:
            given, images = states.split(block), []
            for each, slots in self.slots.items():
                values = _scaled(_distinct_scales(each), [given[slot] for slot in slots])
                innovations = each.correlation.distinct.colour_transpose(values)
                images += _applied(each.covariance.factor.T, innovations)
            return np.vstack(images)

        return Operator(states, controls, apply, transpose, "the factor of Γ_mod")

    @cached_property
    def free(self) -> Array:
        """1 for each local row of a trajectory that has an error of its own, else 0."""
        free = np.zeros(self.states.local)
        parts = self.states.split(free)
        unpinned = ~(self.model.constrained & self.model.pinned)
        for each, slots in self.slots.items():
            for slot in slots:
                parts[slot][:] = unpinned if each.response is None else 1
        return free

    @cached_property
    def precision(self) -> Operator:
        """Γ_mod⁻¹, on the rows that are free."""
        covered = {slot for slots in self.slots.values() for slot in slots.tolist()}
        if not covered.issuperset(range(1, len(self.states.parts))):
            raise CapabilityError(
                "This needs the inverse of Γ_mod, which is singular unless every window has "
                "model error."
            )
        for unknown in self._unknowns:
            if self.model.pinned and unknown.response and unknown.response.on_constrained:
                raise CapabilityError(
                    "This needs the inverse of Γ_mod, which is singular at the pinned nodes that "
                    f"the unknown {unknown.name!r} sets."
                )
        inverses = {each: each.covariance.inverse for each in self.uncertainties}

        def action(each: Uncertainty, blocks: list[Array]) -> list[Array]:
            scales = 1 / _distinct_scales(each)
            decorrelated = each.correlation.distinct.decorrelate(_scaled(scales, blocks))
            return _scaled(scales, _applied(inverses[each], decorrelated))

        return self._by_uncertainty(action, "Γ_mod⁻¹")

    def logdet_covariance(self) -> float:
        """The logarithm of det Γ_mod, on the rows that are free."""
        free, total = self.states.split(self.free), 0.0
        for each, slots in self.slots.items():
            size = self.states.comm.allreduce(free[slots[0]].sum())
            spreads = _distinct_scales(each) * each.correlation.distinct.fresh
            total += len(slots) * each.covariance.logdet() + 2 * size * np.log(spreads).sum()
        return float(total)

    @cached_property
    def prior(self) -> Operator:
        """Γ_pr = L⁻¹ Γ_mod L⁻ᵀ, the prior covariance of the trajectory."""
        return product(self.L_inverse, self.covariance, self.L_inverse.T, name="Γ_pr")

    def weighing(self, weights: dict[int, Operator]) -> Operator:
        """The operator that applies a symmetric weight to some slots, and zero to the others."""

        def apply(block: Array) -> Array:
            given = self.states.split(block)
            result = self.states.zeros(block.shape[1])
            parts = self.states.split(result)
            images = apply_each(list(weights.values()), [given[slot] for slot in weights])
            for slot, image in zip(weights, images, strict=True):
                parts[slot][:] = image
            return result

        return Operator.symmetric(self.states, apply, "the target's weight")
