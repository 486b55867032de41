"""An assimilated state, with its uncertainty, files and pictures."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fem_oed.api.result import Result
from fem_oed.api.uncertainty import on_grid, std_error, std_note
from fem_oed.assimilation.posterior import Posterior
from fem_oed.assimilation.spread import SAMPLES, Spread, is_small, spread
from fem_oed.fem.linear_model import FiniteElementModel
from fem_oed.linalg.layout import chunks
from fem_oed.operators.domain import Grid
from fem_oed.report.scenes import FieldScene
from fem_oed.report.wording import moment
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.checks import integer
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import CapabilityError
from fem_oed.runtime.ranks import on_root


@dataclass(frozen=True, kw_only=True, eq=False)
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
    """

    file = "estimate.json"
    iterations: int
    cost: float
    mean: Array = field(repr=False)
    std: Array = field(repr=False)
    prior_std: Array = field(repr=False)
    readings: Array = field(repr=False)
    strong: bool
    preconditioner: str
    _states: Array = field(repr=False)
    _posterior: Posterior = field(repr=False)

    @property
    def times(self) -> Array:
        """0 and each window's end."""
        return self.problem.time.times

    def _for_user(self, block: Array) -> Array:
        return block if self.problem.model.domain else self.problem.layout.gather(block)

    @property
    def states(self) -> Array:
        """The MAP estimate, shape (state, times)."""
        return self._for_user(self._states)

    def function(self, time: float) -> Any:
        """The MAP estimate at one of `times`, as a DOLFINx function."""
        model = self.problem.model
        if not isinstance(model, FiniteElementModel):
            raise CapabilityError("This model has no function space; use `states`.")
        return model.function(self._states[:, self.problem.time.index(time)])

    def _spread(self, samples: int) -> Spread:
        times = list(range(len(self.times)))
        return spread(self._posterior, times, None, integer("samples", samples, 2), self.seed)

    def state_std(self, samples: int = SAMPLES) -> tuple[Array, float]:
        """The state's posterior standard deviation, shape (state, times), and its relative error.

        The error is 0 for a small state, which needs no samples, and else 1 / √(2 samples).
        """
        found = self._spread(samples)
        return self._for_user(np.sqrt(found.posterior.clip(0))), std_error(found)

    def samples(self, count: int, seed: int | None = None) -> Array:
        """Trajectories drawn from the posterior, shape (state, times, count)."""
        posterior, seed = self._posterior, self.seed if seed is None else seed
        parts = chunks(integer("count", count, 1), posterior.draw_width)
        errors = np.hstack([posterior.draws(part, seed)[1] for part in parts])
        by_time = np.stack(posterior.system.states.split(errors), axis=1)
        return self._for_user(self._states[:, :, None] + by_time)

    def _entries(self) -> dict[str, Any]:
        keys = ("iterations", "cost", "strong", "preconditioner")
        return {key: getattr(self, key) for key in keys} | {
            "readings": int(np.sum(~np.isnan(self.readings))),
            "names": self.problem.sensors.names,
            **{key: getattr(self, key).tolist() for key in ("times", "mean", "std", "prior_std")},
        }

    def _scene(self, grid: Grid | None) -> FieldScene | None:
        fields = on_grid(self.problem, grid, {"Estimate": self._states})
        if grid is None:
            return None
        shown = np.unique(np.linspace(0, len(self.times) - 1, max(2, 6 // len(fields))).round())
        panels = {
            f"{name}, {moment(self.times[place], self.problem.time.start)}": values[:, place]
            for name, values in fields.items()
            for place in shown.astype(int)
        }
        positions = self.problem.sensors.positions
        used = None if positions is None else positions[~np.isnan(self.readings).all(axis=0)]
        alike = len(grid.components) == 1
        title, group = "The most probable state", 1 if alike else len(shown)
        return FieldScene(grid, panels, used, title, shared_scale=alike, group=group)

    def plot(self, off_screen: bool | None = None) -> Any:
        """Snapshots of the estimate, as a `pyvista.Plotter` on rank 0 and None on the others."""
        if self.problem.model.domain is None:
            raise CapabilityError("A picture of the state needs a mesh; use `states`.")
        scene = self._scene(self.problem.model.domain.grid())
        if scene is None:
            return None
        from fem_oed.report.pictures import plotter

        return plotter(scene, off_screen)

    def save(self, folder: str | Path, *, pictures: bool = True, samples: int = SAMPLES) -> None:
        """Write estimate.json, and for a model on a mesh estimate.pvd and estimate.png.

        Args:
            folder: Where; it is created.
            pictures: Whether to write the fields and the picture.
            samples: For the standard deviation fields of a large state.
        """
        folder, problem = self._write(folder), self.problem
        if not pictures or problem.model.domain is None:
            self._note_older(folder, "estimate.pvd", "estimate.png")
            return
        grid, found = problem.model.domain.grid(), self._spread(samples)
        if not is_small(self._posterior.problem):
            warn(f"estimate.pvd has standard deviations from samples. {std_note(found)}")
        fields = {"mean": self._states, "forecast": problem.forecast}
        fields |= {
            "std": np.sqrt(found.posterior.clip(0)),
            "prior_std": np.sqrt(found.prior.clip(0)),
        }
        values = on_grid(problem, grid, fields)

        def write() -> None:
            from fem_oed.report.series import write_series

            assert grid is not None
            write_series(folder / "estimate.pvd", grid, self.times, values)

        on_root(problem.comm, write)
        scene = self._scene(grid)
        self._draw({folder / "estimate.png": scene} if scene else {})
