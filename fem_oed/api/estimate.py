"""An assimilated state, with its uncertainty, files and pictures."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from fem_oed.api.estimate_files import unknown_slots, write_fields, written_times
from fem_oed.api.estimate_pictures import EstimatePictures
from fem_oed.api.result import Result
from fem_oed.api.solution import Solution
from fem_oed.api.uncertainty import std_note
from fem_oed.assimilation.variances import SAMPLES, Variances
from fem_oed.fem.domain import FunctionDomain
from fem_oed.fem.fields import state_function
from fem_oed.fem.linear_model import FiniteElementModel
from fem_oed.linalg.layout import chunks
from fem_oed.operators.plan import Target
from fem_oed.report import summaries
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.checks import integer
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import CapabilityError, InputError
from fem_oed.runtime.ranks import on_root

_MANY_NUMBERS, _DIGITS = 100_000, 9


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
        cost: The 4D-Var cost at its minimum, which should be near half the number of readings.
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
        diagnostics: `cost_ratio`, `misfit`, `drifts` and `outliers`; None with no readings.
        costs: The 4D-Var cost after each Gauss-Newton iteration.
        converged: Whether another would change nothing; None if that is not known.
        next_move: How far another would move the estimate, in standard deviations; likewise.
        ensemble: If the estimate comes from an ensemble, the numbers of its `members` and of those
            `held_out`, and the `std_error` of the standard deviations. Else None.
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
    costs: list[float] = dataclasses.field(default_factory=list, repr=False)
    converged: bool | None = dataclasses.field(default=None, repr=False)
    next_move: float | None = dataclasses.field(default=None, repr=False)
    ensemble: dict[str, Any] | None = dataclasses.field(default=None, repr=False)
    _target: Target | None = dataclasses.field(repr=False)
    _slots: list[Array] = dataclasses.field(repr=False)
    _solution: Solution = dataclasses.field(repr=False)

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
        unknown = self.problem.prior.unknowns.get(name)
        domain = unknown.response.domain if unknown and unknown.response else None
        if unknown is None or not isinstance(domain, FunctionDomain):
            raise InputError(f"No unknown field is named {name!r}; numbers are in `unknowns`.")
        window = self.problem.time.windows if time is None else self.problem.time.index(time)
        return domain.V, int(
            self._solution.sampler.system.window_slots(unknown)[max(window - 1, 0)]
        )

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

    def summary(self) -> str:
        """The main figures, as the command prints them."""
        return summaries.estimate(self.record())

    def _entries(self) -> dict[str, Any]:
        keys = ["iterations", "cost", "strong", "preconditioner", "log_likelihood"]
        keys += ["unknowns", "target_mean", "validation", "diagnostics"]
        keys += ["costs", "converged", "next_move", *["ensemble"] * bool(self.ensemble)]
        return {key: getattr(self, key) for key in keys} | {
            "target": self.target and {key: table.tolist() for key, table in self.target.items()},
            "readings": int(np.sum(~np.isnan(self.readings))),
            "names": self.problem.sensors.names,
            "times": self.times.tolist(),
            **{key: _listed(getattr(self, key)) for key in ("mean", "std", "prior_std")},
        }

    @property
    def _pictures(self) -> EstimatePictures:
        return EstimatePictures(self.problem, self._slots, self.readings, self._target)

    def plot(self, off_screen: bool | None = None) -> Any:
        """Snapshots of the estimate, as a `pyvista.Plotter` on rank 0 and None on the others."""
        return self._pictures.plot(off_screen)

    def save(self, folder: str | Path, *, pictures: bool = True, samples: int = SAMPLES) -> None:
        """Write estimate.json, and for a model on a mesh estimate.pvd and estimate.png.

        Unknown fields on the state's space are in estimate.pvd too, and in unknowns.png. One on
        another space has a series of its own. Of more than 100 windows, 25 times are written;
        `function` and `field` give any other.

        Args:
            folder: Where; it is created.
            pictures: Whether to write the fields and the picture.
            samples: For the standard deviation fields of a large state.
        """
        folder, problem = self._write(folder), self.problem
        if not pictures or problem.model.domain is None:
            self._note_older(folder, "estimate.pvd", "estimate.png", "unknowns.png")
            return
        system = self._solution.sampler.system
        unknown_fields = (each for each in problem.prior.unknowns.values() if not each.is_numbers)
        times = written_times(problem)
        slots = {slot for each in unknown_fields for slot in unknown_slots(system, each, times)}
        found = self._variances([*times, *slots], samples)
        if found.error > 0.01:
            warn(f"The standard deviations in estimate.pvd are rough. {std_note(found)}")
        write_fields(folder, system, self._slots, found)
        scenes = self._pictures.scenes(system, found)
        if not problem.comm.bcast("unknowns" in scenes):
            on_root(problem.comm, lambda: (folder / "unknowns.png").unlink(missing_ok=True))
        self._draw({folder / f"{name}.png": scene for name, scene in scenes.items()})
