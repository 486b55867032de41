"""A model whose state has rows for the site effects after those of its field."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from fem_oed.linalg.operator import Operator
from fem_oed.operators.effects.padded import PaddedDomain, padded_response
from fem_oed.operators.effects.site_rows import SiteRows
from fem_oed.operators.models.model import Changes, Model, Response
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError


class SiteModel(Model):
    """The field follows a model, shifted by the sites' common offset. Each further row decays.

    Args:
        field: The model.
        rows: The further rows.
        start: The prior mean of the field at time 0.
        means: Gives the further rows' means at every time.
    """

    def __init__(
        self, field: Model, rows: SiteRows, start: Array, means: Callable[[], Array]
    ) -> None:
        super().__init__(rows.layout, field.time)
        self._field, self._rows, self._size = field, rows, field.layout.local
        self.constrained[: self._size] = field.constrained
        self.pinned, self.linearised = field.pinned, field.linearised
        self.is_linear, self.members = field.is_linear, field.members
        self.concerns, self.kept_bytes = field.concerns, field.kept_bytes
        self.domain = field.domain and PaddedDomain(rows.layout, field.domain)
        self._start, self._means = start, means
        made: dict[tuple[Operator, float], Operator] = {}
        self.windows = []
        for number, window in enumerate(field.windows if field.is_linear else ()):
            key = window, rows.window_key(number)
            if key not in made:
                made[key] = self._window(window, rows.memory(number))
            self.windows.append(made[key])

    @staticmethod
    def of(field: Model, rows: SiteRows, start: Array) -> "SiteModel":
        """The one whose rows' means follow this model's forecast."""
        return SiteModel(field, rows, start, cache(lambda: rows.means(field.trajectory(start))))

    def with_field(self, field: Model) -> "SiteModel":
        """Another model of the field, with the same rows and means."""
        if field.time.windows > self.time.windows:
            raise InputError(
                "With site effects, the truth cannot have more windows than the model."
            )
        return SiteModel(field, self._rows, self._start, self._means)

    def _window(self, window: Operator, memory: Array) -> Operator:
        def with_rows(operator: Callable[[], Operator]) -> Callable[[Array], Array]:
            def apply(block: Array) -> Array:
                field, rows = np.split(block, [self._size])
                return np.vstack([operator().action(np.asfortranarray(field)), memory * rows])

            return apply

        transpose = with_rows(lambda: window.T) if window.has_transpose else None
        return Operator(self.layout, self.layout, with_rows(lambda: window), transpose, window.name)

    @property
    def field_model(self) -> Model:
        """The model of the field alone."""
        return self._field

    @property
    def full_model(self) -> Model:
        """The same rows after the field's full model."""
        return self.with_field(self._field.full_model)

    def _field_starts(self, starts: Array) -> Array:
        return starts[: self._size] - self._rows.common[:-1]

    def along(self, starts: Array) -> Model:
        """The same rows after the field's tangent."""
        return self.with_field(self._field.along(self._field_starts(starts)))

    def moved(self, changes: Changes) -> Model:
        """The same rows after the field's model with these changes."""
        return self.with_field(self._field.moved(changes))

    def response(self, variable: Any, initial: Array) -> Response:
        """The field's, from each window's start."""
        own = self._field.response(variable, self._field_starts(initial))
        return padded_response(self._rows.layout, own)

    def enlarged(self, initial: Array) -> Array:
        """The state at time 0 that has this field, and the further rows at their means."""
        rows = self._rows
        return np.concatenate([initial + rows.common[0], rows.means(self._start[:, None])[:, 0]])

    def advance(self, window: int, states: Array) -> Array:
        """A block of states one window later."""
        field, rows = np.split(states, [self._size])
        common, means = self._rows.common, self._means()
        field = self._field.advance(window, field - common[window]) + common[window + 1]
        rows = self._rows.memory(window) * (rows - means[:, [window]]) + means[:, [window + 1]]
        return np.vstack([field, rows])

    def start_concerns(self, initial: Array) -> list[str]:
        """Those of the field."""
        return self._field.start_concerns(initial[: self._size] - self._rows.common[0])

    def facts(self) -> dict[str, float]:
        """Those of the field."""
        return self._field.facts()
