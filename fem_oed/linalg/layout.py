"""How the rows of vectors are spread over ranks.

A block of vectors is held as the array of this rank's rows, shape (local, m). PETSc sees the same
memory as a row-distributed dense Mat.
"""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from mpi4py import MPI

from fem_oed.runtime.arrays import Array, Indices


def _shares(count: int, ranks: int) -> Indices:
    """Offsets that cut `count` items into nearly equal runs, the longer first, as PETSc does."""
    places = np.arange(ranks + 1)
    return places * (count // ranks) + np.minimum(places, count % ranks)


class Layout:
    """Rows owned by each rank, in PETSc's order: rank 0's first.

    Attributes:
        comm: The communicator.
        ids: A key for each local row that does not depend on the partition.
        local: The number of rows on this rank.
        size: The number of rows on all ranks.
        owned: This rank's rows among all.
        space: What identifies the function space of the rows, or None if they have no mesh.
    """

    def __init__(self, comm: MPI.Comm, ids: Indices, space: Hashable | None = None) -> None:
        self.ids = np.asarray(ids, dtype=np.int64)
        self._count(comm, len(self.ids), int(self.ids.max(initial=-1)), space)

    def _count(self, comm: MPI.Comm, local: int, largest_id: int, space: Hashable | None) -> None:
        self.comm, self.space, self.local = comm, space, local
        summary = np.array(comm.allgather((local, largest_id)))
        self.counts = summary[:, 0]
        self.offsets = np.concatenate([[0], np.cumsum(self.counts)])
        self.size = int(self.offsets[-1])
        self.id_limit = int(summary[:, 1].max()) + 1
        self.owned = slice(int(self.offsets[comm.rank]), int(self.offsets[comm.rank + 1]))

    @staticmethod
    def even(comm: MPI.Comm, size: int) -> "Layout":
        """Rows 0 to size − 1 in nearly equal runs."""
        return Layout(comm, np.arange(*_shares(size, comm.size)[comm.rank : comm.rank + 2]))

    @staticmethod
    def on_root(comm: MPI.Comm, size: int) -> "Layout":
        """All rows on rank 0, for spaces as small as that of the readings."""
        return Layout(comm, np.arange(size if comm.rank == 0 else 0))

    def same_space(self, other: "Layout") -> bool:
        """Whether a vector of one layout means the same in the other. Every rank agrees.

        Rows with no mesh, such as a user's array has, can be compared only by their number.
        """
        if not np.array_equal(self.counts, other.counts):
            return False
        return self.space is None or other.space is None or self.space == other.space

    def zeros(self, columns: int) -> Array:
        """A block of zero vectors."""
        return np.zeros((self.local, columns), order="F")

    def identity(self, columns: slice = slice(None)) -> Array:
        """Some columns of the identity matrix."""
        rows = np.arange(self.owned.start, self.owned.stop)
        return (np.arange(self.size)[columns, None] == rows).T.astype(float)

    def sum(self, part: Array) -> Array:
        """The sum of an array over the ranks, on every rank."""
        if self.comm.size == 1:
            return part
        total = np.array(part, dtype=float, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def largest(self, block: Array) -> Array:
        """Each column's largest magnitude, on every rank. A NaN counts as infinite."""
        sizes = np.abs(block).max(axis=0, initial=0.0)
        sizes[np.isnan(sizes)] = np.inf
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes

    def inner(self, left: Array, right: Array) -> Array:
        """All inner products of two blocks' columns, on every rank."""
        return self.sum(left.T @ right)

    def dots(self, left: Array, right: Array) -> Array:
        """Inner products of matching columns, on every rank."""
        return self.sum(np.einsum("ij,ij->j", left, right))

    def triangular_factor(self, block: Array) -> Array:
        """The square R of a block's QR factorisation, on every rank."""

        def merged(first: Array, second: Array) -> Array:
            return np.linalg.qr(np.vstack([first, second]), mode="r")

        R = self.comm.allreduce(np.linalg.qr(block, mode="r"), merged)
        return np.pad(R, ((0, block.shape[1] - len(R)), (0, 0)))

    def gather(self, block: Array) -> Array:
        """All rows on every rank, for small spaces."""
        return block if self.comm.size == 1 else np.concatenate(self.comm.allgather(block))

    def _trade(self, block: Array, whole: Array, to_columns: bool) -> None:
        """Copy between local rows of all columns and all rows of this rank's, with no buffer."""
        comm, cuts = self.comm, _shares(block.shape[1], self.comm.size)
        # NumPy copies this rank's own part faster than MPI's strided types do.
        own_columns = block[:, cuts[comm.rank] : cuts[comm.rank + 1]]
        if to_columns:
            whole[self.owned] = own_columns
        else:
            own_columns[...] = whole[self.owned]
        others = (np.arange(comm.size) != comm.rank).astype(int)

        # A buffer is its array and, for each rank, a count, a start in bytes and a type. In
        # `block` another rank's part is a run of columns, which is contiguous.
        counts, starts = others * np.diff(cuts) * self.local, 8 * cuts[:-1] * self.local
        by_rows = [block.T, counts.tolist(), starts.tolist(), [MPI.DOUBLE] * comm.size]
        # In `whole` it is a run of rows, which is one item of a strided type.
        width = whole.shape[1]
        strided = [MPI.DOUBLE.Create_vector(width, n, self.size).Commit() for n in self.counts]
        by_columns = [whole.T, others.tolist(), (8 * self.offsets[:-1]).tolist(), strided]

        sent, received = (by_rows, by_columns) if to_columns else (by_columns, by_rows)
        comm.Alltoallw(sent, received)
        for datatype in strided:
            datatype.Free()

    def to_columns(self, block: Array) -> Array:
        """Trade this rank's rows of every column for all rows of its share of the columns."""
        block = np.asfortranarray(block, dtype=float)
        if self.comm.size == 1:
            return block
        width = np.diff(_shares(block.shape[1], self.comm.size))[self.comm.rank]
        whole = np.empty((self.size, width), order="F")
        self._trade(block, whole, True)
        return whole

    def from_columns(self, whole: Array, columns: int) -> Array:
        """Undo `to_columns` for a block of this many columns in all."""
        if self.comm.size == 1:
            return whole
        block = np.empty((self.local, columns), order="F")
        self._trade(block, np.asfortranarray(whole, dtype=float), False)
        return block

    def transposed(self, square: Array) -> Array:
        """The transpose of a square matrix whose rows have this layout."""
        if self.comm.size == 1:
            return square.T
        pieces = [square[:, start:stop].T for start, stop in pairwise(self.offsets)]
        return np.hstack(self.comm.alltoall(pieces))


class Stack(Layout):
    """Several spaces as one: on each rank, its rows of the first, then of the second, and so on."""

    def __init__(self, parts: Sequence[Layout]) -> None:
        local, id_limit = sum(part.local for part in parts), sum(part.id_limit for part in parts)
        self._count(parts[0].comm, local, id_limit - 1, None)
        self.parts = list(parts)
        self._cuts = np.cumsum([part.local for part in parts[:-1]], dtype=int)

    @cached_property
    def ids(self) -> Indices:  # type: ignore[override]
        """They are made only on demand, since a trajectory's take as much room as it does."""
        starts = np.cumsum([0, *(part.id_limit for part in self.parts[:-1])])
        pairs = zip(self.parts, starts, strict=True)
        return np.concatenate([part.ids + start for part, start in pairs])

    def same_space(self, other: Layout) -> bool:
        """Two stacks are compared part by part."""
        if not isinstance(other, Stack):
            return super().same_space(other)
        same_length = len(self.parts) == len(other.parts)
        return same_length and all(map(Layout.same_space, self.parts, other.parts))

    def split(self, block: Array) -> list[Array]:
        """Views of each part's rows."""
        return np.split(block, self._cuts)


def chunks(count: int, width: float) -> list[slice]:
    """Cut `count` columns into nearly equal runs of at most `width`, and of at least one."""
    pieces = max(1, math.ceil(count / max(1, int(width))))
    return [slice(int(start), int(stop)) for start, stop in pairwise(_shares(count, pieces))]
