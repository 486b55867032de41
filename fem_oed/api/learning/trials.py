"""The likelihood of a family's problems, many at a time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fem_oed.api.learning.families import Family, Values
from fem_oed.fitting.fisher_scoring import Setting
from fem_oed.fitting.history import History
from fem_oed.fitting.likelihood import forecast_at, innovations_of, process_of
from fem_oed.fitting.offsets import Offsets
from fem_oed.fitting.process import Innovations, Process
from fem_oed.fitting.random_offsets import with_random_offsets
from fem_oed.operators.effects.site_effects import SiteEffects, SiteRecord
from fem_oed.operators.problem import Problem
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.console import muted
from fem_oed.runtime.errors import ComputationError
from fem_oed.runtime.ranks import together

SITE_STD, SITE_TIME = "site_effects.std", "site_effects.correlation_time"


class Trials:
    """Some readings' innovations, as a function of the settings. Its methods are collective.

    Args:
        family: The problems.
        history: The readings.
        offsets: How the sites' offsets are taken out, if the sites are learnt.
        seed: For a model whose K is sketched.

    Attributes:
        settings: The family's, and those of the sites' own terms if the sites are learnt.
        plain: The record of the sites, as if they followed the model.
        count: How many likelihoods have been found.
    """

    def __init__(
        self, family: Family, history: History, offsets: Offsets | None, seed: int
    ) -> None:
        self.family, self.history, self.offsets, self._seed = family, history, offsets, seed
        sensors, self.count = family.first.sensors, 0
        positions = None if sensors.positions is None else sensors.positions[history.sites]
        self.plain = SiteRecord.plain([sensors.names[site] for site in history.sites], positions)
        self.settings = list(family.settings)
        self._multiples: dict[bytes, Array | None] = {}
        if offsets is not None:
            # The noise has any mistake of unit that the other first guesses have.
            size = float(np.median(sensors.noise_std[history.sites]))
            interval = float(np.median(np.diff(family.first.time.reading_times)))
            own = Setting(SITE_STD, size, 0.0, positive=True, is_std=True)
            guesses = own, Setting(SITE_TIME, 3 * interval, 0.0, positive=True)
            stated = {each.name for each in self.settings}
            self.settings += [each for each in guesses if each.name not in stated]

    def named(self, values: Array) -> dict[str, float]:
        """Some values by their settings' names."""
        return dict(zip((each.name for each in self.settings), values.tolist(), strict=True))

    def _own(self, values: Values) -> Values:
        """Those that the family knows."""
        learnt = () if self.offsets is None else (SITE_STD, SITE_TIME)
        return {key: value for key, value in values.items() if key not in learnt}

    def problem(self, values: Values, record: SiteRecord | None = None) -> Problem:
        """The problem at some values; if the sites are learnt, with a record of them."""
        effects = None if self.offsets is None else self.effects(values, record or self.plain)
        return self.family.problem(self._own(values), effects)

    @staticmethod
    def effects(values: Values, record: SiteRecord) -> SiteEffects:
        """The sites' effects at some values."""
        return SiteEffects(values[SITE_STD], values[SITE_TIME], record)

    def residuals(self, problem: Problem) -> Array:
        """The readings less a problem's forecast."""
        sites, readings = self.history
        return readings - forecast_at(problem, sites, len(readings))

    def process(self, problem: Problem, times: int | None = None) -> Process:
        """That of the readings, or of their first times."""
        sites, readings = self.history
        return process_of(problem, sites, times or len(readings), self._seed)

    def with_offsets(self, process: Process, residuals: Array) -> tuple[Innovations, Array]:
        """The innovations when the sites have offsets, and each one's multiples of their terms."""
        assert self.offsets is not None
        multiples = self.offsets.multiples(residuals)
        cycles = self.offsets.terms(len(residuals))[:, 1:] @ multiples[:, 1:].T
        found, multiples[:, 0] = with_random_offsets(process, residuals - cycles)
        return found, multiples

    def record_at(self, values: Array) -> SiteRecord | None:
        """The sites with their offsets alone, at some values that have been tried."""
        multiples = self._multiples[values.tobytes()]
        if self.offsets is None or multiples is None:
            return None
        return replace(self.plain, periods=tuple(self.offsets.cycles), offsets=multiples)

    def _one(self, values: Array) -> tuple[Innovations, Array | None]:
        named = self.named(values)
        problem = self.family.trial(self._own(named))
        residuals = self.residuals(problem)
        if self.offsets is None:
            found, multiples = innovations_of(self.process(problem), residuals), None
        else:
            process = self.process(problem.with_site_effects(self.effects(named, self.plain)))
            found, multiples = self.with_offsets(process, residuals)
        # Rounding may differ between the ranks, and the search must not.
        found, multiples = problem.comm.bcast((found, multiples))
        PETSc.garbage_cleanup(problem.comm)
        if not np.isfinite(found.log_likelihood):
            raise ComputationError("The readings' likelihood is not finite: the model blows up.")
        return found, multiples

    def _if_valid(self, values: Array) -> tuple[Innovations | None, Array | None]:
        try:
            return self._one(values)
        except (ValueError, ArithmeticError, ComputationError):  # InputError is a ValueError
            return None, None

    def evaluate(
        self, many: list[Array], tick: Callable[[], None] = lambda: None, must_hold: bool = False
    ) -> list[Innovations | None]:
        """The innovations at each of some values; None where a problem cannot be built or solved.

        With `must_hold`, that is an error instead.
        """
        comm, one = self.family.first.comm, self._one if must_hold else self._if_valid
        ranks, found = comm.size if self.family.apart else 1, []
        with muted(bar=not must_hold), np.errstate(all="ignore"):
            for first in range(0, len(many), ranks):
                if self.family.apart:
                    with together(comm):
                        own = [one(each) for each in many[first:][comm.rank : comm.rank + 1]]
                    found += [each for part in comm.allgather(own) for each in part]
                else:
                    found.append(one(many[first]))
                tick()
        self.count += len(many)
        self._multiples |= {each.tobytes(): pair[1] for each, pair in zip(many, found, strict=True)}
        return [pair[0] for pair in found]
