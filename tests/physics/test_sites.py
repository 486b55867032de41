"""The site demos. The figures that are pinned are those of docs/guides."""

from runpy import run_path

import numpy as np
import pytest
from support import ROOT

import fem_oed as oed


def test_the_town_s_air_is_the_region_s_plus_its_roads():
    settings = {"scenarios": None, "time.end": "1d"}
    problem = oed.load_case(ROOT / "demos" / "air_quality" / "case.toml", set=settings)
    means = problem.sensors.read(problem.forecast)[:, 1]
    assert problem.concerns() == []
    # Far from the high street, a west wind of 3.5 m/s dilutes the ring road's line source alone.
    ring_road = 1.5 * 15 * np.sqrt(np.pi) / 3.5
    assert means[problem.sensors.indices(["North 2"])] == pytest.approx(20 + ring_road, abs=1.5)


@pytest.mark.slow
def test_wall():
    design = oed.place(oed.load_case(ROOT / "demos" / "wall3d" / "case.toml"), time_limit=100)
    assert design.warnings == [] and design.proved_optimal
    assert design.names == ["Skirting 1", "Skirting 2", "Cornice 1", "Cornice 3"]
    figures = design.target_std_prior, design.target_std_posterior
    assert figures == pytest.approx((1.062, 0.611), abs=5e-4)


def test_the_groundwater_design_gets_the_error_that_it_promises():
    script = run_path(ROOT / "benchmarks" / "site_twins.py")
    problem = oed.load_case(ROOT / "demos" / "groundwater" / "case.toml", set={"mesh.size": 130})
    design, twins = oed.place(problem, method="greedy"), script["Twins"](problem, 400)
    squares = twins.squares(list(design.indices))
    assert abs(squares.mean() - design.target_std_posterior**2) < 3 * squares.std() / 20
    assert squares.mean() < twins.squares(script["evenly_spaced"](problem, 24)[0]).mean()
