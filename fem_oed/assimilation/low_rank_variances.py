"""Variances of a large state, from a low-rank model that grows until they settle."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from fem_oed.assimilation.low_rank_model import GrowingBlock, LowRankModel, Source
from fem_oed.assimilation.low_rank_posterior import Combination, LowRankPosterior, SlotCovariance
from fem_oed.assimilation.posterior import Posterior
from fem_oed.linalg.draws import signs, standard_error
from fem_oed.linalg.layout import Layout
from fem_oed.linalg.operator import Operator
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress

TOLERANCE = 0.01  # on a standard deviation, at every node
_FIRST, _GROWTH = 59.9, 1.5  # of the basis, whose eighth size is then just below 1,024
_NEGLIGIBLE = 1e-10  # of a slot's largest variance: smaller ones are judged beside this
_ROUNDING = 1e-14  # of a prior variance, in a difference from it
_MOST_SIGNAL = 1e6  # over the noise, beyond which that rounding leaves nothing
_PROBES = 8  # for the trace of what is too rough for the basis

BySlot = dict[int, Array]


def suits_low_rank(posterior: Posterior) -> bool:
    """Whether the model has an adjoint, and the posterior can be found as a difference."""
    return posterior.system.model.has_adjoint and posterior.conditioning.signal < _MOST_SIGNAL


def _growing(model: LowRankModel) -> Iterator[tuple[LowRankPosterior, bool]]:
    """The posterior on ever larger bases, and whether each is the last that the model can hold."""
    ladder = [int(_FIRST * _GROWTH**step) for step in range(-5, 20)]
    sizes = [size for size in ladder if size <= model.capacity]
    sizes = sizes[min(5, max(len(sizes) - 2, 0)) :]
    with progress("Standard deviations", len(sizes)) as tick:
        for size in sizes:
            model.grow(size)
            yield LowRankPosterior(model), size == sizes[-1]
            tick()


def _lift(combination: Combination) -> Array:
    block, coefficients = combination
    return (coefficients.T @ block.vectors.T).T


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


def _at_nodes(slot: SlotCovariance, diagonals: dict[Uncertainty, Array]) -> Array:
    """A slot's prior and posterior variances, side by side."""
    explained = sum(map(_lift, slot.explained[1:]), _lift(slot.explained[0]))
    prior = np.zeros(len(explained))
    for source, share in slot.whole:
        prior += share * diagonals[source.uncertainty]
    for block in map(_lift, slot.squares):
        prior += _dots(block, block)
    for left, right in slot.pairs:
        prior += 2 * _dots(_lift(left), _lift(right))
    return np.column_stack([prior, prior - _dots(explained, explained)])


def _remaining(changes: list[float]) -> float:
    """The error that is left after some changes, from the last and from how fast they fall.

    If the error falls only as 1 / size, each change is 2/3 of the last and twice that is left.
    """
    rate = changes[-1] / changes[-2] if len(changes) > 1 and changes[-2] else 1.0
    return changes[-1] * float(np.clip(3 * rate, 0.3, 2))


def _change(layout: Layout, now: Array, before: Array) -> float:
    """The largest relative difference between the roots of two variances, rounding included."""
    least = _NEGLIGIBLE * layout.largest(now[:, 1:])[0] + 1e-300
    moved = np.abs(now - before) + _ROUNDING * now[:, :1]
    return float(layout.largest(moved / (now.clip(0) + least)).max() / 2)


def _share_missed(layout: Layout, miss: Array, variances: Array) -> float:
    """The share of the variance that one draw's miss shows to be lacking.

    That is twice the error of a standard deviation, which leaves room for the worst node.
    """
    prior, left = variances.T
    shares = miss**2 / (prior + _NEGLIGIBLE * layout.largest(variances)[0] + 1e-300)
    missed, total, first, second = layout.sum(np.sum([miss**2, left, shares, shares**2], axis=1))
    # A Gaussian's fourth moment is 3, so the second figure is the share where the miss is.
    return float(max(missed / abs(total), second / (3 * first))) if missed else 0.0


