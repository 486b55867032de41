"""The picture of a design."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pyvista as pv
from PIL.Image import Image

from fem_oed.report import style
from fem_oed.report.datasets import in_space, segments
from fem_oed.report.maps import backdrop, marks, names, sections, stamps
from fem_oed.report.maps.frames import Frame, axis_names, stretch_notes
from fem_oed.report.maps.names import Name
from fem_oed.report.maps.sheets import WIDTH, Sheet
from fem_oed.report.maps.views import View, panel_for
from fem_oed.report.scenes import SensorScene
from fem_oed.runtime.arrays import Array

_LOOKS = {  # a site's shape, and the colours of its marker and of its name
    "chosen": ("disc", style.CHOSEN, style.INK),
    "installed": ("square", style.INSTALLED, style.INK),
    "other": ("disc", style.MUTED, style.MUTED),
    "forbidden": ("cross", style.FORBIDDEN, style.FORBIDDEN),
}
_SENSORS = ("chosen", "installed")


def sensor_map(scene: SensorScene, off_screen: bool | None) -> pv.Plotter:
    """Draw the domain, every site by its status, the sources, the unknowns and the target."""
    drawing = _SensorMap(scene)
    count = 4 if drawing.dimension == 3 else 1
    sheet = Sheet(count, off_screen)
    written = {1: drawing.line, 2: drawing.plane, 3: drawing.solid}[drawing.dimension](sheet)
    legend = drawing.legend(written) + stamps.notes(stretch_notes(sheet.frames))
    return sheet.finish(scene.title, scene.subtitle, legend, active=count - 1)


class _SensorMap:
    """A scene's panels. Those of each dimension return the names that found room."""

    def __init__(self, scene: SensorScene) -> None:
        # Marks at all sites would hide their status, so the legend alone tells of that target.
        targets = scene.marks.target_points
        self.all_are_targets = targets is not None and np.array_equal(targets, scene.candidates)
        if self.all_are_targets:
            scene = replace(scene, marks=replace(scene.marks, target_points=None, target_names={}))
        self.scene, self.sites = scene, in_space(scene.candidates)
        if scene.grid:
            self.dimension = scene.grid.dimension
            self.in_sight = np.vstack([in_space(scene.grid.points), self.sites])
        else:
            margin = 0.06 * np.ptp(self.sites, axis=0)
            self.dimension = np.size(scene.candidates) // len(self.sites)
            self.in_sight = np.vstack([self.sites - margin, self.sites + margin])
        self.kinds = np.full(len(self.sites), "other", dtype=object)
        self.kinds[list(scene.forbidden)] = "forbidden"
        self.kinds[list(scene.chosen)] = "chosen"
        self.kinds[list(scene.fixed)] = "installed"
        self.is_sensor = np.isin(self.kinds, _SENSORS)
        count = int(self.is_sensor.sum())
        self.across = 30 if count <= 25 else 23 if count <= 100 else 15
        self.font = stamps.TEXT if count <= 25 else stamps.SMALL
        self.dot = float(np.clip(150 / np.sqrt(len(self.sites)), 4, 11))
        self.names = marks.names(scene.marks)
        for i, (name, kind) in enumerate(zip(scene.names, self.kinds, strict=True)):
            if name is not None:
                minor = kind not in _SENSORS
                words, colour = names.readable(name, i), _LOOKS[kind][2]
                self.names.append(Name(self.sites[i], words, kind, colour, minor))

    def line(self, sheet: Sheet) -> set[Name]:
        frame, row = Frame(self.in_sight, [0]), names.Row(self.names, self.font)
        area = np.array([[70, 140], [WIDTH - 70, 140 + 1e-6]])
        view = sheet.view(frame, np.array([WIDTH, 160 + row.height]), area)
        self._draw(view, self.across, drop=60)
        return row.write(view)

    def plane(self, sheet: Sheet) -> set[Name]:
        frame = Frame(self.in_sight, [0, 1])
        # A thin domain leaves its names room above it.
        headroom = np.clip(12 * len(self.names), 140, 400) - frame.fit(WIDTH - 200, 1000)[1]
        view = sheet.view(frame, *panel_for(frame, WIDTH, 1000, max(40, headroom), drop=18))
        self._draw(view, self.across, drop=18)
        return self._name(view, self.names, self.across, self.font)

    def solid(self, sheet: Sheet) -> set[Name]:
        """A plan, two sections, and last an oblique view, which is left the active one."""
        scene, small = self.scene, int(0.8 * self.across)
        focus = marks.focus(scene.grid, scene.marks)
        planes = sections.planes_through(self.in_sight, self.sites[self.is_sensor], focus)
        plan, *upright = planes
        longer, shorter = sorted(upright, key=lambda frame: -np.ptp(frame.box, axis=0)[:2].max())
        written: set[Name] = set()
        for frame, share, height in ((plan, 1, 470), (longer, 1, 340), (shorter, 0.5, 250)):
            view = sheet.view(frame, *panel_for(frame, WIDTH * share, height, 70, drop=18))
            across, font = (self.across, self.font) if share == 1 else (small, stamps.SMALL)
            self._draw(view, across, drop=18)
            sections.draw_traces(view, planes)
            view.caption(stamps.text(sections.caption(frame, scene.length_unit)))
            # A minor name stands once, in the first view that has room for it.
            wanted = [name for name in self.names if not (name.minor and name in written)]
            written |= self._name(view, wanted, across, font)

        oblique = Frame(self.in_sight, [0, 1, 2])
        view = sheet.view(oblique, *panel_for(oblique, WIDTH / 2, 300, 50, spare=60))
        self._draw(view, small)
        _draw_stems(view, self.sites[self.is_sensor])
        view.caption(stamps.text("Overview"))
        return written

    def _draw(self, view: View, across: int, drop: float = 0) -> None:
        scene, frame = self.scene, view.frame
        if scene.grid:
            backdrop.draw(view, scene.grid)
            marks.draw_region(view, scene.grid, scene.marks, filled=True)
        else:
            differing = (frame.corners[:, None] != frame.corners).sum(axis=2)
            edges = frame.corners[np.array(np.nonzero(np.triu(differing == 1)))]
            view.draw(segments(*edges), color=style.RULE, line_width=1.5)
        view.axes(axis_names(scene.length_unit if frame.dimension < 3 else None), drop)
        self._draw_unchosen(view, self.dot * (across / self.across) ** 2)
        for link in map(list, scene.links):
            path, colour = self.sites[link], _LOOKS[self.kinds[link[0]]][1]
            view.draw(segments(path[:-1], path[1:]), 3, color=colour, line_width=3)
        marks.draw_points(view, scene.marks, across + 4)
        # Where sites lie behind each other, the chosen one is on top.
        for kind in _SENSORS[::-1]:
            for i in np.flatnonzero(self.kinds == kind).tolist():
                size = across if scene.names[i] is not None else int(0.65 * across)
                view.stamp(stamps.marker(*_LOOKS[kind][:2], size), self.sites[i])

    def _draw_unchosen(self, view: View, dot: float) -> None:
        others = pv.PolyData(self.sites[self.kinds == "other"])
        view.draw(others, 3, color=style.MUTED, point_size=dot, render_points_as_spheres=True)
        if len(barred := self.sites[self.kinds == "forbidden"]):
            arms = view.step(np.array([[1, 1], [1, -1]]) * 0.7 * dot)[:, None]
            starts, ends = ((barred + sign * arms).reshape(-1, 3) for sign in (-1, 1))
            view.draw(segments(starts, ends), 3, color=style.FORBIDDEN, line_width=1 + dot / 6)

    def _name(self, view: View, wanted: list[Name], across: int, font: int) -> set[Name]:
        points, radii = marks.markers(self.scene.marks, across + 4)
        radii = np.append(radii, np.where(self.is_sensor, across, self.dot) / 2)
        return names.write(view, wanted, np.vstack([points, self.sites]), radii, font)

    def legend(self, written: set[Name]) -> list[Image]:
        scene, entries = self.scene, []
        wanted, named = (Counter(name.kind for name in each) for each in (self.names, written))
        for kind, what, size in (
            ("chosen", "Sites read" if scene.grouped else "Chosen", self.across),
            ("installed", "Installed", self.across),
            ("other", "Not chosen", 13),
            ("forbidden", "Forbidden", 16),
        ):
            if count := int((self.kinds == kind).sum()):
                note = f"; room to name {named[kind]:,}" * (named[kind] < wanted[kind])
                key = stamps.marker(*_LOOKS[kind][:2], size)
                entries.append(stamps.entry(key, f"{what} ({count:,}{note})"))
        entries += marks.legend(scene.marks, 30)
        if self.all_are_targets:
            entries.append(stamps.text("Target: all sites", colour=style.TARGET))
        entries += backdrop.legend(scene.grid, scene.speed_unit) if scene.grid else []
        notes = []
        if named["mark"] < wanted["mark"]:
            notes.append("Some sources or targets have no room for a name.")
        if scene.grouped and any("×" in name.words for name in self.names):
            notes.append("×2: sampled twice")
        if scene.scenario is not None:
            notes.append(f"Scenario shown: {stamps.one_line(scene.scenario, 28)}")
        if self.dimension == 3:
            notes.append("Each view shows all sites, at any depth. Dashes mark the other planes.")
        return entries + stamps.notes(notes)


def _draw_stems(view: View, points: Array) -> None:
    """Lines down to the floor, without which depth cannot be read."""
    if not len(points):
        return
    feet = points.copy()
    feet[:, 2] = view.frame.box[0, 2]
    view.draw(segments(feet, points), 2, color=style.CHOSEN, line_width=1.2)
    view.draw(pv.PolyData(feet), 2, color=style.CHOSEN, point_size=7, render_points_as_spheres=True)
