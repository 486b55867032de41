"""A model with all that is uncertain in it, which together are the prior of its trajectory."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fem_oed.linalg.layout import Layout
from fem_oed.operators.correlation import TimeCorrelation
from fem_oed.operators.covariances.covariance import Covariance, White
from fem_oed.operators.covariances.given_covariance import as_covariance
from fem_oed.operators.given_arrays import as_positions
from fem_oed.operators.models.model import Model, Response
from fem_oed.operators.uncertainty import BACKGROUND, MODEL_ERROR, Uncertainty
from fem_oed.operators.unknown import Unknown
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.checks import positive
from fem_oed.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class Prior:
    """The linear dynamics and the independent uncertainties that drive them.

    Attributes:
        model: The dynamics.
        uncertainties: The background first, then model errors, then unknowns; any may be absent.
        tabulated: Whether the model's adjoint comes from forward runs.
    """

    model: Model
    uncertainties: tuple[Uncertainty, ...]
    tabulated: bool = False

    @property
    def layout(self) -> Layout:
        """The state's rows."""
        return self.model.layout

    @property
    def names(self) -> list[str]:
        """The parts of the readings' covariance."""
        return list(dict.fromkeys(each.name for each in self.uncertainties))

    @property
    def unknowns(self) -> dict[str, Uncertainty]:
        """The unknowns, by name."""
        return {each.name: each for each in self.uncertainties if each.response is not None}

    @property
    def fields(self) -> list[Uncertainty]:
        """The uncertainties that are more than a few numbers."""
        return [each for each in self.uncertainties if not each.is_numbers]

    @property
    def numbers(self) -> list[Uncertainty]:
        """The unknowns that are a few numbers."""
        return [each for each in self.uncertainties if each.is_numbers]

    def state_covariances(self, stop: int) -> list[Covariance]:
        """The distinct covariances that fields add to the state before the position `stop`."""
        arriving = (each.on_state for each in self.fields if each.times[0] < stop)
        return list(dict.fromkeys(each for each in arriving if each is not None))

    def without(self, names: Collection[str]) -> "Prior":
        """The same with some parts left out."""
        kept = tuple(each for each in self.uncertainties if each.name not in names)
        return replace(self, uncertainties=kept)


def _on_state(given: Any, model: Model, name: str) -> Covariance:
    covariance = as_covariance(given, model.layout, model.state, name)
    return covariance.pinned(~model.constrained) if model.pinned else covariance


def background_of(background: Any, model: Model) -> Uncertainty:
    """The initial state's error, of covariance Γ_b."""
    scale = positive("std", background.std) if isinstance(background, White) else 1.0
    return Uncertainty(
        BACKGROUND,
        _on_state(background, model, BACKGROUND),
        np.array([0]),
        np.array([scale]),
        TimeCorrelation.independent(1),
    )


def _error_scale(given: Any, window: int, count: int) -> float:
    if not isinstance(given, White):
        return float(given is not None)
    if np.shape(given.std) not in ((), (count,)):
        raise InputError(f"std has {np.size(given.std)} entries for {count} windows.")
    return positive("std", np.broadcast_to(given.std, count)[window], or_zero=True)


