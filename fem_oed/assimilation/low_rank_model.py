"""A model whose windows carry only a few smooth fields, on a basis that can grow.

A window damps what is rough. So little is lost if, before each, the state is projected on a basis V
of the fields that get through a window. Errors are still added in full, and read in full.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_oed.linalg.basis import Basis
from fem_oed.linalg.draws import signs
from fem_oed.linalg.layout import Layout, chunks
from fem_oed.linalg.operator import Operator, apply_each
from fem_oed.operators.models.reduced import Reduced, Shift
from fem_oed.operators.system import System
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.memory import Share, rank_memory

_SHIFT = 1.0  # τ of the solves that stand in for a window, in windows
_SOLVES = 3  # so many of them
_WIDTH = 128  # vectors that join the basis together
_KRYLOV = 30  # vectors on which one state crosses a window of many steps
_ROUNDING = 1e-14  # of a correlation matrix's largest eigenvalue


class GrowingBlock:
    """A block of vectors that grows, and that keeps its inner products with other such blocks."""

    def __init__(self, layout: Layout, capacity: int) -> None:
        self.layout = layout
        # Columns cost no memory until they are written.
        self._store = np.empty((layout.local, capacity), order="F")
        self.vectors = self._store[:, :0]
        self._products: dict[tuple[int, int], Array] = {}

    def extend(self, block: Array) -> "GrowingBlock":
        """Add some vectors."""
        known = self.vectors.shape[1]
        self.vectors = self._store[:, : known + block.shape[1]]
        self.vectors[:, known:] = block
        return self

    def read_by(
        self, functionals: "GrowingBlock", weight: Operator | None = None, symmetric: bool = False
    ) -> Array:
        """FᵀTX on every rank, for functionals F, a weight T (default I) and these vectors X."""
        left = functionals.vectors
        inner = self.layout.inner
        key = (id(functionals), id(weight))
        # Only the rows and columns that are new since the last call are computed.
        old = self._products.get(key, np.zeros((0, 0)))
        rows, cols = old.shape
        new, new_left = self.vectors[:, cols:], left[:, rows:]
        right = inner(left, new if weight is None else weight @ new)
        if symmetric:
            below = right[:rows].T
        else:
            below = inner(
                new_left if weight is None else weight.T @ new_left, self.vectors[:, :cols]
            )
        self._products[key] = np.hstack([np.vstack([old, below]), right])
        return self._products[key]


@dataclass(frozen=True, eq=False)
class Source:
    """An uncertainty as some white numbers a, which have its correlation in time.

    A value is `values @ mixing @ a`, plus a rest that no reading depends on.

    Attributes:
        uncertainty: Which.
        values: On its own space; None for an unknown that is a few numbers.
        mixing: Shape (columns, numbers).
        added: By time, what those columns add to the state, scales aside.
    """

    uncertainty: Uncertainty
    values: GrowingBlock | None
    mixing: Array
    added: dict[int, GrowingBlock]


def whitening(gram: Array) -> Array:
    """An R with RᵀGR = I for a covariance matrix G, without the directions lost in rounding."""
    stds = np.sqrt(gram.diagonal().clip(0))
    stds[stds == 0] = 1
    values, vectors = np.linalg.eigh(gram / stds / stds[:, None])
    keep = values > _ROUNDING * values.max(initial=0)
    return vectors[:, keep] / np.sqrt(values[keep]) / stds[:, None]


def _in_turn(operators: Sequence[Operator], block: Array) -> Array:
    """Share a block's columns out among some operators."""
    distinct = list(dict.fromkeys(operators))
    picks = np.unique(np.linspace(0, len(distinct) - 1, block.shape[1]).round()).astype(int)
    pieces = np.array_split(block, len(picks), axis=1)
    return np.hstack(apply_each([distinct[pick] for pick in picks], pieces))


