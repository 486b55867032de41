"""Site effects as further rows of the state, which the sensors read together with the field.

Each site has a row for its own term. A site with a record may have a second for what is new at
each time, and one without has a second for its unknown offset.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_oed.linalg.layout import Layout, Stack
from fem_oed.linalg.matrices import from_rows
from fem_oed.linalg.operator import Operator, product
from fem_oed.operators.correlation import TimeCorrelation
from fem_oed.operators.effects.padded import SiteCovariance
from fem_oed.operators.effects.site_effects import (
    SITE_EFFECTS,
    SiteEffects,
    SiteRecord,
    cycle_terms,
)
from fem_oed.operators.models.model import Model
from fem_oed.operators.sensing.sensors import Sensors, reading_operator
from fem_oed.operators.uncertainty import Uncertainty
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.checks import positive
from fem_oed.runtime.errors import InputError


class _RowCovariance(SiteCovariance):
    """FFᵀ, for an F that is zero but in the state's last rows, on rank 0."""

    def __init__(self, layout: Stack, factor: sparse.csr_array) -> None:
        super().__init__(layout)
        field, own = layout.parts
        above = sparse.csr_array((field.local, factor.shape[1]))
        self._rows = sparse.vstack([above, factor[own.owned]], format="csr")

    @cached_property
    def factor(self) -> Operator:
        numbers = Layout.on_root(self.layout.comm, self._rows.shape[1])
        return from_rows(self.layout, numbers, self._rows, "the factor of the site effects")

    @cached_property
    def operator(self) -> Operator:
        return product(self.factor, self.factor.T, name="the site effects' covariance")

    def diagonal(self) -> Array:
        return (self._rows**2).sum(axis=1)


def _places(record: SiteRecord, sensors: Sensors) -> Indices:
    """Where the record's sites are among the sensors."""
    place_of = {name: place for place, name in enumerate(sensors.names)}
    for name in record.names:
        if name not in place_of:
            raise InputError(
                f"Site {name!r} has a record, and is not among the sites. The record ties its "
                "sites together, so keep it (a design may forbid it), or fit again."
            )
    places = np.array([place_of[name] for name in record.names], dtype=int)
    if record.positions is not None and sensors.positions is not None:
        now, slack = sensors.positions[places], 1e-6 * np.ptp(sensors.positions, axis=0).max()
        for name, old, new in zip(record.names, record.positions, now, strict=True):
            if old.shape != new.shape or not np.allclose(old, new, 1e-12, slack):
                raise InputError(
                    f"Site {name!r} is at {new.tolist()}, and its record is from {old.tolist()}. "
                    "Put it back, or fit again."
                )
    return places


def _read_the_value(sensors: Sensors, model: Model) -> bool:
    """Whether the field is a scalar, and a constant added to it is added to every reading."""
    if model.domain is None or model.domain.mean().shape[1] > 1:
        return False
    return np.allclose(sensors.read(np.ones((model.layout.local, 1))), 1, 0, 1e-6)


