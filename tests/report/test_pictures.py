from dataclasses import replace

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image, ImageColor
from scipy import ndimage
from support import run

from fem_oed.operators.domain import Grid
from fem_oed.report import render as rendering
from fem_oed.report import style
from fem_oed.report.datasets import edges_of, mesh_of, surface_of
from fem_oed.report.maps import stamps
from fem_oed.report.maps.names import Name
from fem_oed.report.maps.plotter import plotter
from fem_oed.report.maps.views import View
from fem_oed.report.render import render
from fem_oed.report.scenes import FieldScene, Marks, SensorScene

SITES = np.array([[0.1, 0.2, 0.3], [0.5, 0.9, 0.8], [0.9, 0.4, 0.1], [0.3, 0.6, 0.5], [0.7] * 3])
NAMES = ["Süd", "$a$ | b", "東京", "3", "4"]
DOMAINS = {
    "line": ([0], [1]),
    "square": ([0, 0], [1, 1]),
    "map": ([5e5, 5e6], [5e5 + 10, 5e6 + 10]),
    "micrometres": ([0, 0], [1e-6, 1e-6]),
    "thin": ([0, 0], [1000, 1]),
    "solid": ([0, 0, 0], [1, 1, 1]),
}


def patches(path, colour, least=100):
    """Centres (right, down) of the patches of a colour, from left to right."""
    pixels = np.asarray(Image.open(path).convert("RGB"), dtype=int)
    colour = ImageColor.getrgb(colour) if isinstance(colour, str) else colour
    found, count = ndimage.label(abs(pixels - colour).max(axis=2) < 4)
    large = 1 + np.flatnonzero(np.bincount(found.ravel(), minlength=count + 1)[1:] >= least)
    return np.array(sorted(c[::-1] for c in ndimage.center_of_mass(found > 0, found, large)))


@pytest.fixture
def no_heading(monkeypatch):
    """The legend's keys would count as markers."""
    blank = "from fem_oed.report.maps import stamps; stamps.heading = lambda *_: stamps.text(''); "
    monkeypatch.setattr(rendering, "_CHILD", blank + rendering._CHILD)


def test_sensors_are_drawn_where_they_are(tmp_path, box, no_heading):
    scenes = {}
    for name, (low, high) in DOMAINS.items():
        grid = box(low, high)
        materials = np.where(np.arange(len(grid.cells)) < len(grid.cells) / 2, 1.0, 2.0)
        grid = replace(grid, velocity=np.ones_like(grid.points), materials=materials)
        sites = low + SITES[:, : len(low)] * np.subtract(high, low)
        scenes[name] = SensorScene(grid, sites, [0, 1, 2, 3], NAMES, [3], [4], "Title")
    scenes["bare"] = replace(scenes["square"], grid=None)
    assert render({tmp_path / f"{name}.png": scene for name, scene in scenes.items()}) == []

    for name in scenes:
        path = tmp_path / f"{name}.png"
        centres = patches(path, style.CHOSEN)
        views = 4 if name == "solid" else 1
        assert (len(centres), len(patches(path, style.INSTALLED))) == (3 * views, views), name
        if name == "solid":
            # From the top: the plan, with y upward, and a section, with z upward.
            for seen, axes in zip(
                np.split(centres[centres[:, 1].argsort()], 4), ([0, 1], [0, 2]), strict=False
            ):
                steps = np.diff(seen[seen[:, 0].argsort()], axis=0)
                expected = np.diff(SITES[:3, axes], axis=0) * (1, -1) * steps[0, 0] / 0.4
                np.testing.assert_allclose(steps, expected, atol=3)
        else:
            steps = np.diff(centres, axis=0)
            assert steps[0, 0] == pytest.approx(steps[1, 0], abs=2), name
        if name in ("square", "map", "micrometres", "bare"):
            expected = np.diff(SITES[:3, :2], axis=0) * (1, -1) * steps[0, 0] / 0.4
            np.testing.assert_allclose(steps, expected, atol=3, err_msg=name)
            assert name == "bare" or len(patches(path, style.MATERIALS[1], 10_000)) == 1


def test_unknowns_and_the_target_are_marked_where_they_are(tmp_path, box, no_heading):
    scenes = {}
    for name in ("line", "square"):
        grid = box(*DOMAINS[name])
        sites, nodes = SITES[:, : grid.dimension], grid.points[:, : grid.dimension]
        unknowns = {"tank": sites[1:2], "wall": nodes[nodes[:, 0] == 0], "decay": None}
        far_end = grid.points[grid.cells][:, :, 0].min(axis=1) > 0.8
        marks = Marks(unknowns, target_cells=far_end)
        scenes[f"sensors {name}"] = SensorScene(grid, sites, [0, 2], NAMES, marks=marks)
        flat = {"u": np.zeros(len(nodes))}
        scenes[f"field {name}"] = FieldScene(grid, flat, sites[[0, 2]], marks=marks)
    marks = Marks({"tank": SITES[1:2, :2]}, SITES[3:, :2], target_unknowns=["tank"])
    scenes["rings"] = replace(scenes["sensors square"], marks=marks)
    assert render({tmp_path / f"{name}.png": scene for name, scene in scenes.items()}) == []

    rings = patches(tmp_path / "rings.png", style.TARGET, 60)
    np.testing.assert_allclose(rings[1], patches(tmp_path / "rings.png", style.UNKNOWN)[0], atol=2)
    assert len(rings) == 3
    for name in scenes.keys() - {"rings"}:
        path = tmp_path / f"{name}.png"
        left, right = patches(path, style.CHOSEN, 60)[:, 0]
        wall, tank = patches(path, style.UNKNOWN, 90)[:, 0]
        region = patches(path, style.TARGET, 200)[:, 0]
        assert wall < tank < region.mean(), name
        assert tank == pytest.approx((left + right) / 2, abs=2), name