class _Field:
    """An uncertain field's covariance with the functionals that the model keeps of it."""

    def __init__(self, uncertainty: Uncertainty, functionals: GrowingBlock, capacity: int) -> None:
        self._uncertainty, layout = uncertainty, uncertainty.covariance.layout
        self._values = GrowingBlock(layout, capacity)
        self._feeds = [] if uncertainty.response is None else uncertainty.feeds
        self.functionals = GrowingBlock(layout, capacity) if self._feeds else functionals
        self._fed = {
            B: GrowingBlock(functionals.layout, capacity) for B in dict.fromkeys(self._feeds)
        }

    def cover(self, functionals: Array) -> None:
        """Take in some more functionals of the state."""
        if self._feeds:
            functionals = _in_turn([B.T for B in self._feeds], functionals)
            self.functionals.extend(functionals)
        values = self._uncertainty.covariance.operator @ functionals
        self._values.extend(values)
        for B, columns in self._fed.items():
            columns.extend(B @ values)

    def source(self) -> Source:
        times = self._uncertainty.times.tolist()
        added = [self._fed[B] for B in self._feeds] or [self._values] * len(times)
        mixing = whitening(self._values.read_by(self.functionals, symmetric=True))
        return Source(self._uncertainty, self._values, mixing, dict(zip(times, added, strict=True)))


def _numbers_source(unknown: Uncertainty, layout: Layout) -> Source:
    tables = {id(table): table for table in unknown.tables}
    held = {
        key: GrowingBlock(layout, table.shape[1]).extend(table) for key, table in tables.items()
    }
    added = {time: held[id(table)] for time, table in enumerate(unknown.tables, 1)}
    return Source(unknown, None, unknown.numbers_factor, added)


