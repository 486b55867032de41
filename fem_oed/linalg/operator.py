"""Linear operators as PETSc shell matrices with transposes and block products."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import batched
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_oed.linalg.layout import Layout, chunks
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import CapabilityError

Action = Callable[[Array], Array]
_PART_BYTES = 128_000_000
# What a shell has just raised. PETSc's error usually carries it too, but loses it if Python's
# collector happens to run while PETSc unwinds.
_raised: list[BaseException] = []


@contextmanager
def unwrapped() -> Iterator[None]:
    """Raise what a shell's Python code raised, not the PETSc error that carries it."""
    _raised.clear()
    try:
        yield
    except PETSc.Error as error:
        original = _raised.pop() if _raised else error.__cause__
        if original is None:
            raise
        raise original from original.__cause__


def _applied(operator: "Operator", block: Array) -> Array:
    try:
        return operator.action(block)
    except BaseException as error:
        _raised[:] = [error]
        raise


def petsc_reason(error: PETSc.Error) -> str:
    """PETSc's own words for an error, without its call stack."""
    lines = [line.partition("] ")[2].strip() for line in str(error).splitlines()[1:]]
    words = [line for line in lines if line and "() at " not in line]
    return f"PETSc says: {' '.join(words) or f'error code {error.ierr}'}"


def through_dense(
    product: Callable[[PETSc.Mat, PETSc.Mat], Any], block: Array, rows: Layout, cols: Layout
) -> Array:
    """Call `product(X, Y)` with dense Mats that share memory with `block` and with the result."""
    result = np.empty((rows.local, block.shape[1]), order="F")
    # A solve makes several copies of its block, so a large one goes in parts.
    longest = max(rows.counts.max(), cols.counts.max(), 1)
    for part in chunks(block.shape[1], max(_PART_BYTES / (8 * longest), 32 * rows.comm.size)):
        if part.stop == part.start:
            break
        arrays = (cols, np.require(block[:, part], float, ["F", "W"])), (rows, result[:, part])
        source, target = (
            PETSc.Mat().createDense(
                ((layout.local, layout.size), (PETSc.DECIDE, part.stop - part.start)),
                array=array,
                comm=layout.comm,
            )
            for layout, array in arrays
        )
        try:
            with unwrapped():
                product(source, target)
        finally:
            target.destroy()
            source.destroy()
    return result


def through_vectors(
    product: Callable[[PETSc.Vec, PETSc.Vec], Any], block: Array, rows: Layout, cols: Layout
) -> Array:
    """Call `product(x, y)` for each column of a block in turn, with y at zero."""
    result = np.empty((rows.local, block.shape[1]), order="F")
    source, target = (
        PETSc.Vec().createMPI((layout.local, layout.size), comm=layout.comm)
        if layout.comm.size > 1
        else PETSc.Vec().createSeq(layout.size, comm=layout.comm)
        for layout in (cols, rows)
    )
    for column, image in zip(block.T, result.T, strict=True):
        source.array_w[:] = column
        target.zeroEntries()
        product(source, target)
        image[:] = target.array_r
    source.destroy()
    target.destroy()
    return result


class _Context:
    """What PETSc calls for a shell matrix."""

    def __init__(self, operator: "Operator") -> None:
        self.operator = operator

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = _applied(self.operator, x.array_r[:, None])[:, 0]

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = _applied(self.operator.T, x.array_r[:, None])[:, 0]

    def productSetFromOptions(self, mat: PETSc.Mat, kind: str, A: Any, B: Any, C: Any) -> bool:
        return kind in ("AB", "AtB") and mat == A and "dense" in B.getType()

    def productSymbolic(
        self, mat: PETSc.Mat, product: PETSc.Mat, kind: str, A: Any, B: Any, C: Any
    ) -> None:
        if product.getType() is None:
            product.setType(B.getType())
            product.setSizes((A.getSizes()[kind == "AtB"], B.getSizes()[1]))
            product.setUp()
            product.assemble()

    def productNumeric(
        self, mat: PETSc.Mat, product: PETSc.Mat, kind: str, A: Any, B: Any, C: Any
    ) -> None:
        operator = self.operator if kind == "AB" else self.operator.T
        product.getDenseArray()[:] = _applied(operator, B.getDenseArray(readonly=True))


