"""What the pictures of an estimate show."""

import dataclasses
from typing import Any

import numpy as np

from fem_oed.api.estimate_files import unknowns_scene
from fem_oed.api.marks import marks_of
from fem_oed.api.uncertainty import on_grid
from fem_oed.assimilation.variances import Variances
from fem_oed.operators.domain import Grid
from fem_oed.operators.plan import Target
from fem_oed.operators.problem import Problem
from fem_oed.operators.system import System
from fem_oed.report.scenes import FieldScene, Scene
from fem_oed.report.wording import moment_in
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
        assert self.problem.model.domain is not None
        marks = marks_of(self.problem, self.target)
        scenes = {
            "estimate": self._scene(self.problem.model.domain.grid()),
            "unknowns": unknowns_scene(system, self.slots, variances, self._used_positions, marks),
        }
        return {name: scene for name, scene in scenes.items() if scene}

    def _scene(self, grid: Grid | None) -> FieldScene | None:
        times = self.problem.time.times[self.problem.time.states]
        caption, title = "Estimate", "The most probable state"
        if np.isnan(self.readings).all():
            caption, title = "Prior mean", "The state expected before any readings"
        components = self.problem.comm.bcast(grid and len(grid.components))
        shown = np.unique(np.linspace(0, len(times) - 1, max(2, 6 // components)).round())
        states = np.column_stack(
            [self.slots[self.problem.time.states[place]] for place in shown.astype(int)]
        )
        fields = on_grid(self.problem.model.domain, grid, {caption: states})
        marks = marks_of(self.problem, self.target)
        if grid is None:
            return None
        panels = {
            f"{name}, {moment_in(self.problem.time, times[place])}": values[:, column]
            for name, values in fields.items()
            for column, place in enumerate(shown.astype(int))
        }
        alike = len(grid.components) == 1
        group = 1 if alike else len(shown)
        return FieldScene(
            grid, panels, self._used_positions, title, shared_scale=alike, group=group, marks=marks
        )

    @property
    def _used_positions(self) -> Array | None:
        positions = self.problem.sensors.positions
        return None if positions is None else positions[~np.isnan(self.readings).all(axis=0)]

    def plot(self, off_screen: bool | None) -> Any:
        """Snapshots of the state, as a `pyvista.Plotter` on rank 0 and None on the others."""
        if self.problem.model.domain is None:
            raise CapabilityError("A picture of the state needs a mesh; use `states`.")
        scene = self._scene(self.problem.model.domain.grid())
        if scene is None:
            return None
        from fem_oed.report.pictures import plotter

        return plotter(scene, off_screen)
