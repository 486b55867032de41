"""What the pictures of designs and estimates are given to show, and `plot()`."""

import io

import numpy as np
import pytest
import pyvista as pv
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from PIL import Image, ImageColor
from problems import POINTS, square

import fem_oed as oed
from fem_oed.api.pictures.marks import marks_of
from fem_oed.report import style


@pytest.mark.ranks
def test_known_sources_are_told_from_unknown_ones():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 10, 10)
    V, (x, y) = fem.functionspace(domain, ("P", 1)), ufl.SpatialCoordinate(domain)
    leak, spill = fem.Constant(domain, 2.0), fem.Constant(domain, 50.0)

    def blob(a, b):
        return ufl.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.02)

    model = oed.AdvectionDiffusion(
        V,
        oed.TimeGrid(1, 2, 2),
        diffusivity=0.1,
        source=blob(0.2, 0.8) + spill * blob(0.8, 0.2),
        point_sources=[oed.PointSource([0.3, 0.4], 1.0), oed.PointSource([0.6, 0.7], 3 * leak)],
    )
    unknowns = {"leak": oed.Unknown(leak, std=1), "spill": oed.Unknown(spill, std=1)}
    sensors = oed.PointSensors(V, POINTS, 0.1)
    marks = marks_of(oed.Problem(model, background=None, sensors=sensors, unknowns=unknowns), None)
    assert marks.unknowns["leak"].tolist() == [[0.6, 0.7]]
    point, extent = marks.sources.values()
    assert point.tolist() == [[0.3, 0.4]]
    # The blob has half its height at 0.118, so five nodes are within it.
    assert len(extent) == 5 and np.linalg.norm(extent - (0.2, 0.8), axis=1).max() < 0.118


@pytest.mark.ranks
def test_scenes_take_titles_units_and_all_names(tmp_path, monkeypatch):
    drawn = {}
    monkeypatch.setattr(oed.Design, "_report", lambda *_: None)
    for result in (oed.Design, oed.Estimate):
        monkeypatch.setattr(result, "_draw", lambda _, s: drawn.update({p.stem: s[p] for p in s}))
    plain, folder = square(), MPI.COMM_WORLD.bcast(tmp_path)
    report = oed.Report(title="Lake", quantity="nitrate", unit="mg/l", length_unit="km")
    background = oed.BiLaplacian(plain.model.V, 0.2, 3.0)
    problem = oed.Problem(plain.model, background=background, sensors=plain.sensors, report=report)
    design = oed.place(problem, 2)
    design.save(folder)
    oed.assimilate(problem, np.ones((4, 2)), sensors=design.indices).save(folder)
    if MPI.COMM_WORLD.rank == 0:
        assert {(scene.title, scene.length_unit) for scene in drawn.values()} == {("Lake", "km")}
        assert drawn["sensors"].names == list("01234")
        assert drawn["std"].label == "Standard deviation (mg/l)"
        assert drawn["estimate"].label == "Nitrate (mg/l)"
        for scene in (drawn["std"], drawn["estimate"]):
            assert sorted(scene.names) == sorted(design.names)
            np.testing.assert_allclose(scene.sensors, POINTS[list(map(int, scene.names))])


def test_a_plotter_shows_itself_with_what_was_added():
    def count(colour):
        pixels = np.asarray(Image.open(io.BytesIO(plotter._repr_png_())).convert("RGB"))
        return (pixels == ImageColor.getrgb(colour)).all(axis=2).sum()

    plotter = oed.place(square(), 2).plot(off_screen=True)
    assert type(plotter) is pv.Plotter
    assert count(style.CHOSEN) > 500 and count("#00ff00") == 0
    plotter.add_mesh(pv.Sphere(radius=0.1, center=(0.5, 0.2, 0)), color="#00ff00", lighting=False)
    assert count("#00ff00") > 10_000
    plotter.show(return_img=True)  # which closes it
    assert count("#00ff00") > 10_000
