"""An assimilated state, with its uncertainty, files and pictures."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from fem_oed.api.estimating.solution import Solution
from fem_oed.api.pictures.estimate import EstimatePictures
from fem_oed.api.pictures.std_fields import std_note
from fem_oed.api.results.estimate_files import unknown_slots, write_fields, written_times
from fem_oed.api.results.exceedance import exceedance
from fem_oed.api.results.result import Result
from fem_oed.api.results.subject import column_names, subject_of
from fem_oed.assimilation.variances import SAMPLES, Variances
from fem_oed.fem.domain import FunctionDomain
from fem_oed.fem.models.linear_model import FiniteElementModel
from fem_oed.fem.nodal import state_function
from fem_oed.linalg.layout import chunks
from fem_oed.operators.overview import overview
from fem_oed.operators.plan import Target
from fem_oed.report import summaries
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.checks import integer
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import CapabilityError, InputError
from fem_oed.runtime.ranks import on_root
from fem_oed.runtime.tables import Block

_MANY_NUMBERS, _DIGITS = 100_000, 9
_TABLES = ("mean", "std", "prior_std")


def _listed(table: Array) -> list[list[float]]:
    """A large table loses the digits beyond a long record's accuracy, which halves its file."""
    if table.size <= _MANY_NUMBERS:
        return table.tolist()
    return [[float(f"{value:.{_DIGITS}g}") for value in row] for row in table.tolist()]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Estimate(Result):
    """The posterior that `assimilate` found.

    Arrays over the state hold this rank's own dofs for a model on a mesh, and the whole state for
    a black box.

    Attributes:
        iterations: Of conjugate gradients.
        cost: The misfit: 4D-Var's function at its minimum, near half the number of readings.
        mean: Of the noise-free reading, shape (times, candidates).
        std: Its posterior standard deviation.
        prior_std: Its standard deviation before the readings.
        readings: Those assimilated, shape (reading times, candidates), NaN where there is none.
        strong: Whether the model was taken as perfect.
        preconditioner: That of CG.
        log_likelihood: The log density of the readings, constants included.
        unknowns: For each that is a number, its `mean` and `std`: numbers, or lists with one for
            each window if it changes. Several numbers add an axis. For fields see `field`.
        target: `mean` and `std` at the target's points, shape (times, points); None with none.
        target_mean: `mean` and `std` of a target that is a mean; else None.
        validation: `count`, `rmse` and `coverage` of the readings held out; None with none.
        diagnostics: `cost_ratio`, `misfit`, `drifts` and `outliers`; None with no readings, or
            from an ensemble.
        outer: The Gauss-Newton iterations that were allowed, or 1 if the problem is linear.
        costs: The misfit after each Gauss-Newton iteration.
        converged: Whether another would change nothing; None if that is not known.
        next_move: How far another would move the estimate, in standard deviations; likewise.
        ensemble: If the estimate comes from an ensemble, the number of its `members`; the
            `mean_error`, by which more members could move `mean` (rms); and the relative
            `std_error` of a standard deviation. Else None.
        simulated: Whether the readings are known to be made up, as the command's `--synthetic` are.
    """

    file = "estimate.json"
    iterations: int
    cost: float
    mean: Array = dataclasses.field(repr=False)
    std: Array = dataclasses.field(repr=False)
    prior_std: Array = dataclasses.field(repr=False)
    readings: Array = dataclasses.field(repr=False)
    strong: bool
    preconditioner: str
    log_likelihood: float
    unknowns: dict[str, dict[str, Any]] = dataclasses.field(repr=False)
    target: dict[str, Array] | None = dataclasses.field(repr=False)
    target_mean: dict[str, float] | None = dataclasses.field(repr=False)
    validation: dict[str, Any] | None = dataclasses.field(repr=False)
    diagnostics: dict[str, Any] | None = dataclasses.field(repr=False)
    outer: int = dataclasses.field(default=1, repr=False)
    costs: list[float] = dataclasses.field(default_factory=list, repr=False)
    converged: bool | None = dataclasses.field(default=None, repr=False)
    next_move: float | None = dataclasses.field(default=None, repr=False)
    ensemble: dict[str, Any] | None = dataclasses.field(default=None, repr=False)
    simulated: bool = dataclasses.field(default=False, repr=False)
    _target: Target | None = dataclasses.field(repr=False)
    _held_out: Array | None = dataclasses.field(default=None, repr=False)
    _slots: list[Array] = dataclasses.field(repr=False)
    _solution: Solution = dataclasses.field(repr=False)

    @property
    def linearised(self) -> bool:
        """Whether it holds for a linearisation, as an ensemble's does not."""
        return self.ensemble is None and self.problem.linearised

    @property
    def _states(self) -> Array:
        return np.column_stack([self._slots[time] for time in self.problem.time.states])

    @property
    def times(self) -> Array:
        """0, unless the model is steady, and each window's end."""
        return self.problem.time.times[self.problem.time.states]

    def _for_user(self, block: Array) -> Array:
        model = self.problem.model.field_model
        block = block[: model.layout.local]
        return block if model.domain else model.layout.gather(block)

    @property
    def states(self) -> Array:
        """The MAP estimate, shape (state, times)."""
        return self._for_user(self._states)

    def function(self, time: float) -> Any:
        """The MAP estimate at one of `times`, as a DOLFINx function."""
        model = self.problem.model.field_model
        if not isinstance(model, FiniteElementModel):
            raise CapabilityError("This model has no function space; use `states`.")
        return model.function(self._slots[self.problem.time.index(time)][: model.layout.local])

    def _variances(self, slots: Iterable[int], samples: int) -> Variances:
        samples = integer("samples", samples, 2)
        return self._solution.variances(sorted(slots), samples)

    def _field_slot(self, name: str, time: float | None) -> tuple[Any, int]:
        """An unknown field's space, and the slot of its value in the window that ends then."""
        system = self._solution.sampler.system  # after Gauss-Newton, it has unknowns of its own
        unknown = system.problem.prior.unknowns.get(name)
        domain = unknown.response.domain if unknown and unknown.response else None
        if unknown is None or not isinstance(domain, FunctionDomain):
            raise InputError(f"No unknown field is named {name!r}; numbers are in `unknowns`.")
        window = self.problem.time.windows if time is None else self.problem.time.index(time)
        return domain.V, int(system.window_slots(unknown)[max(window - 1, 0)])

    def field(self, name: str, time: float | None = None) -> Any:
        """An unknown field's estimate in the window that ends at `time` (default: the last)."""
        V, slot = self._field_slot(name, time)
        return state_function(V, self._slots[slot])

    def field_std(
        self, name: str, time: float | None = None, samples: int = SAMPLES
    ) -> tuple[Any, float]:
        """Its standard deviation as a DOLFINx function, and the relative error of that."""
        V, slot = self._field_slot(name, time)
        found = self._variances([slot], samples)
        return state_function(V, found.deviations([slot])[1][:, 0]), found.error

    def state_std(self, samples: int = SAMPLES) -> tuple[Array, float]:
        """The state's posterior standard deviation, shape (state, times), and its relative error.

        The error is estimated for the worst node, and is 0 for a small state. More `samples` allow
        more effort.
        """
        times = self.problem.time.states
        found = self._variances(times, samples)
        return self._for_user(found.deviations(times)[1]), found.error

    def samples(self, count: int, seed: int | None = None) -> Array:
        """Trajectories drawn from the posterior, shape (state, times, count)."""
        posterior, seed = self._solution.sampler, self.seed if seed is None else seed
        parts = chunks(integer("count", count, 1), posterior.draw_width)
        errors = np.hstack([posterior.draws(part, seed)[1] for part in parts])
        slots = posterior.system.states.split(errors)
        by_time = np.stack([slots[time] for time in self.problem.time.states], axis=1)
        return self._for_user(self._states[:, :, None] + by_time)

    @property
    def exceedance(self) -> dict[str, Any] | None:
        """The greatest `chance` that the target is above the `limit` at one place and time.

        With it come that place's `name`, the `time`, `mean` and `std`, and the greatest `chances`
        for all `names`. It is `of` the target's "mean", "unknowns" or "points", or else of all
        "sites". `any_at_most` bounds the chance that it is above at any of those places and times.
        None with no limit, or if the target is an unknown field. Not collective.
        """
        return self._figures()["exceedance"]

    def _summary(self) -> list[Block]:
        return summaries.estimate_blocks(self._record_with(self._figures()))

    def _figures(self) -> dict[str, Any]:
        """The entries with their tables still arrays, as a long record's are slow to list."""
        keys = ["iterations", "cost", "strong", "preconditioner", "log_likelihood"]
        keys += ["unknowns", "target_mean", "validation", "diagnostics", "simulated"]
        keys += ["outer", "costs", "converged", "next_move", "target"]
        keys += ["ensemble"] * bool(self.ensemble)
        problem, subject = self.problem, subject_of(self.problem, self._target)
        columns = self.target["mean"].shape[1] if self.target else 0
        figures = {key: getattr(self, key) for key in keys} | {
            "subject": subject,
            "target_names": column_names(problem, subject, columns),
            "changing": [each.name for each in problem.prior.numbers if each.changes],
            "readings": int(np.sum(~np.isnan(self.readings))),
            "names": problem.sensors.names,
            "times": self.times.tolist(),
            **{key: getattr(self, key) for key in _TABLES},
        }
        return figures | {"exceedance": exceedance(problem.report.limit, figures)}

    def _entries(self) -> dict[str, Any]:
        return self._figures() | {
            "target": self.target and {key: table.tolist() for key, table in self.target.items()},
            **{key: _listed(getattr(self, key)) for key in _TABLES},
        }

    @property
    def _pictures(self) -> EstimatePictures:
        return EstimatePictures(self.problem, self._slots, self.readings, self._target)

    def plot(self, off_screen: bool | None = None) -> Any:
        """Snapshots of the estimate, as a `pyvista.Plotter` on rank 0 and None on the others."""
        return self._pictures.plot(off_screen)

    def save(self, folder: str | Path, *, pictures: bool = True, samples: int = SAMPLES) -> None:
        """Write estimate.json and estimate.html, and on a mesh estimate.pvd and estimate.png.

        Unknown fields on the state's space are in estimate.pvd too, and in unknowns.png. One on
        another space has a series of its own. Of more than 100 windows, 25 times are written;
        `function` and `field` give any other.

        Args:
            folder: Where; it is created.
            pictures: Whether to write the fields, the pictures and the report.
            samples: For the standard deviation fields of a large state.
        """
        folder, drawn = self._write(folder), {}
        if pictures and self.problem.model.domain is not None:
            drawn = self._save_fields(folder, samples)
        else:
            older = ["estimate.pvd", "estimate.png", "unknowns.png"]
            self._note_older(folder, *older, *["estimate.html"] * (not pictures))
        if pictures:
            self._report(folder / "estimate.html", drawn)

    def _report(self, path: Path, pictures: dict[str, Path]) -> None:
        problem = self.problem
        rows = np.array(problem.observed) - problem.time.states.start

        def at_all_times(table: Array | None) -> Array:
            whole = np.full(self.mean.shape, np.nan)
            whole[rows] = np.nan if table is None else table
            return whole

        def write() -> None:
            from fem_oed.report.pages.estimate_charts import SiteReadings
            from fem_oed.report.pages.estimate_page import write_estimate_report

            tables = self.readings, self._held_out, problem.noise.std
            write_estimate_report(
                path,
                self._record_with(self._figures()),
                SiteReadings(*map(at_all_times, tables)),
                overview=overview(problem),
                state_picture=pictures.get("estimate"),
                unknowns_picture=pictures.get("unknowns"),
            )

        self._write_page(path, write)

    def _save_fields(self, folder: Path, samples: int) -> dict[str, Path]:
        """Write the series and draw the pictures, whose paths it gives by name."""
        problem = self.problem
        system = self._solution.sampler.system
        fields = (each for each in system.problem.prior.unknowns.values() if not each.is_numbers)
        times = written_times(problem)
        slots = {slot for each in fields for slot in unknown_slots(system, each, times)}
        found = self._variances([*times, *slots], samples)
        if found.error > 0.01:
            warn(f"The standard deviations in estimate.pvd are rough. {std_note(found)}")
        write_fields(folder, system, self._slots, problem.forecast, found)
        scenes = self._pictures.scenes(system, found)
        if not problem.comm.bcast("unknowns" in scenes):
            on_root(problem.comm, lambda: (folder / "unknowns.png").unlink(missing_ok=True))
        paths = {name: folder / f"{name}.png" for name in scenes}
        self._draw({paths[name]: scene for name, scene in scenes.items()})
        return paths