class Operator:
    """A linear map between two layouts.

    `operator @ block` takes this rank's rows, shape (cols.local,) or (cols.local, m), through the
    shell matrix's block product. It is collective.

    Attributes:
        rows: The layout of results.
        cols: The layout of arguments.
        name: What messages call it.
    """

    def __init__(
        self,
        rows: Layout,
        cols: Layout,
        apply: Action,
        transpose: Action | None = None,
        name: str = "the operator",
    ) -> None:
        self.rows, self.cols, self.name = rows, cols, name
        self.action, self._transpose = apply, transpose

    @staticmethod
    def symmetric(layout: Layout, apply: Action, name: str) -> "Operator":
        """An operator that is its own transpose."""
        return Operator(layout, layout, apply, apply, name)

    @property
    def has_transpose(self) -> bool:
        """Whether `T` exists."""
        return self._transpose is not None

    @cached_property
    def T(self) -> "Operator":
        """The transpose."""
        if self._transpose is None:
            raise CapabilityError(f"This needs the adjoint of {self.name}, which has none.")
        return Operator(self.cols, self.rows, self._transpose, self.action, f"{self.name}ᵀ")

    def shell(self) -> PETSc.Mat:
        """A new PETSc shell matrix for this operator, which the caller destroys."""
        return self._create(self)

    def _create(self, operator: "Operator") -> PETSc.Mat:
        sizes = (self.rows.local, self.rows.size), (self.cols.local, self.cols.size)
        mat = PETSc.Mat().createPython(sizes, _Context(operator), comm=self.rows.comm)
        mat.setUp()
        return mat

    @cached_property
    def _shell(self) -> PETSc.Mat:
        # The collector cannot see a cycle that runs through PETSc.
        return self._create(weakref.proxy(self))

    def __matmul__(self, block: Array) -> Array:
        if block.ndim == 1:
            return (self @ block[:, None])[:, 0]
        return through_dense(self._shell.matMult, block, self.rows, self.cols)


def product(*factors: Operator, name: str) -> Operator:
    """The product of operators; the last acts first."""

    def apply(block: Array) -> Array:
        for factor in reversed(factors):
            block = factor @ block
        return block

    def transpose(block: Array) -> Array:
        for factor in factors:
            block = factor.T @ block
        return block

    return Operator(factors[0].rows, factors[-1].cols, apply, transpose, name)


def diagonal(layout: Layout, entries: Array | float, name: str) -> Operator:
    """The diagonal matrix with these local entries."""
    column = np.reshape(entries, (-1, 1))
    return Operator.symmetric(layout, lambda block: column * block, name)


def plus_identity(operator: Operator) -> Operator:
    """I plus a symmetric operator."""
    return Operator.symmetric(
        operator.rows, lambda block: block + operator @ block, f"I + {operator.name}"
    )


_JOINED_COLUMNS, _JOINED_BLOCKS = 256, 64


def apply_each(operators: list[Operator], blocks: list[Array]) -> list[Array]:
    """Apply each operator to its block, with few products for each distinct operator."""
    results: dict[int, Array] = {}
    places_of: dict[Operator, list[int]] = {}
    for place, operator in enumerate(operators):
        places_of.setdefault(operator, []).append(place)
    for operator, everywhere in places_of.items():
        # A long record goes in pieces, so that an operator's own work arrays stay small.
        piece = max(_JOINED_COLUMNS // max(blocks[everywhere[0]].shape[1], 1), _JOINED_BLOCKS)
        for places in batched(everywhere, piece):
            joined = operator @ np.hstack([blocks[i] for i in places])
            results.update(zip(places, np.hsplit(joined, len(places)), strict=True))
    return [results[i] for i in range(len(operators))]
