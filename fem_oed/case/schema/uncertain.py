"""The tables of a case file that say what is uncertain."""

from typing import Annotated, Literal

import pydantic

from fem_oed.case import limits
from fem_oed.case.value_types import (
    Count,
    Deviation,
    Field,
    Index,
    Label,
    Lengths,
    Mistake,
    Moment,
    NonNegative,
    Place,
    Positive,
    Section,
    Text,
)

ON_BOUNDARY = ("flux", "ambient", "inflow", "dirichlet")
_COVARIANCE = ("gamma", "delta", "std", "correlation_length")
_ERROR_KEYS = {
    "none": (),
    "white": ("std", "relative", "per", "correlation_time"),
    "bilaplacian": (*_COVARIANCE, "per", "correlation_time"),
    "sampled": ("samples", "seed", "accumulate", "per"),
}


def _refuse_list(std: object) -> None:
    if isinstance(std, list):
        raise Mistake("std", "must be one number or field. Only white model error takes a list.")


class Covariance(Section):
    """The two ways to state a bi-Laplacian covariance."""

    gamma: Positive | None = None
    delta: Positive | None = None
    std: Deviation | None = None
    correlation_length: Lengths | None = None

    @property
    def has_covariance(self) -> bool:
        """Whether any of its four keys is given."""
        return bool(self.given(*_COVARIANCE))

    def check(self) -> None:
        """One pair of keys is given, whole."""
        plain, matern = self.given(*_COVARIANCE[:2]), self.given(*_COVARIANCE[2:])
        mend = "Give std and correlation_length, or gamma and delta."
        if plain and matern:
            raise Mistake(matern[0], f"contradicts {plain[0]!r}. {mend}")
        if not (plain or matern):
            raise Mistake("", f"has no covariance. {mend}")
        pair = _COVARIANCE[:2] if plain else _COVARIANCE[2:]
        self.require(*pair, because=repr((plain or matern)[0]))
        _refuse_list(self.std)


class Background(Covariance):
    """[background]: the prior of the initial state."""

    mean: Field = 0.0

    def check(self) -> None:
        """With no covariance the initial state is known."""
        if self.has_covariance:
            super().check()


class ModelError(Covariance):
    """[model_error]: what is added to the state at each window's end."""

    kind: Literal["none", "white", "bilaplacian", "sampled"] = "none"
    relative: Positive | None = None
    samples: Annotated[Count, pydantic.Field(ge=2, le=limits.SAMPLES)] | None = None
    seed: Index | None = None
    accumulate: bool | None = None
    per: Moment | None = None
    correlation_time: Moment | None = None

    def check(self) -> None:
        """Each kind has its own keys."""
        others = [k for k in type(self).model_fields if k not in ("kind", *_ERROR_KEYS[self.kind])]
        for key in self.given(*others):
            kinds = " or ".join(f'"{kind}"' for kind, keys in _ERROR_KEYS.items() if key in keys)
            mend = f"Remove it, or set kind = {kinds}."
            raise Mistake(key, f'has no effect with kind = "{self.kind}". {mend}')
        if self.kind == "white":
            self.one_of("std", "relative")
            if not isinstance(self.std, float | list | None):
                mend = 'Give numbers, or set kind = "bilaplacian".'
                raise Mistake("std", f'cannot be a field with kind = "white". {mend}')
        elif self.kind == "bilaplacian":
            super().check()
        elif self.kind == "sampled":
            self.default(samples=40, seed=0, accumulate=False)


class Unknown(Section):
    """An entry of [unknowns]: a number or a field θ, and where in the equation it stands."""

    enters: Literal[
        "source", "flux", "ambient", "inflow", "dirichlet", "reaction", "velocity", "diffusivity"
    ]
    where: Label | None = None
    shape: Field | None = None
    at: Place | None = None
    radius: NonNegative | None = None
    mean: Field = 0.0
    std: Deviation
    correlation_length: Lengths | None = None
    correlation_time: Moment | None = None
    unit: Text | None = None

    def check(self) -> None:
        """Each way to enter has its own keys."""
        enters = f'enters = "{self.enters}"'
        if self.enters in ON_BOUNDARY:
            self.require("where", because=enters)
        else:
            self.refuse("where", because=f"with {enters}")
        if self.enters != "source":
            self.refuse("at", because=f"with {enters}")
        if self.enters == "velocity":
            self.require("shape", because=f"the direction of {enters}")
        if self.one_of("shape", "at", required=False) == "at":
            self.refuse("correlation_length", because="on a point source, which is one number")
            self.default(radius=0.0)
        else:
            self.refuse("radius", because="without 'at'")
            self.default(shape=1.0)
        _refuse_list(self.std)