class SiteRows:
    """The rows for some sensors' site effects. Collective.

    Attributes:
        layout: The field's rows, and then these on rank 0.
        common: At each time, the sites' mean offset, which is added to the field so that its maps
            are at the right level; or 0, if a boundary sets that level.
    """

    def __init__(self, effects: SiteEffects, sensors: Sensors, model: Model) -> None:
        time = model.time
        if not isinstance(effects, SiteEffects):
            raise InputError("effects must be SiteEffects, such as those of a fit.")
        self._std = positive("std", effects.std)
        self._gaps = np.diff(time.times) / positive("correlation_time", effects.correlation_time)
        self._sensors, self._record = sensors, effects.record or SiteRecord.plain([], None)
        record, field, count = self._record, sensors.operator.cols, sensors.count
        self._recorded = _places(record, sensors) if record.names else np.zeros(0, dtype=int)
        others = np.setdiff1d(np.arange(count), self._recorded)

        self._offsets = record.offsets @ cycle_terms(time, record.periods).T
        self._level = np.zeros(len(time.times))  # the offset expected at a site with no record
        if self._offsets.any() and _read_the_value(sensors, model):
            self._level = self._offsets.mean(axis=0)
        is_held = any(field.comm.allgather(model.constrained.any()))
        self.common = self._level * (not is_held)
        squares = (self._offsets - self._level) ** 2
        self._offset_std = float(np.sqrt(squares.mean())) if record.names else 0.0

        # The site of each row: all sites' own terms; the rows that are new at each time; and those
        # of the unknown offsets, which last.
        self._renewed = self._recorded if record.shared.shape[1] else self._recorded[:0]
        self._lasting = others if self._offset_std else others[:0]
        self._sites = np.concatenate([np.arange(count), self._renewed, self._lasting])
        self.layout = Stack([field, Layout.on_root(field.comm, len(self._sites))])

        # The record's mixing, extended by the identity for the other sites.
        order = np.argsort(np.concatenate([self._recorded, others]))
        blocks = [record.mixing, sparse.eye_array(len(others))]
        self._mixing = sparse.block_diag([*map(sparse.coo_array, blocks)], "csr")[order][:, order]

    def _own(self, rows: Array) -> Array:
        """This rank's share of all the further rows."""
        return rows[self.layout.parts[1].owned]

    def sensors(self) -> Sensors:
        """The sensors that read the field and these rows, with the noise that they have learnt."""
        given, record = self._sensors, self._record
        reads = sparse.eye_array(given.count, format="csr")[self._sites]
        columns = sparse.vstack([given.columns @ self._mixing.T, self._own(reads)])
        noise = given.noise
        std, bias_std = noise.std.copy(), noise.bias_std.copy()
        if record.noise_std is not None:
            std[..., self._recorded] *= record.noise_std / given.noise_std[self._recorded]
        bias_std[self._recorded] = 0  # the offset and the own term have taken its place
        bias_time = noise.bias_time if bias_std.any() else None
        other = given.with_noise(replace(noise, std=std, bias_std=bias_std, bias_time=bias_time))
        other.operator = reading_operator(self.layout, columns)
        return other.on(self.layout)

    def memory(self, window: int) -> Array:
        """What is left of each of this rank's rows after a window, as a column."""
        kept = [np.exp(-self._gaps[window]), 0.0, 1.0]
        sizes = [self._sensors.count, len(self._renewed), len(self._lasting)]
        return self._own(np.repeat(kept, sizes))[:, None]

    def window_key(self, window: int) -> float:
        """What is equal for windows that have the same memory."""
        return float(f"{self._gaps[window]:.10g}")

    def means(self, forecast: Array) -> Array:
        """This rank's rows' means at the first times, given the model's own forecast for them."""
        plain, count = self._sensors.read(forecast), forecast.shape[1]
        field = plain + self.common[:count]
        means = np.zeros((len(self._sites), count))
        means[: len(plain)] = plain + self._level[:count] - self._mixing @ field
        means[self._recorded] += self._offsets[:, :count] - self._level[:count]
        return self._own(means)

    def uncertainties(self) -> list[Uncertainty]:
        """What enters the rows: at time 0, and in each window."""
        count, renewed, lasting = self._sensors.count, len(self._renewed), len(self._lasting)
        factors = [
            self._std * self._mixing,
            self._record.shared,
            self._offset_std * sparse.eye_array(lasting),
        ]
        whole = sparse.block_diag([*map(sparse.coo_array, factors)], "csc")
        shared_columns = slice(count, whole.shape[1] - lasting)
        windows = np.arange(1, len(self._gaps) + 1)
        fresh = np.sqrt(-np.expm1(-2 * self._gaps))  # it keeps the own terms' variance steady
        # Each part is a factor, its times and its scales. All rows are uncertain at time 0.
        parts = [(whole, np.array([0]), np.ones(1)), (whole[:, :count], windows, fresh)]
        if renewed:
            parts.append((whole[:, shared_columns], windows, np.ones(len(windows))))
        return [
            Uncertainty(
                SITE_EFFECTS,
                _RowCovariance(self.layout, sparse.csr_array(factor)),
                times,
                scales,
                TimeCorrelation.independent(len(times)),
            )
            for factor, times, scales in parts
        ]
