"""What the pictures of a design show."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from fem_oed.api.design_map import marked_sites
from fem_oed.api.marks import marks_of
from fem_oed.api.scores import Scored
from fem_oed.api.uncertainty import std_note, std_scene
from fem_oed.assimilation.variances import Variances
from fem_oed.operators.domain import Grid
from fem_oed.operators.plan import Target
from fem_oed.operators.problem import Problem
from fem_oed.operators.uncertainty import BACKGROUND
from fem_oed.report.scenes import Scene, SensorScene
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import CapabilityError, ComputationError, InputError
from fem_oed.selection.constraints import Constraints
from fem_oed.sweeps.gram import Gram


class Shown(NamedTuple):
    """The problem that a design's pictures show: its own, or that of one scenario.

    Attributes:
        problem: The problem.
        scenario: The scenario's name, if it is one.
        gram: Its K for all sites, if that was found.
        variances: From some times to the variances of its state with the design.
    """

    problem: Problem
    scenario: str | None
    gram: Gram | None
    variances: Callable[[list[int]], Variances]


@dataclass(frozen=True)
class DesignPictures:
    """The maps of a design. Its methods are collective."""

    design: Scored
    constraints: Constraints
    target: Target | None
    shown: Shown

    def scenes(self, *, sensors: bool, std: bool) -> tuple[dict[str, Scene], str]:
        """Those of "sensors" and "std" that are wanted and can be drawn, and a note on "std"."""
        domain = self.shown.problem.model.domain
        grid = domain.grid() if domain else None
        scenes: dict[str, Scene | None] = {"sensors": self._scene(grid) if sensors else None}
        note = ""
        if std and domain:
            scenes["std"], note = self._std_scene(grid)
        return {name: scene for name, scene in scenes.items() if scene}, note

    def _scene(self, grid: Grid | None) -> SensorScene | None:
        sites, candidates = self.design.problem.sensors, self.design.problem.candidates
        if sites.positions is None:
            return None
        count = len(self.design.indices)
        title = f"{count} of {candidates.count} {candidates.noun}s, {self._achievement()}"
        if self.shown.scenario is not None:
            title += " at worst" if self.design.combine == "worst" else " on average"
        return SensorScene(
            grid,
            sites.positions,
            title=title,
            scenario=self.shown.scenario,
            marks=marks_of(self.shown.problem, self.target),
            **marked_sites(self.design.problem, self.design.indices, self.constraints),
        )

    def _achievement(self) -> str:
        if self.design.about_target:
            intact = (
                self.design.worst_loss["value_intact"]
                if self.design.worst_loss
                else self.design.value
            )
            return f"{intact / 2:.4g} nats about the target"
        if self.design.target_std_prior is not None:
            change = f"{self.design.target_std_prior:.3g} to {self.design.target_std_posterior:.3g}"
            return f"the target's standard deviation from {change}"
        least = (
            min(each["phi"] for each in self.design.scenarios or ())
            if self.design.combine == "worst"
            else None
        )
        return f"{(self.design.phi if least is None else least) / 2:.4g} nats of information"

    def _std_scene(self, grid: Grid | None) -> tuple[Scene | None, str]:
        problem, scenario = self.shown.problem, self.shown.scenario
        first = 0 if BACKGROUND in problem.prior.names else 1  # a known start has nothing to show
        times = sorted({first, self.design.problem.time.windows})
        try:
            found = self.shown.variances(times)
        except (InputError, ComputationError) as error:
            warn(f"The report has no map of the standard deviation. {error}")
            return None, ""
        positions, note = problem.sensors.positions, std_note(found)
        read = (
            None if positions is None else positions[problem.candidates.sites(self.design.indices)]
        )
        if scenario is not None:
            which = "is the worst" if self.design.combine == "worst" else "has the greatest weight"
            note = f"This is the scenario “{scenario}”, which {which}. {note}"
        return std_scene(problem, grid, found, read, marks_of(problem, self.target)), note

    def plot(self, off_screen: bool | None) -> Any:
        """The map of the sensors, as a `pyvista.Plotter` on rank 0 and None on the others."""
        domain = self.shown.problem.model.domain
        scene = self._scene(domain.grid() if domain else None)
        if scene is None:
            raise CapabilityError("A picture needs the sites' positions; give them to the sensors.")
        if self.design.problem.comm.rank:
            return None
        from fem_oed.report.pictures import plotter

        return plotter(scene, off_screen)
