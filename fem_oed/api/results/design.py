"""A chosen design, with its files and pictures."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from fem_oed.api.pictures.design import DesignPictures, Shown
from fem_oed.api.placing.trade_off import is_by_cost
from fem_oed.api.results.design_report import dearer_error, remembering, std_by_time
from fem_oed.api.results.long_chance import Typical
from fem_oed.api.results.recorded_case import recorded_case
from fem_oed.api.results.scored import Scored
from fem_oed.fem.projection import Projection
from fem_oed.operators.overview import overview
from fem_oed.report import summaries
from fem_oed.report.results import write_sensor_layer, write_sensors
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import CapabilityError, ComputationError, InputError
from fem_oed.runtime.tables import Block
from fem_oed.selection.constraints import Constraints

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
        gain_curve: The sensors, each with the value of those so far: the installed ones, and then
            the others best first.
        failure_loss: What is lost if each sensor fails; None if a long record makes that too dear.
        random_designs: The values of random feasible designs, and the share that this one beats.
        strong_design: The design made as if the model were perfect, and what it loses.
        goal: With a goal, its `std`, and `proved_cheapest`: whether no cheaper design meets it.
            The bound, and the other designs, are then among those that cost no more.
        constraints: Those that the design meets.

    Each of its `scenarios` also has `best_alone`: the best design that was found for it.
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
    goal: dict[str, Any] | None = field(default=None, repr=False)
    constraints: Constraints = field(repr=False)
    _overrides: dict[str, Any] = field(repr=False)
    _shown: Shown = field(repr=False)
    _trade_off: Callable[[], list[dict[str, Any]]] | None = field(repr=False)
    _typical: Typical | None = field(default=None, repr=False)

    def trade_off(self) -> list[dict[str, Any]] | None:
        """The best design that is found for each count or cost, to about twice this one's.

        Each has `count`, `cost`, `sensors` and `value`, and for "variance" `target_std_posterior`,
        all after any failures. None for a criterion of your own, or if K was not formed.
        """
        return self._other_sizes

    @cached_property
    def _other_sizes(self) -> list[dict[str, Any]] | None:
        return None if self._trade_off is None else self._trade_off()

    def _summary(self) -> list[Block]:
        return summaries.design_blocks(self.record())

    def _entries(self) -> dict[str, Any]:
        entries = super()._entries() | {key: getattr(self, key) for key in (*_KEYS, *_ANALYSIS)}
        for sensor in entries["sensors"]:
            sensor["fixed"] = sensor["index"] in self.constraints.fixed
        entries |= {"goal": self.goal} if self.goal else {}
        asked = {key: self.criterion if callable(v) else v for key, v in self._overrides.items()}
        return entries | {"case": recorded_case(self.problem, asked, self._target)}

    @property
    def _pictures(self) -> DesignPictures:
        return DesignPictures(self, self.constraints, self._target, remembering(self._shown))

    def plot(self, off_screen: bool | None = None) -> Any:
        """The sensors on the domain, as a `pyvista.Plotter` on rank 0 and None on the others."""
        return self._pictures.plot(off_screen)

    def save(
        self,
        folder: str | Path,
        *,
        pictures: bool = True,
        report: bool | None = None,
        crs: Any = None,
    ) -> None:
        """Write design.json and sensors.csv, and then sensors.png and report.html.

        Args:
            folder: Where; it is created.
            pictures: Whether to draw sensors.png. A failure is a warning.
            report: Whether to write report.html, and std.png for it. Default: as `pictures`.
            crs: The coordinate system of x and y. With one, sensors.geojson is written too, in
                longitude and latitude. Default: the case's `mesh.crs`.
        """
        projection = self._projection(crs)

        def write_tables(to: Path, record: dict[str, Any]) -> None:
            write_sensors(to / "sensors.csv", record)
            if projection:
                write_sensor_layer(to / "sensors.geojson", record, projection.to_lonlat)

        folder = self._write(folder, write_tables)
        report = pictures if report is None else report
        skipped = ["sensors.png"] * (not pictures) + ["std.png", "report.html"] * (not report)
        self._note_older(folder, *skipped, *["sensors.geojson"] * (not projection))
        if not (pictures or report):
            return
        maps = self._pictures
        scenes, note = maps.scenes(sensors=pictures, std=report)
        paths = {name: folder / f"{name}.png" for name in scenes}
        self._draw({paths[name]: scene for name, scene in scenes.items()})
        if report:
            self._report(folder / "report.html", maps.shown, paths, note)

    def _projection(self, crs: Any) -> Projection | None:
        source, positions = self.problem.source, self.problem.sensors.positions
        if crs is None and source is not None:
            crs = source.resolved.get("mesh", {}).get("crs")
        if crs is not None and (positions is None or positions.shape[1] < 2):
            raise CapabilityError("A map needs the sites' x and y; give the sensors positions.")
        return Projection.of(crs)

    def _report(self, path: Path, shown: Shown, pictures: dict[str, Path], note: str) -> None:
        record, by_time = self.record(), std_by_time(shown, self.indices)
        if not (self.criterion == "variance" or self.about_target or self.expected_error):
            record["expected_error"] = dearer_error(shown, by_time)
        try:
            designs = self.trade_off()
        except (InputError, ComputationError) as error:
            warn(f"The report has no designs of other sizes. {error}")
            designs = None
        if designs:
            by = "cost" if is_by_cost(self.constraints) else "count"
            record["trade_off"] = {"by": by, "designs": designs}
        try:
            record["typical_design"] = self._typical() if self._typical else None
        except (InputError, ComputationError) as error:
            warn(f"The report has no comparison with chance. {error}")

        def write() -> None:
            from fem_oed.report.pages.design_page import write_report

            write_report(
                path,
                record,
                overview=overview(self.problem),
                sensor_picture=pictures.get("sensors"),
                std_picture=pictures.get("std"),
                std_note=note,
                std_by_time=by_time,
            )

        self._write_page(path, write)