def nodal_variances(
    posterior: Posterior, slots: Sequence[int], most: int, seed: int
) -> tuple[BySlot, BySlot, float]:
    """Prior and posterior variances, and the relative error of their roots at the worst node.

    Raises:
        CapabilityError: A covariance has no diagonal.
    """
    system, layouts = posterior.system, posterior.system.states.parts
    diagonals = {
        each: each.covariance.diagonal()
        for each in posterior.problem.prior.fields
        if set(slots) & set(system.slots[each].tolist())
    }
    model = LowRankModel(system, most, posterior.reduce, seed)
    error = np.inf
    found: BySlot = {}
    changes: list[float] = []
    for small, is_last in _growing(model):
        before = found
        found = {slot: layouts[slot].zeros(2) for slot in slots}
        found |= {place: _at_nodes(slot, diagonals) for place, slot in small.slots(slots)}
        if not before:
            continue
        changes.append(max(_change(layouts[slot], found[slot], before[slot]) for slot in slots))
        error = _remaining(changes)
        if error <= TOLERANCE or is_last:
            for slot, miss in model.misses(slots):
                error = max(error, _share_missed(layouts[slot], miss[:, 0], found[slot]))
        if error <= TOLERANCE:
            break
    prior_by_slot, left_by_slot = ({s: both[:, i] for s, both in found.items()} for i in range(2))
    return prior_by_slot, left_by_slot, error


class _Traces:
    """Traces of a weight T times covariances, with no work at the nodes for each slot."""

    def __init__(self, layout: Layout, weight: Operator, seed: int) -> None:
        self._layout, self._weight = layout, weight
        self._probes = GrowingBlock(layout, _PROBES).extend(signs(layout, _PROBES, seed, "trace"))
        self._sampled: dict[Uncertainty, Array] = {}

    def _of_pair(self, left: Combination, right: Combination) -> float:
        """tr(XᵀTY) for two combinations X and Y."""
        (left_block, left_coefficients), (right_block, right_coefficients) = left, right
        form = right_block.read_by(left_block, self._weight, symmetric=left_block is right_block)
        return float(np.sum(left_coefficients * (form @ right_coefficients)))

    def _of_whole(self, source: Source) -> Array:
        """For each probe: exact on what the model holds of a field, and sampled on the rest."""
        each, values, probes = source.uncertainty, source.values, self._probes
        assert values is not None
        if each not in self._sampled:
            images = each.covariance.operator @ probes.vectors
            self._sampled[each] = self._layout.dots(self._weight @ probes.vectors, images)
        left, right = (probes.read_by(values, T).T @ source.mixing for T in (self._weight, None))
        held = values, source.mixing
        return self._of_pair(held, held) + self._sampled[each] - _dots(left, right)

    def left_in(self, slot: SlotCovariance) -> Array:
        """Each probe's estimate for a slot's posterior covariance."""
        total = np.zeros(_PROBES) + sum(share * self._of_whole(each) for each, share in slot.whole)
        total += sum(self._of_pair(combination, combination) for combination in slot.squares)
        total += 2 * sum(self._of_pair(*pair) for pair in slot.pairs)
        for left, right in combinations(slot.explained, 2):
            total -= 2 * self._of_pair(left, right)
        return total - sum(
            self._of_pair(combination, combination) for combination in slot.explained
        )


def traces(
    posterior: Posterior, times: Sequence[int], weight: Operator, most: int, seed: int
) -> tuple[float, float]:
    """The sum over some times of tr(TΓ), for the posterior covariance Γ, and its error."""
    model = LowRankModel(posterior.system, most, posterior.reduce, seed)
    layout = posterior.problem.layout
    found = _Traces(layout, weight, seed)
    total = np.nan
    error = np.inf
    changes: list[float] = []
    for small, is_last in _growing(model):
        estimates = sum((found.left_in(slot) for _, slot in small.slots(times)), np.zeros(_PROBES))
        before, total = total, float(estimates.mean())
        if np.isnan(before):
            continue
        changes.append(abs(total - before))
        # Changes at the nodes can cancel in a sum, so one small change proves little.
        remaining = max(_remaining(changes), max(changes[-2:]) / 5)
        error = float(np.hypot(remaining, standard_error(estimates)))
        if error <= TOLERANCE * total or is_last:
            missed = sum(layout.dots(miss, weight @ miss)[0] for _, miss in model.misses(times))
            error = max(error, float(missed))
        if error <= TOLERANCE * total:
            break
    return total, error