class LowRankModel:
    """Window ℓ takes a state u to `images[ℓ] @ steps[ℓ] @ Wᵀu`.

    Without a pencil, W = V spans what the transposed windows make of random fields, and is stepped
    through each distinct window. With one, a few shifted solves stand in for a window in finding V,
    W = NᵀV, and the steps are taken on V by Galerkin projection, however many there are.

    Args:
        system: The design, whose sensors the model reads exactly.
        most: The largest basis wanted.
        reduce: Whether to use a pencil.
        seed: For the fields that start the basis.

    Attributes:
        capacity: The largest basis that is wanted and fits in memory.
        functionals: The sensors' columns, and then W.
    """

    def __init__(self, system: System, most: int, reduce: bool, seed: int) -> None:
        self.system, self._seed = system, seed
        prior, model = system.problem.prior, system.model
        self._prior, self._model, layout = prior, model, model.layout
        self._pencil = model.pencil if reduce else None
        self.sensors = len(system.sites)
        self.capacity = int(min(most, self._room() - self.sensors))
        width = max(self.capacity, 0) + self.sensors
        self.functionals = GrowingBlock(layout, width)
        if self._pencil:
            self._shift = Shift(model, _SHIFT)
            self._vectors, weights = GrowingBlock(layout, 0), self._pencil.weights
            self.images = [self._vectors] * model.time.windows
        else:
            weights = np.ones(layout.local)
            self._stepped = {M: GrowingBlock(layout, width) for M in dict.fromkeys(model.windows)}
            self.images = [self._stepped[M] for M in model.windows]
        self._basis = Basis(layout, weights, width)
        self._fields = [_Field(each, self.functionals, width) for each in prior.fields]
        self._numbers = [_numbers_source(each, layout) for each in prior.numbers]
        self._drawn = 0
        if self.sensors:
            self._cover(system.problem.sensors.columns[:, system.sites].toarray())

    def _room(self) -> float:
        """How many basis vectors fit, with all that is held for each."""
        prior, model = self._prior, self._model
        rows = model.layout.counts.max() * (6.0 + (0 if self._pencil else len(set(model.windows))))
        for each in prior.fields:
            rows += each.covariance.layout.counts.max() * (2 if each.response else 1)
            rows += model.layout.counts.max() * (len(set(each.feeds)) if each.response else 0)
        rows += 2 * len(self.system.listed) * sum(len(each.times) for each in prior.fields)
        return Share.FORWARD_BASES * rank_memory(model.layout.comm) / (8 * rows)

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return self._basis.vectors.shape[1]

    def _starts(self, count: int) -> Array:
        """New random states, in equal shares from white noise and from each uncertain field."""
        model, fields, drawn = self._model, self._prior.fields, self._drawn
        block = signs(model.layout, slice(drawn, drawn + count), self._seed, "smooth basis")
        kinds = np.arange(drawn, drawn + count) % (len(fields) + 1)
        for kind, each in enumerate(fields):
            if (own := kinds == kind).any():
                if each.response is None:
                    block[:, own] = each.covariance.operator @ block[:, own]
                    continue
                part = slice(drawn, drawn + int(own.sum()))
                noise = signs(each.covariance.layout, part, self._seed, f"smooth basis {kind}")
                block[:, own] = _in_turn(each.feeds, each.covariance.operator @ noise)
        self._drawn += count
        return block

    def _smoothed(self, block: Array) -> Array:
        """The part of some states that matters to a window."""
        pencil, model = self._pencil, self._model
        if pencil is None:
            loads = model.domain.average() @ block if model.domain else block
            return _in_turn([window.T for window in model.windows], loads)
        # V must hold the states that a window leaves, and the weights by which it averages them.
        solve = self._shift.inverse
        N = pencil.mass
        cut = block.shape[1] // 3
        adjoint, forward = block[:, :cut], block[:, cut:]
        for _ in range(_SOLVES):
            forward = pencil.free[:, None] * (solve @ (N @ forward))
        for _ in range(_SOLVES + 1 if cut else 0):
            adjoint = pencil.free[:, None] * (solve.T @ (N.T @ adjoint))
        return np.hstack([forward, adjoint])

    def grow(self, size: int) -> None:
        """Bring the basis to this size, or as near as new directions can be found."""
        for part in chunks(size - self.size, _WIDTH):
            new = self._basis.extend(self._smoothed(self._starts(part.stop - part.start)))
            if not new.shape[1]:
                return
            if self._pencil is None:
                self._cover(new)
                for window, images in self._stepped.items():
                    images.extend(window @ new)
            else:
                self._cover(self._pencil.mass.T @ new)
                self._vectors.vectors = self._basis.vectors

    def _cover(self, functionals: Array) -> None:
        self.functionals.extend(functionals)
        for field in self._fields:
            field.cover(functionals)

    def sources(self) -> list[Source]:
        """All uncertainties, as far as the functionals see them."""
        return [*(field.source() for field in self._fields), *self._numbers]

    def misses(self, slots: Sequence[int]) -> Iterator[tuple[int, Array]]:
        """For the states among some slots, by how much this model misses one prior draw.

        Variance that is spread over very many fields hardly changes as the basis grows, so only
        this shows that it is missing.
        """
        times = [slot for slot in slots if 0 < slot <= self._model.time.windows]
        if not times:
            return
        steps = self.steps()
        W = self.functionals.vectors[:, self.sensors :]
        state = self._draw[0][0]
        for time, (added, true) in enumerate(self._draw[1 : max(times) + 1], 1):
            coordinates = steps[time - 1] @ self._model.layout.inner(W, state)
            state = self.images[time - 1].vectors @ coordinates + added
            if time in times:
                yield time, state - true

    @cached_property
    def _draw(self) -> list[tuple[Array, Array]]:
        """For each time, what some random errors add, and the true model's state."""
        system = self.system
        errors = system.factor @ signs(system.factor.cols, 1, self._seed, "model check")
        parts = system.states.split(errors)
        for unknown in self._prior.unknowns.values():
            for window, slot in enumerate(system.window_slots(unknown).tolist()):
                parts[window + 1] += unknown.feeds[window] @ parts[slot]
        states = [parts[0]]
        for window in range(self._model.time.windows):
            states.append(self._across(window, states[-1]) + parts[window + 1])
        return list(zip(parts, states, strict=False))

    def _across(self, window: int, state: Array) -> Array:
        """One state a window later, without the basis."""
        model = self._model
        if not self._pencil or model.time.lengths[window] <= 2 * _KRYLOV:
            return model.windows[window] @ state
        own = Reduced(model, self._shift, state, _KRYLOV, adjoint=False)
        while own.size < _KRYLOV and own.grow().shape[1]:
            pass
        return own.lift(own.step(window, own.origin()))

    def steps(self) -> list[Array]:
        """For each window, the matrix from Wᵀu at its start to coordinates at its end."""
        time, scheme = self._model.time, self._model.scheme
        if not self._pencil:
            return [np.eye(self.size)] * time.windows
        mass = self._vectors.read_by(self.functionals)[self.sensors :]
        spatial = self._vectors.read_by(self._vectors, self._pencil.spatial)
        entry = np.linalg.inv(mass + scheme.fraction * time.dt * spatial)
        first = scheme.finish(entry @ mass, entry)
        powers = {
            length: np.linalg.matrix_power(first @ mass, length - 1) @ first
            for length in set(time.lengths.tolist())
        }
        return [powers[length] for length in time.lengths.tolist()]
