"""From what a user gives as a background or model error to a covariance for each time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_oed.operators.covariance import Covariance, Ensemble, Identity, LowRank, White
from fem_oed.operators.matrix_covariance import MatrixCovariance
from fem_oed.operators.model import Model
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.checks import positive
from fem_oed.runtime.errors import InputError


@dataclass(frozen=True)
class Term:
    """The error added to the state at one time: `scale` times a covariance that times may share.

    Attributes:
        time: Its position in the time grid; 0 is the background.
    """

    time: int
    covariance: Covariance
    scale: float


def _deviations(members: Any, model: Model, name: str) -> Array:
    """X, for which XXᵀ is the members' sample covariance."""
    if isinstance(members, np.ndarray) and members.ndim == 2:
        members = list(members.T)
    shape = "a list of two or more states, or an array with a column for each"
    if not isinstance(members, list | tuple) or len(members) < 2:
        raise InputError(f"The ensemble of {name} must be {shape}.")
    try:
        states = np.column_stack([model.state(member) for member in members])
    except InputError as error:
        raise InputError(f"The ensemble of {name} must be {shape}. {error}") from None
    return (states - states.mean(axis=1, keepdims=True)) / np.sqrt(len(members) - 1)


def _covariance(given: Any, model: Model, name: str) -> Covariance:
    layout = model.layout
    if isinstance(given, Covariance):
        if not np.array_equal(given.layout.counts, layout.counts):
            raise InputError(f"{name} and the model are on different function spaces.")
        covariance = given
    elif isinstance(given, White):
        covariance = Identity(layout)
    elif isinstance(given, Ensemble):
        nugget = positive("nugget", given.nugget, or_zero=True)
        covariance = LowRank(layout, _deviations(given.members, model, name), nugget)
    else:
        covariance = MatrixCovariance.wrap(given, layout, name)
    return covariance.pinned(~model.constrained) if model.pinned else covariance


def background_term(background: Any, model: Model) -> Term:
    """Γ_b."""
    scale = positive("std", background.std) ** 2 if isinstance(background, White) else 1.0
    return Term(0, _covariance(background, model, "background"), scale)


def error_terms(model_error: Any, model: Model, per: float | None) -> list[Term]:
    """The Q_ℓ that are not zero."""
    count = model.time.windows
    if model_error is None:
        if per is not None:
            raise InputError("per scales the model error, and there is none.")
        return []
    entries = model_error if isinstance(model_error, list | tuple) else [model_error] * count
    if len(entries) != count:
        raise InputError(f"model_error has {len(entries)} entries for {count} windows.")
    rates = np.ones(count) if per is None else np.diff(model.time.times) / positive("per", per)
    shared: dict[int, Covariance] = {}
    terms = []
    for window, given in enumerate(entries):
        scale = float(rates[window]) if given is not None else 0.0
        if isinstance(given, White):
            if np.shape(given.std) not in ((), (count,)):
                raise InputError(f"std has {np.size(given.std)} entries for {count} windows.")
            scale *= positive("std", np.broadcast_to(given.std, count)[window], or_zero=True) ** 2
        if scale:
            key = id(White if isinstance(given, White) else given)
            if key not in shared:
                shared[key] = _covariance(given, model, "model_error")
            terms.append(Term(window + 1, shared[key], scale))
    return terms
