"""A chosen design, with its files and pictures."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fem_oed.api.marks import marks_of
from fem_oed.api.recorded_case import recorded_case
from fem_oed.api.scores import Scored
from fem_oed.api.uncertainty import std_note, std_scene
from fem_oed.assimilation.conditioning import conditioning_on
from fem_oed.assimilation.variances import Variances
from fem_oed.operators.domain import Grid
from fem_oed.operators.plan import Target
from fem_oed.operators.uncertainty import BACKGROUND
from fem_oed.report import summaries
from fem_oed.report.results import write_sensors
from fem_oed.report.scenes import Scene, SensorScene
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import CapabilityError, ComputationError, InputError
from fem_oed.runtime.ranks import on_root
from fem_oed.selection.constraints import Constraints
from fem_oed.sweeps.gram import Gram

_KEYS = ("method", "upper_bound", "proved_optimal", "time_limit_reached")
_ANALYSIS = ("gain_curve", "failure_loss", "random_designs", "strong_design")


@dataclass(frozen=True, kw_only=True, eq=False)
class Design(Scored):
    """The sensors that `place` chose.

    Attributes:
        method: The method asked for.
        upper_bound: No feasible design has a higher value; None if no bound was computed.
        proved_optimal: Whether none has a higher value than this one.
        time_limit_reached: Whether the time limit ended the search.
        gain_curve: The sensors, best first, each with the value of those so far.
        failure_loss: What is lost if each sensor fails; None if a long record makes that too dear.
        random_designs: The values of random feasible designs, and the share that this one beats.
        strong_design: The design made as if the model were perfect, and what it loses.
        constraints: Those that the design meets.
    """

    file = "design.json"
    method: str
    upper_bound: float | None
    proved_optimal: bool
    time_limit_reached: bool
    gain_curve: list[dict[str, Any]] = field(repr=False)
    failure_loss: list[dict[str, Any]] | None = field(repr=False)
    random_designs: dict[str, Any] | None = field(default=None, repr=False)
    strong_design: dict[str, Any] | None = field(default=None, repr=False)
    constraints: Constraints = field(repr=False)
    _overrides: dict[str, Any] = field(repr=False)
    _target: Target | None = field(repr=False)
    _gram: Gram | None = field(repr=False)
    _variances: Callable[[list[int]], Variances] = field(repr=False)

    def summary(self) -> str:
        """The sensors and their scores, as the command prints them."""
        return summaries.design(self.record())

    def _entries(self) -> dict[str, Any]:
        entries = super()._entries() | {key: getattr(self, key) for key in (*_KEYS, *_ANALYSIS)}
        for sensor in entries["sensors"]:
            sensor["fixed"] = sensor["index"] in self.constraints.fixed
        asked = {key: self.criterion if callable(v) else v for key, v in self._overrides.items()}
        return entries | {"case": recorded_case(self.problem, asked, self._target)}

    def _scene(self, grid: Grid | None) -> SensorScene | None:
        sites, limits = self.problem.sensors, self.constraints
        if sites.positions is None:
            return None
        title = f"{len(self.indices)} of {sites.count} sites, {self._achievement()}"
        return SensorScene(
            grid,
            sites.positions,
            self.indices,
            sites.names,
            limits.fixed,
            limits.forbidden,
            title,
            marks=marks_of(self.problem, self._target),
        )

    def _achievement(self) -> str:
        if self.about_target:
            return f"{self.value / 2:.4g} nats about the target"
        if self.target_std_prior is not None:
            change = f"{self.target_std_prior:.3g} to {self.target_std_posterior:.3g}"
            return f"the target's standard deviation from {change}"
        return f"{self.eig:.4g} nats of information"

    def plot(self, off_screen: bool | None = None) -> Any:
        """The sensors on the domain, as a `pyvista.Plotter` on rank 0 and None on the others."""
        domain = self.problem.model.domain
        scene = self._scene(domain.grid() if domain else None)
        if scene is None:
            raise CapabilityError("A picture needs the sites' positions; give them to the sensors.")
        if self.problem.comm.rank:
            return None
        from fem_oed.report.pictures import plotter

        return plotter(scene, off_screen)

    def save(
        self, folder: str | Path, *, pictures: bool = True, report: bool | None = None
    ) -> None:
        """Write design.json and sensors.csv, and then sensors.png and report.html.

        Args:
            folder: Where; it is created.
            pictures: Whether to draw sensors.png. A failure is a warning.
            report: Whether to write report.html, and std.png for it. Default: as `pictures`.
        """
        folder = self._write(folder, lambda to, record: write_sensors(to / "sensors.csv", record))
        report = pictures if report is None else report
        skipped = ["sensors.png"] * (not pictures) + ["std.png", "report.html"] * (not report)
        self._note_older(folder, *skipped)
        if not (pictures or report):
            return
        domain = self.problem.model.domain
        grid = domain.grid() if domain else None
        scenes: dict[str, Scene | None] = {"sensors": self._scene(grid) if pictures else None}
        note = ""
        if report and domain:
            scenes["std"], note = self._std_scene(grid)
        paths = {name: folder / f"{name}.png" for name, scene in scenes.items() if scene}
        self._draw({paths[name]: scene for name, scene in scenes.items() if scene})
        if report:
            self._report(folder / "report.html", paths, note)

    def _std_scene(self, grid: Grid | None) -> tuple[Scene | None, str]:
        first = (
            0 if BACKGROUND in self.problem.prior.names else 1
        )  # a known start has nothing to show
        times = sorted({first, self.problem.time.windows})
        try:
            found = self._variances(times)
        except (InputError, ComputationError) as error:
            warn(f"The report has no map of the standard deviation. {error}")
            return None, ""
        marks = marks_of(self.problem, self._target)
        return std_scene(self.problem, grid, found, self.positions, marks), std_note(found)

    def _std_by_time(self) -> dict[str, Any] | None:
        gram, problem = self._gram, self.problem
        if gram is None:
            return None
        rows = np.array(problem.observed) - gram.covariance.readout.times.start
        variances = np.array(conditioning_on(gram, self.indices).variances())
        prior, posterior = np.sqrt(variances[:, rows, : gram.count].mean(axis=2))
        times, start = problem.time.reading_times * problem.time.unit_seconds, problem.time.start
        return {"times": times, "start": start, "prior": prior, "posterior": posterior}

    def _report(self, path: Path, pictures: dict[str, Path], note: str) -> None:
        by_time, record = self._std_by_time(), self.record()

        def write() -> None:
            from fem_oed.report.page import write_report

            drawn = {name: file for name, file in pictures.items() if file.exists()}
            write_report(
                path,
                record,
                sensor_picture=drawn.get("sensors"),
                std_picture=drawn.get("std"),
                std_note=note,
                std_by_time=by_time,
            )

        try:
            on_root(self.problem.comm, write)
        except Exception as error:  # the results are on disk, and stay valid
            warn(f"{path} was not written: {error}")
