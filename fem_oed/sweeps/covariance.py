"""Following a route to K."""

from dataclasses import replace

import numpy as np

from fem_oed.criteria.matrices.blocks import BlockMatrix, stacked
from fem_oed.operators.prior import Prior
from fem_oed.operators.sensing.readings import Readout
from fem_oed.runtime.errors import InputError
from fem_oed.sweeps.adjoint_states import FullSpace
from fem_oed.sweeps.chooser import SweepChooser
from fem_oed.sweeps.columns import by_columns
from fem_oed.sweeps.parts import HeldCovariance, ReadingCovariance
from fem_oed.sweeps.rounding import is_precise, with_caveat
from fem_oed.sweeps.route import Route
from fem_oed.sweeps.sketch import ENSEMBLE, sketched_parts
from fem_oed.sweeps.sweep import SweepResult, sweep

_SKETCHED = (
    f"The model has no adjoint and too many unknowns to tabulate, so G is estimated from "
    f"{ENSEMBLE} random runs. Φ is not exact, and is too low on average."
)


class KeptSweep:
    """Hands K's sweep on to a target's H. Its states are large, so it does that only once."""

    def __init__(self) -> None:
        self._kept: tuple[Readout, SweepResult] | None = None

    def keep(self, readout: Readout, swept: SweepResult) -> None:
        """Hold this sweep in place of any other."""
        self._kept = readout, swept

    def take(self, readout: Readout) -> SweepResult | None:
        """The sweep, if it is that of this very readout."""
        kept, self._kept = self._kept, None
        return kept[1] if kept and kept[0] is readout else None


def held_covariance(
    prior: Prior, readout: Readout, route: Route, seed: int = 0, kept: KeptSweep | None = None
) -> HeldCovariance:
    """K held whole; as a factor, if rounding in its entries would spoil the scores."""
    if route.sketched:
        parts = sketched_parts(prior, readout, seed)
        return HeldCovariance(prior, readout, route.words(), _SKETCHED, parts)

    def parts_of(swept: SweepResult) -> dict[str, BlockMatrix]:
        if kept is not None:
            kept.keep(readout, swept)
        return swept.parts

    chooser = SweepChooser(prior, readout.times, route.reduced, images=kept is not None)
    with np.errstate(over="ignore", invalid="ignore"):  # an overflow is reported below
        parts = parts_of(chooser.sweep(readout))
    reductions = chooser.reductions
    del chooser  # and with it a factorisation
    found = HeldCovariance(prior, readout, route.words(reductions), None, parts)
    if is_precise(found):
        return found

    factors: dict[str, BlockMatrix]
    if prior.numbers and is_precise(found, [each.name for each in prior.numbers]):
        # Only the numbers are so uncertain, and their parts are factors already.
        factors = {name: stacked([part]) for name, part in parts.items()}
    else:
        try:
            factors = parts_of(
                sweep(prior, readout, FullSpace(prior.model, readout), factored=True)
            )
        except InputError as error:  # a covariance has no factor, or there is no room
            return with_caveat(found, str(error))
        reductions = {False}
    words = route.words(reductions, factored=True)
    return with_caveat(replace(found, route=words, parts=factors, factored=True))


def reading_covariance(
    prior: Prior, readout: Readout, route: Route, seed: int = 0, kept: KeptSweep | None = None
) -> ReadingCovariance:
    """K, whole or by columns as the route says. The seed is for a sketch."""
    if route.whole:
        return held_covariance(prior, readout, route, seed, kept)
    cause = "The cure needs all of G; `evaluate` applies it to one design."
    return with_caveat(by_columns(prior, readout, route), cause)
