"""A sensor placement problem: a model, what is uncertain in it, and the candidates."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fem_oed.operators.covariance import Covariance, Identity
from fem_oed.operators.model import Model
from fem_oed.operators.plan import Plan
from fem_oed.operators.sensors import Sensors
from fem_oed.operators.terms import background_term, error_terms
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class Truth:
    """The model and initial state from which synthetic readings come."""

    model: Model
    initial: Any


@dataclass(frozen=True, eq=False)
class Source:
    """The case file behind a problem.

    Attributes:
        path: Where it is.
        resolved: Its tables with the defaults filled in, ready for JSON.
        fingerprint: A hash of all that G depends on.
        warnings: Those raised while it was read.
    """

    path: Path
    resolved: dict[str, Any]
    fingerprint: str
    warnings: list[str] = field(default_factory=list)


class Problem:
    """Everything that the criterion depends on. It cannot be changed, as it keeps G once found.

    A covariance is a `BiLaplacian`, `White`, `Ensemble` or `Factored`, or a matrix: an array,
    SciPy sparse matrix or operator, or PETSc Mat.

    Args:
        model: The evolution. A nonlinear one is linearised about its trajectory from `mean`.
        background: The covariance of the initial state, Γ_b.
        sensors: The candidates.
        model_error: The covariance Q added at each window's end, or a list with one for each
            window. None is the strong constraint.
        mean: The mean of the initial state.
        per: A duration; each Q is scaled by its window's length over it.
        truth: For synthetic readings.
        plan: Defaults for `place`.
        source: The case file, if there is one.

    Attributes:
        terms: The covariance added at each time that has one, the background's first.
        observed: Positions in the time grid at which sensors read.
        memo: Results that later calls can use again.
    """

    def __init__(
        self,
        model: Model,
        *,
        background: Any,
        sensors: Sensors,
        model_error: Any = None,
        mean: Any = 0.0,
        per: float | None = None,
        truth: Truth | None = None,
        plan: Plan | None = None,
        source: Source | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError("model must be a model; wrap a function in BlackBox.")
        if not isinstance(sensors, Sensors):
            raise InputError("sensors must be sensors; wrap a matrix in Sensors.")
        self.mean = model.state(mean)
        self.model = model.about(self.mean)
        self.layout, self.time, self.comm = model.layout, model.time, model.layout.comm
        self.sensors = sensors.on(self.layout)
        self.terms = [background_term(background, model), *error_terms(model_error, model, per)]
        self.observed = self.time.observed
        self.truth, self.plan, self.source = truth, plan or Plan(), source
        self.memo: dict[Any, Any] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        if "memo" in vars(self):
            raise AttributeError(f"A problem's {name} cannot be set; build a new Problem.")
        super().__setattr__(name, value)

    def changed(self, **attributes: Any) -> "Problem":
        """For the package's own use: a copy that shares factorisations but no results."""
        if unknown := set(attributes) - {"model", "sensors", "terms", "observed", "source"}:
            raise TypeError(f"{unknown.pop()} cannot be changed; build a new Problem.")
        other = copy.copy(self)
        vars(other).update({"memo": {}, "source": None} | attributes)
        return other

    def strong(self) -> "Problem":
        """The same problem without model error."""
        return self.changed(terms=self.terms[:1]) if len(self.terms) > 1 else self

    def plain(self) -> "Problem":
        """The same problem with the model's pencil hidden, so that every step is a solve."""
        model = copy.copy(self.model)
        model.pencil = None
        return self.changed(model=model, source=self.source)

    def throughout(self) -> "Problem":
        """The same problem with readings at 0 and at every window's end."""
        every = range(len(self.time.times))
        return self if self.observed == every else self.changed(observed=every)

    @property
    def covariances(self) -> list[Covariance]:
        """The distinct covariances of the terms."""
        return list(dict.fromkeys(term.covariance for term in self.terms))

    @cached_property
    def forecast(self) -> Array:
        """The prior mean at 0 and each window's end, shape (local rows, n_T + 1)."""
        return self.model.trajectory(self.mean)

    def whitened(self, sites: Any) -> Array:
        """The block OᵀR^{-1/2} for some sites."""
        sites = np.asarray(sites, dtype=int)
        return self.sensors.columns[:, sites].toarray(order="F") / self.sensors.noise_std[sites]

    def concerns(self) -> list[str]:
        """What may quietly spoil a result. Collective."""
        found = [*self.model.concerns, *(c for cov in self.covariances for c in cov.concerns)]
        if self.model.domain and any(isinstance(t.covariance, Identity) for t in self.terms[1:]):
            found.append(
                "White model error depends on the mesh: on a fine one it acts as sensor noise. "
                "A bi-Laplacian model error converges."
            )
        if not self.model.pinned:
            size = abs(self.sensors.columns).T
            known, whole = self.layout.sum(
                np.array([size @ self.model.constrained.astype(float), size.sum(axis=1)])
            )
            if names := [self.sensors.names[i] for i in np.flatnonzero(known > 1e-6 * whole)]:
                found.append(
                    f"Sites {', '.join(names[:8])}{' and more' * (len(names) > 8)} read nodes of "
                    "a Dirichlet boundary, whose known values look informative. "
                    "Set pin_dirichlet = true."
                )
        return list(dict.fromkeys(found))
