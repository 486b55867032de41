"""What `fit` chooses among: the problems of a case file, or those of a user's function."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from fem_oed.case.clock import Clock
from fem_oed.case.fit import checked_setting, settings_of
from fem_oed.case.folder import Folder
from fem_oed.case.load import CaseFile
from fem_oed.case.messages import at
from fem_oed.case.rewriting import moved_paths, rewritten
from fem_oed.case.scenarios import scenarios_as_listed
from fem_oed.fem.assembly import cell_sizes
from fem_oed.fem.models.element_model import FiniteElementModel
from fem_oed.fem.spaces import owned_cells
from fem_oed.fitting.fisher_scoring import Setting
from fem_oed.operators.effects.site_effects import SiteEffects
from fem_oed.operators.problem import Problem
from fem_oed.runtime.console import muted
from fem_oed.runtime.errors import InputError

Values = Mapping[str, float]
Bounds = Mapping[str, tuple[float | None, float | None]]

_SMALL = 50_000  # rows of a state that each rank may hold whole
_NOT_IN_LIKELIHOOD = ("design", "scenarios")


class Family(Protocol):
    """Problems that differ in some settings.

    Attributes:
        settings: Those that vary.
        sites: Whether the sites' effects are learnt. The problems then have none of their own.
        first: The problem at the first guess.
        apart: Whether `trial` builds a problem on this rank alone.
    """

    settings: list[Setting]
    sites: bool
    first: Problem
    apart: bool

    def problem(self, values: Values, effects: SiteEffects | None = None) -> Problem:
        """The problem at some values, perhaps with these site effects. Collective."""

    def trial(self, values: Values) -> Problem:
        """The same for its likelihood alone."""

    def case_text(self, folder: Path, settings: Mapping[str, Any], notes: list[str]) -> str | None:
        """The case file for another folder, if there is one."""


def _pair(name: str, given: Any) -> tuple[float | None, float | None]:
    ends = tuple(given) if isinstance(given, Sequence) else ()
    if len(ends) != 2 or not all(isinstance(end, Real | None) for end in ends):
        raise InputError(f"bounds has {given!r} for {name!r}; give (least, greatest), or None.")
    lower, upper = (None if end is None or np.isinf(end) else float(end) for end in ends)
    return lower, upper


def _as_table(bounds: Bounds) -> dict[str, dict[str, float]]:
    table: dict[str, dict[str, float]] = {}
    for name, given in bounds.items():
        for key, end in zip(("min", "max"), _pair(name, given), strict=True):
            if end is not None:
                table.setdefault(name, {})[key] = end
    return table


def _cell_size(problem: Problem) -> float:
    """A typical diameter of the cells, over the elements' degree."""
    model = problem.model.field_model
    assert isinstance(model, FiniteElementModel)
    sizes = cell_sizes(model.V)[: owned_cells(model.V)] / model.V.ufl_element().degree
    total, count = problem.layout.sum(np.array([np.log(sizes).sum(), len(sizes)]))
    return float(f"{np.exp(total / count):.3g}")


class CaseFamily:
    """The `Family` of a case file. The keywords replace its [fit]. Collective."""

    def __init__(
        self,
        path: Path,
        comm: MPI.Comm,
        settings: Mapping[str, Any],
        *,
        vary: Sequence[str] | None,
        sites: bool | None,
        bounds: Bounds | None,
    ) -> None:
        asked = {"fit.vary": vary, "fit.sites": sites, "fit.bounds": bounds and _as_table(bounds)}
        settings = {**settings, **{key: value for key, value in asked.items() if value is not None}}
        self._file = CaseFile(path, comm, settings)
        tables = self._file.document.tables
        with at(path):
            case = self._file.document.case()[0]
        self.sites = bool(case.fit and case.fit.sites)
        self._dropped = {"site_effects": None} if self.sites and case.site_effects else {}
        with muted():  # the first guess may well be a poor one
            self.first = self._file.problem(self._dropped)
        with at(path):
            self.settings = settings_of(case, Clock.of(self.first.time), _cell_size(self.first))
        self._scenarios = scenarios_as_listed(case, Folder(path, comm))
        self.apart = comm.size > 1 and self.first.layout.size <= _SMALL
        self._trials = CaseFile(path, MPI.COMM_SELF, settings) if self.apart else self._file
        self._unused = {key: None for key in _NOT_IN_LIKELIHOOD if key in tables}

    def problem(self, values: Values, effects: SiteEffects | None = None) -> Problem:
        """As `Family.problem`."""
        if effects is None:
            return self._file.problem({**values, **self._dropped})
        table = {"std": effects.std, "correlation_time": effects.correlation_time}
        return self._file.problem({**values, "site_effects": table}, effects.record)

    def trial(self, values: Values) -> Problem:
        """As `Family.trial`."""
        return self._trials.problem({**values, **self._dropped, **self._unused})

    def case_text(self, folder: Path, settings: Mapping[str, Any], notes: list[str]) -> str:
        """As `Family.case_text`."""
        document, old = self._file.document, self._file.path.parent
        more: dict[str, Any] = {}
        assert self.first.source is not None
        # A setting may have replaced a parameter's only use.
        used = self.first.source.resolved.get("parameters", {})
        for name in document.tables.get("parameters", {}).keys() - used.keys():
            more[f"parameters.{name}"] = None
        # A table of scenarios that names files would look for them beside the new case.
        if paths := moved_paths({"scenarios": {"list": self._scenarios}}, old, folder):
            combine = document.tables["scenarios"].get("combine", "mean")
            more |= {"scenarios": {"combine": combine, "list": self._scenarios}, **paths}
        return rewritten(document, old, folder, {**more, **settings}, notes)


class FunctionFamily:
    """The `Family` of a function from a dictionary of numbers to a `Problem`. Collective."""

    apart = False

    def __init__(
        self, build: Callable[[dict[str, float]], Problem], start: Any, bounds: Bounds, sites: bool
    ) -> None:
        if not isinstance(start, Mapping):
            raise InputError('start must give the function\'s first guess, such as {"std": 1.0}.')
        for name in bounds.keys() - start.keys():
            raise InputError(f"bounds has {name!r}, which is not in start.")
        self._build, self.sites, self.settings = build, sites, []
        for name, value in start.items():
            with at(f"start: {name!r}"):
                if (
                    isinstance(value, bool)
                    or not isinstance(value, Real)
                    or not np.isfinite(float(value))
                ):
                    raise InputError(f"is {value!r}, which is no number that can vary.")
                ends = _pair(name, bounds.get(name, (None, None)))
                self.settings.append(checked_setting(name, float(value), *ends))
        with muted():
            self.first = self.problem({each.name: each.start for each in self.settings})

    def problem(self, values: Values, effects: SiteEffects | None = None) -> Problem:
        """As `Family.problem`."""
        problem = self._build(dict(values))
        if not isinstance(problem, Problem):
            raise InputError(f"The function must return a Problem, not {type(problem).__name__}.")
        return problem if effects is None else problem.with_site_effects(effects)

    def trial(self, values: Values) -> Problem:
        """As `Family.trial`."""
        return self.problem(values)

    def case_text(self, folder: Path, settings: Mapping[str, Any], notes: list[str]) -> None:
        """There is none."""
