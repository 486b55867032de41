"""What the pictures of an estimate show."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_oed.api.pictures.fields import field_scene
from fem_oed.api.pictures.marks import marks_of
from fem_oed.api.pictures.std_fields import on_grid
from fem_oed.api.results.estimate_files import unknown_fields
from fem_oed.assimilation.variances import Variances
from fem_oed.operators.domain import Grid
from fem_oed.operators.plan import Target
from fem_oed.operators.problem import Problem
from fem_oed.operators.system import System
from fem_oed.report.scenes import FieldScene, Marks, Scene
from fem_oed.report.wording import capital, headed, moment_in
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import CapabilityError


@dataclasses.dataclass(frozen=True)
class EstimatePictures:
    """The maps of an estimate. Its methods are collective."""

    problem: Problem
    slots: list[Array]
    readings: Array
    target: Target | None

    def scenes(self, system: System, variances: Variances) -> dict[str, Scene]:
        """The scene "estimate", and "unknowns" if some are fields; none off rank 0."""
        marks = marks_of(self.problem, self.target)
        scenes = {
            "estimate": self._state_scene(marks),
            "unknowns": self._unknowns_scene(system, variances, marks),
        }
        return {name: scene for name, scene in scenes.items() if scene}

    @property
    def _read(self) -> list[int]:
        """The sites that have a reading."""
        return np.flatnonzero(~np.isnan(self.readings).all(axis=0)).tolist()

    def _state_scene(self, marks: Marks) -> FieldScene | None:
        problem, domain = self.problem, self.problem.model.domain
        assert domain is not None
        grid, quantity = domain.grid(), problem.report.quantity or "state"
        caption, subject = "Estimate", f"The most probable {quantity}"
        if not self._read:
            caption, subject = "Prior mean", f"The {quantity} expected before any readings"
        shown = problem.comm.bcast(grid and _snapshots(problem.time.states, grid))
        states = np.column_stack([self.slots[time] for time in shown])
        fields = on_grid(domain, grid, {caption: states})
        if grid is None:
            return None
        panels = {
            f"{name}, {moment_in(problem.time, problem.time.times[time])}": values[:, column]
            for name, values in fields.items()
            for column, time in enumerate(shown)
        }
        alike = len(grid.components) == 1
        return field_scene(
            problem,
            grid,
            panels,
            self._read,
            marks,
            subject,
            label=headed(capital(quantity), problem.report.unit),
            shared_scale=alike,
            group=1 if alike else len(shown),
        )

    def _unknowns_scene(
        self, system: System, variances: Variances, marks: Marks
    ) -> FieldScene | None:
        """The unknown fields on the state's space, each in the last window that is read."""
        problem, domain = self.problem, self.problem.model.domain
        assert domain is not None
        grid, time = domain.grid(), max(problem.observed[-1], 1)
        panels, labels = {}, {}
        for unknown in (each for each, own in unknown_fields(system) if own is domain):
            slot, changes = system.window_slots(unknown)[time - 1], len(system.slots[unknown]) > 1
            when = f", to {moment_in(problem.time, problem.time.times[time])}" * changes
            mean, std = self.slots[slot][:, None], variances.deviations([slot])[1]
            for caption, label, field in (
                (f"{unknown.name}{when}", "Estimate", mean),
                (f"{unknown.name}: its error", "Standard deviation", std),
            ):
                for name, values in on_grid(domain, grid, {caption: field}).items():
                    panels[name], labels[name] = values[:, 0], headed(label, unknown.unit)
        if grid is None or not panels:
            return None
        subject = "The unknown fields" + " before any readings" * (not self._read)
        return field_scene(
            problem, grid, panels, self._read, marks, subject, labels=labels, shared_scale=False
        )

    def plot(self, off_screen: bool | None) -> Any:
        """Snapshots of the state, as a `pyvista.Plotter` on rank 0 and None on the others."""
        if self.problem.model.domain is None:
            raise CapabilityError("A picture of the state needs a mesh; use `states`.")
        scene = self._state_scene(marks_of(self.problem, self.target))
        if scene is None:
            return None
        from fem_oed.report.maps.plotter import plotter

        return plotter(scene, off_screen)


def _snapshots(times: Sequence[int], grid: Grid) -> list[int]:
    """A few of the times, evenly spread: as many as fit on a page."""
    fields = 4 if grid.dimension == 3 else 6
    count = fields if len(grid.components) == 1 else 2
    places = np.unique(np.linspace(0, len(times) - 1, count).round().astype(int))
    return [times[place] for place in places]
