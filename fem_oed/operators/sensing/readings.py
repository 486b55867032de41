"""What is read, and when."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fem_oed.linalg.draws import normal
from fem_oed.linalg.layout import Layout
from fem_oed.runtime.arrays import Array, Indices, Mask

Sites = Sequence[int] | Indices


@dataclass(frozen=True, eq=False)
class Readings:
    """A flat list of readings, each a functional of the state at one time.

    Attributes:
        sites: The number of each one's functional.
        times: Its position in the time grid.
    """

    sites: Indices
    times: Indices

    @staticmethod
    def of(sites: Sites, times: range, taken: Mask | None = None) -> "Readings":
        """Some sites at a run of times, time-major; `taken`, shape (times, sites), thins them."""
        rows, places = np.nonzero(np.ones((len(times), len(sites))) if taken is None else taken)
        return Readings(np.asarray(sites, dtype=int)[places], times.start + rows)

    def __len__(self) -> int:
        return len(self.sites)


@dataclass(frozen=True, eq=False)
class ReadingGroups:
    """Disjoint groups among the readings of some sites at the reading times.

    Attributes:
        readings: A row for each group, of numbers site × times + time. A short one ends in −1s.
        sites: The number of sites.
        times: The number of reading times.
    """

    readings: Indices
    sites: int
    times: int

    @staticmethod
    def of(groups: Sequence[Sequence[int]], sites: int, times: int) -> "ReadingGroups":
        """From each group's numbers."""
        readings = np.full((len(groups), max(1, *map(len, groups))), -1)
        for row, group in zip(readings, groups, strict=True):
            row[: len(group)] = group
        return ReadingGroups(readings, sites, times)

    def owners(self) -> Indices:
        """Each reading's group, or −1 if it is in none; shape (sites, times)."""
        owners, real = np.full(self.sites * self.times, -1), self.readings >= 0
        owners[self.readings[real]] = np.nonzero(real)[0]
        return owners.reshape(self.sites, self.times)


@dataclass(frozen=True, eq=False)
class Readout:
    """Some functionals, each read at every one of a run of times. A sweep finds their covariance.

    Attributes:
        columns: This rank's rows of Oᵀ, with a column for each functional.
        times: Positions in the time grid.
        resolution: For each functional, the size beside which errors must be negligible: the
            least noise with which it is read. No noise enters the covariance itself.
    """

    columns: sparse.csc_array
    times: range
    resolution: Array

    @property
    def count(self) -> int:
        """The number of functionals."""
        return self.columns.shape[1]

    @property
    def rows(self) -> int:
        """The number of readings."""
        return self.count * len(self.times)

    def readings(self) -> Readings:
        """All of them, time-major."""
        return Readings.of(range(self.count), self.times)

    def block(self) -> Array:
        """Oᵀ as a dense block."""
        return self.columns.toarray(order="F")

    def among(self, sites: Sites) -> "Readout":
        """Some of the functionals."""
        sites = np.asarray(sites, dtype=int)
        return replace(self, columns=self.columns[:, sites], resolution=self.resolution[sites])

    def joined(self, columns: sparse.csc_array, layout: Layout) -> tuple["Readout", Indices]:
        """The readout with more functionals after its own, and their places in it. Collective.

        One that is there already is not repeated. Equal columns are known by their products with
        random vectors.
        """
        both = sparse.hstack([self.columns, columns], format="csc")
        both.sort_indices()
        signatures = layout.comm.bcast(layout.sum(both.T @ normal(layout, 2, 0, "signature")))
        keys = [tuple(signature) for signature in signatures.tolist()]
        place_of = {key: place for place, key in reversed(list(enumerate(keys[: self.count])))}
        kept = list(range(self.count))
        for column, key in enumerate(keys[self.count :], self.count):
            if key not in place_of:
                place_of[key] = len(kept)
                kept.append(column)
        added = np.full(len(kept) - self.count, self.resolution.min())
        joined = Readout(both[:, kept], self.times, np.concatenate([self.resolution, added]))
        return joined, np.array([place_of[key] for key in keys[self.count :]], dtype=int)
