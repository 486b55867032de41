"""The two site demos. Their pinned figures are those of docs/sites.md."""

from runpy import run_path

import meshio
import numpy as np
import pytest
from support import DATA, ROOT

import fem_oed as oed

AIR, MESHES = ROOT / "demos" / "air_quality", ROOT / "meshes"


def test_the_wind_conserves_air_and_crosses_no_wall():
    saved = meshio.read(MESHES / "site_wind.vtu")
    x, cells, wind = saved.points, saved.cells[0].data, saved.cell_data["U"][0]
    edges = np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]], axis=2)
    fluxes = np.cross(wind[:, None], x[edges[..., 1]] - x[edges[..., 0]])[..., 2].ravel()
    distinct, first, which, sides = np.unique(
        edges.reshape(-1, 2), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    assert fluxes == pytest.approx(fluxes[first][which], abs=1e-10)
    walls = (sides == 1) & ~np.isin(x[distinct, 0], [0, 600]).all(axis=1)
    assert walls.sum() > 200 and fluxes[first][walls] == pytest.approx(0, abs=1e-10)
    assert abs(fluxes[first][(x[distinct, 0] == 0).all(axis=1)]).sum() == pytest.approx(2 * 400)

    mesh, groups = oed.read_mesh(MESHES / "site.msh")
    again = run_path(MESHES / "site_wind.py")["wind"](mesh, groups.facets("buildings"))
    assert np.sort(again, axis=0) == pytest.approx(np.sort(wind[:, :2], axis=0), abs=1e-9)


def test_air_quality():
    problem = oed.load_case(AIR / "case.toml")
    design = oed.place(problem, time_limit=100)
    assert design.warnings == [] and design.proved_optimal
    assert design.phi == pytest.approx(224.951955, rel=1e-7)
    assert design.cost <= 30000 and {"School", "Town hall"} < set(design.names)
    assert not (design.positions > [380, 290]).all(axis=1).any()

    estimate = oed.assimilate(problem, AIR / "readings.csv")
    assert np.flatnonzero(np.isfinite(estimate.readings[0])).tolist() == sorted(design.indices)
    truth, average = problem.truth, problem.model.domain.average(None)
    states = truth.model.trajectory(truth.initial)
    errors = [guess - states for guess in (problem.forecast, estimate.states)]
    before, after = (np.sqrt(np.sum(e * (average @ e), axis=0).mean()) for e in errors)
    assert (before, after) == pytest.approx((5.30, 1.87), abs=0.005)


def test_wall():
    design = oed.place(oed.load_case(ROOT / "demos" / "wall3d" / "case.toml"), time_limit=100)
    assert design.warnings == [] and design.proved_optimal
    assert design.names == ["Skirting 1", "Skirting 2", "Cornice 1", "Cornice 3"]
    figures = design.target_std_prior, design.target_std_posterior
    assert figures == pytest.approx((1.062, 0.611), abs=5e-4)


def test_twin_experiments_find_the_error_that_the_posterior_predicts():
    script, problem = run_path(AIR / "twin_experiments.py"), oed.load_case(DATA / "small2d.toml")
    errors = script["Twins"](problem, 2000, 0).assimilation()([1, 6, 11])
    found, error = script["root_and_error"](errors)
    exact = oed.evaluate(problem, [1, 6, 11], criterion="variance").target_std_posterior
    assert abs(found - exact) < 3 * error < 0.05 * exact
