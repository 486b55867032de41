"""The candidates' rows of a triangular factor that grows by one block column a sensor."""

import math
from dataclasses import dataclass

import numpy as np

from fem_oed.runtime.arrays import Array, Indices

_MOST_RECENT = 128  # columns, which are copied at every step


def multiply(blocks: Array, matrix: Array) -> Array:
    """`blocks @ matrix` for blocks of shape (m, T, r), as a single matrix product."""
    count, times, width = blocks.shape
    return (blocks.reshape(count * times, width) @ matrix).reshape(count, times, matrix.shape[1])


@dataclass(frozen=True, eq=False)
class Panels:
    """An array of shape (m, T, kT) that never changes, and shares its older columns with others.

    Copying all columns at each step would cost a large design more than its arithmetic does.

    Attributes:
        older: The first columns, for these candidates and perhaps more.
        places: Each candidate's place in `older`.
        recent: The other columns, shape (m, T, any).
    """

    older: Array
    places: Indices
    recent: Array

    @classmethod
    def of(cls, array: Array) -> "Panels":
        """From the array itself."""
        return cls(array, np.arange(len(array)), np.empty((*array.shape[:2], 0)))

    @property
    def sensors(self) -> int:
        """The number of block columns, k."""
        return (self.older.shape[2] + self.recent.shape[2]) // self.recent.shape[1]

    def rows(self, places: Indices | int) -> Array:
        """The rows of one candidate or of several, as a matrix."""
        blocks = self.recent[places]
        if self.older.size:
            blocks = np.concatenate([self.older[self.places[places]], blocks], axis=-1)
        return blocks.reshape(math.prod(blocks.shape[:-1]), blocks.shape[-1])

    def products(self, places: Indices, rows: Array) -> Array:
        """Some candidates' blocks, each times the transpose of one candidate's `rows`."""
        split = self.older.shape[2]
        products = multiply(self.recent[places], rows[:, split:].T)
        if split:
            products += multiply(self.older, rows[:, :split].T)[self.places[places]]
        return products

    def appended(self, places: Indices, panel: Array) -> "Panels":
        """The rows of some candidates, with one more block column."""
        recent = np.concatenate([self.recent[places], panel], axis=2)
        if recent.shape[2] <= _MOST_RECENT:
            return Panels(self.older, self.places[places], recent)
        return Panels.of(np.concatenate([self.older[self.places[places]], recent], axis=2))
