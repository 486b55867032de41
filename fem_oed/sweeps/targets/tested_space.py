"""A forward space for a target's H, tested against a few runs in the full space."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress

import numpy as np

from fem_oed.criteria.matrices.triangular import EPS
from fem_oed.linalg.truncated_basis import BasisFullError
from fem_oed.operators.models.model import Model
from fem_oed.operators.models.reduced import Reduced, Shift
from fem_oed.operators.quantity import StateQuantity
from fem_oed.operators.uncertainty import MODEL_ERROR
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import progress
from fem_oed.runtime.memory import Share
from fem_oed.sweeps.effort import Effort
from fem_oed.sweeps.parts import HeldCovariance
from fem_oed.sweeps.rounding import resolved
from fem_oed.sweeps.targets.cross_covariance import Contribution, Step, run
from fem_oed.sweeps.targets.forward_space import ForwardArnoldi, ForwardSpace
from fem_oed.sweeps.targets.smooth_part import smooth_first

TOLERANCE = 5e-8  # on the variance that the probes remove, where 1e-7 is promised
_CUT = 1.5e-7  # of the root of that variance: what a first attempt leaves out of the space
_USUAL_SITES = 50  # up to which that holds
_ATTEMPTS = 3
_MANY_SITES = 150  # from which it pays to find the space's smooth part
_SMOOTH = 10  # how many times coarser that part may be cut
_SHIFT = 1.0  # τ in windows. The images are smooth, so slow modes matter most.
_DESIGNS = (55, 600)  # about how many readings each probe's design has
_MANY_STAGES = 40  # in a window, beyond which the probes cross it faster in a Krylov space
_MOST_BLOCKS = 100  # of that space


def _probes(covariance: HeldCovariance, without: Collection[str]) -> tuple[Array, float]:
    """Columns g for which gᵀHg estimates what a design removes, and the rounding in that."""
    readout = covariance.readout
    rng = np.random.default_rng(0)
    times, rounding = len(readout.times), 0.0
    probes = np.zeros((times, readout.count, len(_DESIGNS)))
    for column, rows in enumerate(_DESIGNS):
        sites = rng.permutation(readout.count)[: max(1, rows // times)]
        own = covariance.among(sites)
        gram = resolved(own.total(without), own.readout).submatrix(range(len(sites)))
        values, vectors = np.linalg.eigh(gram)
        # The draw is made before the rotation, as eigenvectors differ with the number of ranks.
        white = vectors.T @ rng.choice([-1.0, 1.0], len(values))
        probe = vectors @ (white / np.sqrt(1 + values.clip(0)))
        probes[:, sites, column] = probe.reshape(-1, times).T / own.readout.resolution
        rounding = max(rounding, EPS * values[-1])
    return probes.reshape(readout.rows, -1), rounding


def _full_step(model: Model, shift: Shift) -> Step:
    """A window for a few full states, at a cost that does not grow with its steps."""

    def step(window: int, states: Array) -> Array:
        if model.time.lengths[window] * model.scheme.stages > _MANY_STAGES:
            space = Reduced(model, shift, states, _MOST_BLOCKS * states.shape[1], adjoint=False)
            before = np.zeros((0, states.shape[1]))
            for blocks in range(min(_MOST_BLOCKS, model.time.lengths[window])):
                added = space.grow().shape[1]
                now = space.step(window, space.origin())
                change = now - np.pad(before, ((0, len(now) - len(before)), (0, 0)))
                sizes = np.linalg.norm([change, now], axis=1)
                if not added or (blocks and (sizes[0] <= 1e-11 * sizes[1]).all()):
                    return space.lift(now)
                before = now
        return model.windows[window] @ states

    return step


class _Test:
    """What some designs remove with model error and without it, each from one random probe."""

    def __init__(
        self, covariance: HeldCovariance, contributions: Sequence[Contribution], times: list[int]
    ) -> None:
        names = {contribution.uncertainty.name for contribution in contributions}
        self._omissions: list[list[str]] = [[]]
        if MODEL_ERROR in names and len(names) > 1:
            self._omissions.append([MODEL_ERROR])
        probes, roundings = zip(*(_probes(covariance, n) for n in self._omissions), strict=True)
        self._probes = np.hstack(probes)
        self._times = times
        self.tolerance = TOLERANCE + max(roundings)

    def states(
        self, contributions: Sequence[Contribution], step: Step, rows: int
    ) -> Iterator[Array]:
        """X_t times the probes, at the target's times."""

        def probes_for(contribution: Contribution) -> Array:
            counted = [contribution.uncertainty.name not in names for names in self._omissions]
            return self._probes * np.repeat(counted, len(_DESIGNS))

        start = np.zeros((rows, self._probes.shape[1]), order="F")
        steps = run(contributions, step, start, self._times[-1], probes_for)
        return (states for time, states in steps if time in self._times)

    def by_omission(self, values: Array) -> Array:
        """The mean over the designs and the target's times, given sums over those times."""
        return values.reshape(len(self._omissions), -1).mean(axis=1) / len(self._times)


def forward_space(
    covariance: HeldCovariance, contributions: Sequence[Contribution], quantity: StateQuantity
) -> ForwardSpace | None:
    """A space that has passed the test; None if plain steps take less effort, or must be taken."""
    prior = covariance.prior
    readout = covariance.readout
    last = quantity.times[-1]
    model, layout = prior.model, prior.layout
    if model.pencil is None or not all(
        contribution.uncertainty.on_state for contribution in contributions
    ):
        return None
    effort = Effort(prior, readout.times)
    first = min(
        (int(contribution.uncertainty.times[0]) for contribution in contributions), default=last
    )
    allowance = effort.forward_runs(readout.rows, range(first, last)) - effort.forward_start()
    if allowance <= 0:
        return None

    shift = Shift(model, _SHIFT)
    test = _Test(covariance, contributions, quantity.times)
    full = test.states(contributions, _full_step(model, shift), layout.local)
    expected = sum(layout.dots(states, quantity.average @ states) for states in full)
    removed = test.by_omission(np.asarray(expected))
    if not (removed > 0).all():
        return None

    def error_of(space: ForwardSpace) -> float:
        small = test.states(space.contributions, space.step, space.size)
        found = sum(np.sum((space.weight_factor @ states) ** 2, axis=0) for states in small)
        return float(np.max(test.by_omission(np.abs(found - expected)) / removed))

    with progress("Reduced runs", allowance) as tick, np.errstate(all="ignore"):

        def affords(width: int, size: int) -> bool:
            nonlocal allowance
            spent = effort.forward_block(width, size)
            tick(spent)
            allowance -= spent
            return allowance > 0

        # What is left out is shared among the sites, so more of them bear a larger cut.
        cut = _CUT * np.sqrt(removed.min() * max(1, readout.count / _USUAL_SITES))
        capacity = int(min(Share.FORWARD_BASES * effort.room / 2, layout.size))
        for _ in range(_ATTEMPTS):
            space = None
            with suppress(BasisFullError, np.linalg.LinAlgError):
                space = ForwardArnoldi(model, shift, readout, last, capacity).space(
                    contributions, quantity.average, cut, affords
                )
            if space is None:
                break
            if readout.count >= _MANY_SITES:
                turned = smooth_first(space, readout, _SMOOTH * cut)
                if error_of(turned) <= test.tolerance:
                    return turned
            error = error_of(space)
            if error <= test.tolerance:
                return space
            cut *= np.clip(0.3 * test.tolerance / error, 1e-4, 0.2)
    return None