def model_errors_of(
    model_error: Any, model: Model, per: float | None, correlation_time: float | None
) -> list[Uncertainty]:
    """The model errors that are not zero: one uncertainty for each distinct covariance."""
    count, moments = model.time.windows, model.time.times
    if model_error is None:
        if per is not None:
            raise InputError("per scales the model error, and there is none.")
        if correlation_time is not None:
            raise InputError("error_correlation_time is for the model error, and there is none.")
        return []
    entries = model_error if isinstance(model_error, list | tuple) else [model_error] * count
    if len(entries) != count:
        raise InputError(f"model_error has {len(entries)} entries for {count} windows.")
    scales = np.array([_error_scale(given, i, count) for i, given in enumerate(entries)])
    if per is not None:
        scales *= np.sqrt(np.diff(moments) / positive("per", per))

    sharing: dict[int, list[int]] = {}
    for window in np.flatnonzero(scales).tolist():
        given = entries[window]
        sharing.setdefault(id(White if isinstance(given, White) else given), []).append(window)
    if correlation_time is not None and len(sharing) > 1:
        raise InputError(
            "error_correlation_time needs one covariance for all windows, since nothing says how "
            "two different ones correlate."
        )

    def uncertainty(windows: list[int]) -> Uncertainty:
        times = np.array(windows) + 1
        correlation = TimeCorrelation.independent(len(times))
        if correlation_time is not None:
            duration = positive("error_correlation_time", correlation_time)
            correlation = TimeCorrelation.exponential(moments[times], duration)
        covariance = _on_state(entries[windows[0]], model, MODEL_ERROR)
        return Uncertainty(MODEL_ERROR, covariance, times, scales[windows], correlation)

    return [uncertainty(windows) for windows in sharing.values()]


def _local_rows(layout: Layout, member: Any) -> Array:
    if np.shape(member) != (layout.size,):
        raise InputError(f"Each has shape ({layout.size},), not {np.shape(member)}.")
    return np.asarray(member, dtype=float)[layout.owned]


def _covariance_and_scale(unknown: Unknown, response: Response) -> tuple[Covariance, float]:
    """An unknown's covariance, and a factor on its standard deviation."""
    if (unknown.std is None) == (unknown.covariance is None):
        raise InputError("give std or covariance, and not both.")
    if unknown.std is not None and response.domain is not None:
        raise InputError(
            "a field needs covariance, such as BiLaplacian.matern(space, std, length)."
        )
    given = White(unknown.std) if unknown.covariance is None else unknown.covariance
    scale = positive("std", given.std) if isinstance(given, White) else 1.0
    local_rows = partial(_local_rows, response.layout)
    return as_covariance(given, response.layout, local_rows, "its covariance"), scale


def _unknown_of(name: str, unknown: Unknown, model: Model, initial: Array) -> Uncertainty:
    if not isinstance(unknown, Unknown):
        raise InputError("it must be an Unknown, such as Unknown(constant, std=1).")
    response, moments = model.response(unknown.variable, initial), model.time.times
    covariance, scale = _covariance_and_scale(unknown, response)
    duration = np.inf
    if unknown.correlation_time is not None:
        duration = positive("correlation_time", unknown.correlation_time)
    return Uncertainty(
        name,
        covariance,
        np.arange(1, len(moments)),
        np.full(len(moments) - 1, scale),
        TimeCorrelation.exponential((moments[:-1] + moments[1:]) / 2, duration),
        response,
        None if unknown.positions is None else as_positions(unknown.positions),
        changes=unknown.correlation_time is not None,
        unit=unknown.unit,
        variable=unknown.variable,
    )


def unknowns_of(
    unknowns: Mapping[str, Unknown] | None, model: Model, initial: Array
) -> list[Uncertainty]:
    """The unknowns, with the model's response to each along the trajectory from `initial`."""
    if not isinstance(unknowns, Mapping | None):
        raise InputError('unknowns must be a dictionary, such as {"leak": Unknown(rate, std=1)}.')
    found = []
    owners: dict[int, str] = {}
    for name, unknown in (unknowns or {}).items():
        try:
            if not isinstance(name, str) or name in ("", BACKGROUND, MODEL_ERROR):
                raise InputError(f"its name must be text, and not {BACKGROUND} or {MODEL_ERROR}.")
            found.append(_unknown_of(name, unknown, model, initial))
        except InputError as error:
            raise type(error)(f"unknown {name!r}: {error}") from None
        response = found[-1].response
        if response and response.key is not None and owners.setdefault(response.key, name) != name:
            first = owners[response.key]
            raise InputError(f"unknowns {first!r} and {name!r} have the same variable. Keep one.")
    return found