def test_fields_share_a_scale_and_a_failure_costs_one_picture(tmp_path, box, no_heading):
    scenes = {}
    for name in ("line", "map", "solid"):
        grid = box(*DOMAINS[name])
        panels = {"Low": np.zeros(len(grid.points)), "High": np.ones(len(grid.points))}
        scenes[name] = FieldScene(grid, panels, grid.points[3:4, : grid.dimension], "Title", "u")
    scenes = {"bad": replace(scenes["map"], panels={"Short": np.ones(2)}), **scenes}
    scenes["own"] = replace(scenes["map"], shared_scale=False)
    (tmp_path / "bad.png").write_text("earlier")
    (message,) = render({tmp_path / f"{name}.png": scene for name, scene in scenes.items()})
    assert "bad.png was not drawn: " in message
    assert (tmp_path / "bad.png").read_text() == "earlier"

    low, middle, high = colormaps["viridis"]([0.0, 0.5, 1.0], bytes=True)[:, :3]
    for name, way in (("map", 0), ("solid", 1)):
        first, last = (patches(tmp_path / f"{name}.png", c, 2000)[:, way] for c in (low, high))
        assert first.max() < last.min()
    assert len(patches(tmp_path / "own.png", middle, 2000)) == 2
    below, above = patches(tmp_path / "line.png", style.CHOSEN)
    assert below[1] > above[1] + 200


@pytest.mark.parametrize(
    ("child", "timeout", "cause"),
    [
        ("import os; os.kill(os.getpid(), 9)", 60, "was ended"),
        ("import time; time.sleep(60)", 0.2, "more than 0.2 s"),
        ("import os; exit(str('PMI_FD' in os.environ))", 60, "False"),
    ],
)
def test_a_failing_child_gives_a_message(tmp_path, monkeypatch, child, timeout, cause):
    monkeypatch.setattr(rendering, "_CHILD", child)
    monkeypatch.setenv("PMI_FD", "6")
    (message,) = render({tmp_path / "a.png": SensorScene(None, SITES, [0], NAMES)}, timeout)
    assert cause in message
    assert not list(tmp_path.iterdir())


def test_quadratic_cells_keep_map_coordinates():
    nodes = np.array([[0, 0, 0], [2, 0, 0], [0, 2, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    nodes = nodes + np.array([5e5 + 0.3, 5e6 + 0.3, 0])
    surface = surface_of(mesh_of(Grid(nodes, np.arange(6)[None], 22, 2)))
    assert abs(np.sort(surface.points, axis=0) - np.sort(nodes, axis=0)).max() < 1e-6


@pytest.mark.parametrize(("dimension", "length"), [(2, 4), (3, 12)])
def test_only_the_outline_is_drawn_whichever_way_cells_face(box, dimension, length):
    mesh = mesh_of(box([0] * dimension, [1] * dimension)).triangulate()
    cells = np.sort(mesh.cells.reshape(mesh.n_cells, -1)[:, 1:])  # as DOLFINx orders them
    grid = Grid(np.array(mesh.points), cells, mesh.celltypes[0], dimension)
    edges = edges_of(surface_of(mesh_of(grid)), closed=dimension == 3)
    assert edges.compute_cell_sizes()["Length"].sum() == pytest.approx(length)


def test_the_layer_needs_no_mpi():
    script = """import sys
from fem_oed.report import render, results, scenes
assert not {"pyvista", "matplotlib"} & set(sys.modules)
from fem_oed.report import series
from fem_oed.report.pages import page
from fem_oed.report.maps import plotter
assert not {"mpi4py", "petsc4py", "dolfinx"} & set(sys.modules)
"""
    result = run("-c", script)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("name", "count"), [("line", 12), ("line", 400), ("square", 12), ("square", 400)]
)
def test_the_legend_counts_the_names_that_were_written(box, monkeypatch, name, count):
    lettered, stamped = {}, []
    text, stamp = stamps.text, View.stamp
    image = Name.image
    monkeypatch.setattr(
        stamps, "text", lambda w, *a, **k: lettered.update({w: 1}) or text(w, *a, **k)
    )
    monkeypatch.setattr(Name, "image", lambda *a, **k: _tagged(image(*a, **k), a[0].words))
    monkeypatch.setattr(
        View, "stamp", lambda *a: stamped.append(a[1].info.get("name")) or stamp(*a)
    )
    grid = box(*DOMAINS[name])
    sites = np.random.default_rng(0).uniform(size=(count, grid.dimension))
    names = [f"W{i}" for i in range(count)]
    plotter(SensorScene(grid, sites, [0, 1], names, length_unit="km"), off_screen=True).close()
    written = set(stamped) - {None}
    assert {"W0", "W1"} <= written and {"Chosen (2)", "x (km)"} <= lettered.keys()
    if count == 12:
        assert written == set(names) and "Not chosen (10)" in lettered
    else:
        assert len(written) > 10
        assert f"Not chosen (398; room to name {len(written) - 2})" in lettered


def _tagged(image, name):
    image.info["name"] = name
    return image


def test_long_names_stay_apart():
    names = [f"Northern monitoring station by the old water works, well {n}" for n in (1, 2)]
    for lines in (1, 2):
        first, second = (stamps.wrapped(name, 20, lines) for name in names)
        assert first != second and len(first) == lines and max(map(len, first)) <= 20
