"""What the pictures of a design show."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from fem_oed.api.pictures.fields import field_scene
from fem_oed.api.pictures.marks import marked_sites, marks_of
from fem_oed.api.pictures.std_fields import on_grid, std_note
from fem_oed.api.results.scored import Scored
from fem_oed.assimilation.variances import Variances
from fem_oed.operators.domain import Grid
from fem_oed.operators.plan import Target
from fem_oed.operators.problem import Problem
from fem_oed.operators.uncertainty import BACKGROUND
from fem_oed.report.scenes import FieldScene, Scene, SensorScene
from fem_oed.report.wording import headed, moment_in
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
        problem, count = self.design.problem, len(self.design.indices)
        subtitle = f"The design: {count:,} of {candidates.count:,} {candidates.noun}s"
        return SensorScene(
            grid,
            sites.positions,
            title=problem.report.title or "Where to measure",
            subtitle=subtitle,
            scenario=self.shown.scenario,
            marks=marks_of(self.shown.problem, self.target),
            length_unit=problem.report.length_unit,
            speed_unit=_speed_unit(problem),
            **marked_sites(problem, self.design.indices, self.constraints),
        )

    def _std_scene(self, grid: Grid | None) -> tuple[Scene | None, str]:
        problem, scenario = self.shown.problem, self.shown.scenario
        first = 0 if BACKGROUND in problem.prior.names else 1  # a known start has nothing to show
        times = sorted({first, self.design.problem.time.windows})
        try:
            found = self.shown.variances(times)
        except (InputError, ComputationError) as error:
            warn(f"The report has no map of the standard deviation. {error}")
            return None, ""
        note = std_note(found)
        note += " They are for the model linearised about the prior mean." * problem.linearised
        if scenario is not None:
            which = "is the worst" if self.design.combine == "worst" else "has the greatest weight"
            note = f"This is the scenario “{scenario}”, which {which}. {note}"
        read = problem.candidates.sites(self.design.indices)
        return std_scene(problem, grid, found, read, self.target), note

    def plot(self, off_screen: bool | None) -> Any:
        """The map of the sensors, as a `pyvista.Plotter` on rank 0 and None on the others."""
        domain = self.shown.problem.model.domain
        scene = self._scene(domain.grid() if domain else None)
        if scene is None:
            raise CapabilityError("A picture needs the sites' positions; give them to the sensors.")
        if self.design.problem.comm.rank:
            return None
        from fem_oed.report.maps.plotter import plotter

        return plotter(scene, off_screen)


def _speed_unit(problem: Problem) -> str | None:
    length, time = problem.report.length_unit, problem.time
    # Only a run with dates says in what unit its times are.
    return length and (f"{length}/{time.unit}" if time.start else f"{length} per unit of time")


def std_scene(
    problem: Problem, grid: Grid | None, found: Variances, read: list[int], target: Target | None
) -> FieldScene | None:
    """The state's standard deviation without and with the sites `read`, on rank 0. Collective."""
    times = list(found.prior)
    prior, posterior = found.deviations(times)
    stages = {"No readings": prior, "With the design": posterior}
    fields, marks = on_grid(problem.model.domain, grid, stages), marks_of(problem, target)
    if grid is None:
        return None
    names, count = list(fields), len(grid.components)
    panels = {
        f"{name}, {moment_in(problem.time, problem.time.times[time])}": fields[name][:, place]
        for place, time in enumerate(times)
        for component in range(count)
        for name in names[component::count]
    }
    subject = f"The expected error in {problem.report.quantity or 'the state'}"
    label = headed("Standard deviation", problem.report.unit)
    return field_scene(
        problem, grid, panels, read, marks, subject, label=label, shared_scale=False, group=2
    )
