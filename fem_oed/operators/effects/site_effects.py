"""What is peculiar to the sites, beyond the model: as a user states it, or as `fit` learns it."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC

import numpy as np

from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError

SITE_EFFECTS = "site effects"  # their name among the uncertainties


@dataclass(frozen=True, eq=False)
class SiteRecord:
    """What their readings have taught about some sites.

    At these sites the value is the forecast, plus the offsets, plus `mixing` times the departures
    from it that the model and the sites' own terms give, plus `shared` times new white numbers.

    Attributes:
        names: The sites.
        positions: Where they were, or None.
        periods: Of the offsets' cycles, in seconds.
        offsets: A row for each site, with its multiple of each of `cycle_terms`.
        mixing: Shape (sites, sites).
        shared: Shape (sites, any).
        noise_std: Each site's noise; None leaves it as it is.
    """

    names: list[str]
    positions: Array | None
    periods: tuple[float, ...]
    offsets: Array
    mixing: Array
    shared: Array
    noise_std: Array | None = None

    @staticmethod
    def plain(names: Sequence[str], positions: Array | None) -> "SiteRecord":
        """That of sites which follow the model."""
        none = np.zeros((len(names), 0))
        return SiteRecord(
            list(names), positions, (), np.zeros((len(names), 1)), np.eye(len(names)), none
        )


@dataclass(frozen=True, eq=False)
class SiteEffects:
    """Each site's own departure from the model's field. It is part of what is at the site.

    Attributes:
        std: Its standard deviation. The sites' departures are independent.
        correlation_time: They correlate in time as exp(−Δt / it).
        record: What `fit` has learnt about the sites that have readings.
    """

    std: float
    correlation_time: float
    record: SiteRecord | None = None

    def digest(self) -> str:
        """A hash of all its numbers, under which work may be saved."""
        parts = [
            self.std,
            self.correlation_time,
            *(vars(self.record) if self.record else {}).values(),
        ]
        return hashlib.sha256(
            b"".join(np.asarray(part, str).tobytes() for part in parts)
        ).hexdigest()


def cycle_terms(time: TimeGrid, periods: Sequence[float]) -> Array:
    """At 0 and each window's end: 1, and each period's cosine and sine, with phase 0 in 1970."""
    terms = [np.ones(len(time.times))]
    if periods:
        if time.start is None:
            raise InputError("The sites' offsets follow the calendar, which needs time.start.")
        origin = time.start.replace(tzinfo=time.start.tzinfo or UTC).timestamp()
        for period in periods:
            angles = 2 * np.pi * ((origin + time.times * time.unit_seconds) % period) / period
            terms += [np.cos(angles), np.sin(angles)]
    return np.column_stack(terms)
