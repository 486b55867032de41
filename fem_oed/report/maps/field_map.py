"""The picture of fields side by side."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import pyvista as pv
from matplotlib import colormaps
from PIL.Image import Image

from fem_oed.report import style
from fem_oed.report.datasets import edges_of, in_space, mesh_of, surface_of
from fem_oed.report.maps import marks, names, sections, stamps
from fem_oed.report.maps.frames import Frame, axis_names, stretch_notes
from fem_oed.report.maps.names import Name
from fem_oed.report.maps.sheets import WIDTH, Sheet
from fem_oed.report.maps.views import View, margins, panel_for
from fem_oed.report.scenes import FieldScene
from fem_oed.runtime.arrays import Array, Mask

Limits = tuple[float, float]

_COLOURS = colormaps["viridis"]
_HEIGHT = 960  # pixels that the fields share, so that the sheet fits on a page
_LOWEST = 200  # but none gets fewer than these
_GRAPH = 0.6  # a graph's height over its width


def field_map(scene: FieldScene, off_screen: bool | None) -> pv.Plotter:
    """Draw each field with the sensors, the sources, the unknowns and the target marked."""
    grid, drawing = scene.grid, _FieldMap(scene)
    sheet = Sheet(len(scene.panels) * (3 if grid.dimension == 3 else 1), off_screen)
    if grid.dimension == 2 and len(scene.panels) * len(grid.cells) > 100_000:
        sheet.plotter.disable_anti_aliasing()  # it triples the time, and there are few lines
    {1: drawing.curves, 2: drawing.maps, 3: drawing.solids}[grid.dimension](sheet)
    return sheet.finish(scene.title, scene.subtitle, drawing.legend(sheet.frames))


class _FieldMap:
    """A scene's panels."""

    def __init__(self, scene: FieldScene) -> None:
        self.scene, self.points = scene, in_space(scene.grid.points)
        self.sensors = in_space(np.empty(0) if scene.sensors is None else scene.sensors)
        self.across = 22 if len(self.sensors) <= 25 else 14
        self.columns = min(len(scene.panels), 2)  # more could not be read on a phone
        self.rows = -(-len(scene.panels) // self.columns)
        self.fields = list(scene.panels.values())  # the values that the scales span
        self.own_scales = not scene.shared_scale and scene.group == 1
        self.unnamed = False

    def curves(self, sheet: Sheet) -> None:
        order = np.argsort(self.points[:, 0])
        x = self.points[order, 0]
        for number, (caption, values) in enumerate(self.scene.panels.items()):
            y, frame = np.asarray(values)[order], _graph(x, self._limits(number))
            size, area = panel_for(frame, WIDTH / self.columns, 500, 50)
            view = sheet.view(frame, size, area)
            curve = in_space(np.column_stack([x, y])[np.isfinite(y)])
            view.draw(pv.lines_from_points(curve), 2, color=style.INSTALLED, line_width=3)
            view.axes([axis_names(self.scene.length_unit)[0], self._label(caption)])
            view.caption(_caption(caption, size[0]))
            self._mark(view, number, partial(_on_curve, x, y))

    def maps(self, sheet: Sheet) -> None:
        scene, frame = self.scene, Frame(self.points, [0, 1])
        surface = surface_of(self._mesh())
        outline = edges_of(surface)
        height = np.clip(_HEIGHT / self.rows, _LOWEST, 800)
        top = 150 if self.own_scales else 55
        size, area = panel_for(frame, WIDTH / self.columns, height, top, drop=10)
        for number, caption in enumerate(scene.panels):
            self._begin_group(sheet, number, caption)
            view = sheet.view(frame, size, area)
            self._paint(view, number, surface, outline)
            lines = [_caption(caption, size[0])]
            if self.own_scales:
                bar = stamps.colour_bar(_COLOURS, self._limits(number), 380)
                lines += [_caption(self._label(caption), size[0], stamps.SMALL), bar]
            view.caption(stamps.column(lines, 2))
            self._mark(view, number)

    def solids(self, sheet: Sheet) -> None:
        """For each field a row of a plan and two sections."""
        scene, mesh = self.scene, self._mesh()
        focus = marks.focus(scene.grid, scene.marks)
        planes = sections.planes_through(self.points, self.sensors, focus)
        cuts = [sections.cut(mesh, frame) for frame in planes]
        outlines = [edges_of(cut) if cut.n_cells else cut for cut in cuts]
        panels = _side_by_side(planes, max(0.85 * _HEIGHT / len(scene.panels), _LOWEST))
        if shown := [cut for cut in cuts if cut.n_cells]:
            numbers = map(str, range(len(self.fields)))
            self.fields = [np.concatenate([cut[number] for cut in shown]) for number in numbers]
        for number, caption in enumerate(scene.panels):
            self._begin_group(sheet, number, caption)
            line = [_caption(caption, WIDTH / 2 if self.own_scales else WIDTH)]
            if self.own_scales:
                line.append(self._scale(self._label(caption), self._limits(number), 260))
            sheet.line(stamps.row(line, 30))
            for frame, cut, outline, panel in zip(planes, cuts, outlines, panels, strict=True):
                view = sheet.view(frame, *panel)
                self._paint(view, number, cut, outline)
                sections.draw_traces(view, planes, "white")
                view.caption(stamps.text(sections.caption(frame, scene.length_unit), stamps.SMALL))
                self._mark(view, number)

    def legend(self, frames: list[Frame]) -> list[Image]:
        scene, entries = self.scene, []
        if len(self.sensors):
            solid = scene.grid.dimension == 3
            entries.append(stamps.entry(self._sensor(True), "Sensors" + " in the plane" * solid))
            entries += [stamps.entry(self._sensor(False), "In front of it or behind")] * solid
        entries += marks.legend(scene.marks, 26)
        notes = stretch_notes(frames) if scene.grid.dimension > 1 else []
        entries += stamps.notes(notes + ["Names are given where there is room."] * self.unnamed)
        if scene.shared_scale and scene.grid.dimension > 1:
            entries.append(self._scale(scene.label, self._limits(0), 520))
        return entries

    def _begin_group(self, sheet: Sheet, number: int, caption: str) -> None:
        """Before the first of some fields that share a scale among themselves, show that."""
        if not (self.scene.shared_scale or self.own_scales or number % self.scene.group):
            sheet.line(self._scale(self._label(caption), self._limits(number), 520))

    def _scale(self, label: str, limits: Limits, width: int) -> Image:
        words = stamps.text(
            stamps.one_line(label, 36), stamps.TEXT if width > 300 else stamps.SMALL
        )
        return stamps.row([words, stamps.colour_bar(_COLOURS, limits, width)])

    def _label(self, caption: str) -> str:
        return self.scene.labels.get(caption, self.scene.label)

    def _limits(self, number: int) -> Limits:
        fields, group = self.fields, self.scene.group
        first = number - number % group
        return _range_of(fields if self.scene.shared_scale else fields[first : first + group])

    def _mesh(self) -> pv.DataSet:
        """The grid, with each field under its number."""
        mesh = mesh_of(self.scene.grid)
        for number, values in enumerate(self.scene.panels.values()):
            mesh.point_data[str(number)] = np.ascontiguousarray(values, dtype=float)
        return mesh

    def _paint(self, view: View, number: int, surface: pv.PolyData, outline: pv.PolyData) -> None:
        limits = self._limits(number)
        view.draw(surface.copy(deep=False), scalars=str(number), cmap=_COLOURS, clim=limits)
        view.draw(outline, 1, color=style.MUTED, line_width=1.2, point_size=1)
        view.axes(axis_names(self.scene.length_unit), drop=10)

    def _sensor(self, in_plane: bool) -> Image:
        return stamps.marker("disc" if in_plane else "hollow", style.CHOSEN, self.across)

    def _mark(self, view: View, number: int, lift: marks.Lift = np.asarray) -> None:
        scene, sensors = self.scene, lift(self.sensors)
        marks.draw_region(view, scene.grid, scene.marks, filled=False)
        marks.draw_points(view, scene.marks, 24, lift, extents=number == 0)
        inside = sections.in_plane(view.frame, sensors, np.ptp(self.points, axis=0))
        for i in np.argsort(inside, kind="stable"):
            view.stamp(self._sensor(inside[i]), sensors[i])

        if number == 0:  # names and extents hide the field, so the later panels have none
            self._name(view, sensors, inside, lift)

    def _name(self, view: View, sensors: Array, inside: Mask, lift: marks.Lift) -> None:
        """Name the sensors in the view's plane, and the marks unless it is a vertical section."""
        scene = self.scene
        wanted = [] if 2 in view.frame.axes else marks.names(scene.marks, lift)
        wanted += [
            Name(sensors[i], names.readable(scene.names[i], i), "sensor", minor=True)
            for i in np.flatnonzero(inside[: len(scene.names)]).tolist()
        ]
        points, radii = marks.markers(scene.marks, 24, lift)
        radii = np.append(radii, np.full(len(sensors), self.across / 2))
        written = names.write(view, wanted, np.vstack([points, sensors]), radii, stamps.SMALL)
        self.unnamed |= len(written) < len(wanted)


def _side_by_side(planes: list[Frame], most_height: float) -> list[tuple[Array, Array]]:
    """The size and area of a panel for each plane, all in one row and as near one scale as fits."""
    taken = np.array([margins(frame, drop=10)[:, 0].sum() for frame in planes])
    widths = np.array([frame.extent[0] for frame in planes])
    widths = np.maximum(widths, 0.5 * widths.max())  # each needs room for its caption
    widths = taken + (WIDTH - taken.sum()) * widths / widths.sum()
    return [
        panel_for(frame, width, most_height, 50, drop=10)
        for frame, width in zip(planes, widths, strict=True)
    ]


def _caption(words: str, width: float, size: int = stamps.TEXT) -> Image:
    return stamps.text(stamps.one_line(words, int(1.75 * width / size)), size)


def _on_curve(x: Array, y: Array, points: Array) -> Array:
    """Points of a line, raised to the graph of y against x."""
    return in_space(np.column_stack([points[:, 0], np.interp(points[:, 0], x, y)]))


def _range_of(fields: Iterable[Array]) -> Limits:
    """The range of the finite values, widened if they are all the same."""
    values = np.concatenate(list(fields))
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0, 0)
    low, high = (0 if abs(end) < 1e-12 * (high - low) else end for end in (low, high))
    pad = 0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1
    return low - pad, high + pad


def _graph(x: Array, limits: Limits) -> Frame:
    pad = 0.05 * (limits[1] - limits[0])
    corners = np.array([[x[0], limits[0] - pad, 0], [x[-1], limits[1] + pad, 0]])
    return Frame(corners, [0, 1], _GRAPH)
