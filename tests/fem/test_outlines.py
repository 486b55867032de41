"""Meshes of GeoJSON outlines, and cases in longitude and latitude."""

import json

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from mpi4py import MPI

import fem_oed as oed
from fem_oed.case.load import CaseFile
from fem_oed.runtime.console import recorded
from fem_oed.runtime.ranks import on_root

COMM = MPI.COMM_WORLD
UTM = "EPSG:32633"


def box(left, bottom, right, top):
    return [[left, bottom], [right, bottom], [right, top], [left, top], [left, bottom]]


def feature(kind, coordinates, **properties):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def written(folder, *features, **members):
    text = json.dumps({"type": "FeatureCollection", "features": features, **members})
    on_root(COMM, lambda: (folder / "site.geojson").write_text(text))
    return folder / "site.geojson"


def corners(mesh, dim, entities):
    """Those of all ranks' entities, each once."""
    owned = entities[entities < mesh.topology.index_map(dim).size_local]
    x = mesh.geometry.x[dmesh.entities_to_geometry(mesh, dim, owned)][..., :2]
    return np.concatenate(mesh.comm.allgather(x))


def length(mesh, groups, name):
    return np.linalg.norm(np.diff(corners(mesh, 1, groups.facets(name)), axis=1), axis=2).sum()


def areas(triangles):
    return np.abs(np.linalg.det(triangles[:, 1:] - triangles[:, :1])) / 2


YARD = feature("Polygon", [box(0, 0, 100, 60), box(10, 10, 20, 30), box(70, 40, 75, 45)])


@pytest.mark.ranks
def test_groups_have_the_lengths_and_areas_that_were_drawn(shared_path):
    path = written(
        shared_path,
        feature("LineString", [[33, 0.004], [100, 0], [100, 17]], name="river"),
        feature("LineString", [[0, 20], [0, 0], [7, 0]], name="fence"),
        feature("LineString", [[30, 40], [60, 40]], name="drain"),
        feature("Polygon", [box(10, 10, 20, 30)], name="barn"),
        feature("Polygon", [box(80, 10, 90, 14)], Name="shed", hole=True),
        feature("Polygon", [box(40, 30, 50, 60)], name=1),
        YARD,
    )
    with recorded() as notes:
        mesh, groups = oed.read_outline(path, 5, refine_near=[[60, 20]], fine_size=0.5)
    assert not notes
    lengths = {"outer": 320, "hole1": 60, "hole2": 20, "hole3": 28, "holes": 108}
    lengths |= {"river": 84, "fence": 27, "drain": 30, "barn": 60, "shed": 28, 1: 80}
    assert {name: length(mesh, groups, name) for name in lengths} == pytest.approx(lengths)
    assert areas(corners(mesh, 2, groups.cells(1))).sum() == pytest.approx(300)
    triangles = corners(mesh, 2, groups.cells("outline"))
    assert areas(triangles).sum() == pytest.approx(6000 - 200 - 25 - 40)

    sides = np.sqrt(areas(triangles) * 4 / np.sqrt(3))
    at_source = (np.abs(triangles - [60, 20]).max(axis=2) < 1e-9).any(axis=1)
    assert sides[at_source].mean() == pytest.approx(0.5, rel=0.3)
    assert np.median(sides[triangles[:, 0, 0] < 40]) == pytest.approx(5, rel=0.15)

    alone, all_groups = oed.read_outline(
        path, 5, MPI.COMM_SELF, refine_near=[[60, 20]], fine_size=0.5
    )
    same = corners(alone, 2, all_groups.cells("outline"))
    assert np.array_equal(*(np.unique(np.sort(x, axis=1), axis=0) for x in (same, triangles)))


def test_lines_that_only_roughly_fit_are_named_with_a_warning(tmp_path):
    path = written(
        tmp_path,
        YARD,
        feature("LineString", [[20, 60.4], [50, 59.5], [90, 60.3]], name="shore"),
        feature("LineString", [[50, -60], [50, 60]], name="road"),
        feature("Point", [5, 5]),
    )
    with recorded() as notes:
        mesh, groups = oed.read_outline(path, 10)
    assert [length(mesh, groups, name) for name in ("shore", "road")] == pytest.approx([70, 60])
    for words in ("feature(s) 4 have no name", "'shore' runs up to 0.5", "50% of feature 'road'"):
        assert any(words in note for note in notes), notes


def test_projection_against_the_definition_of_utm():
    # On the central meridian x is 500 km, and y is 0.9996 of the arc from the equator.
    latitudes = np.radians(np.linspace(0, 52.5, 20001))
    squared = 0.00669437999014
    radii = 6378137 * (1 - squared) / (1 - squared * np.sin(latitudes) ** 2) ** 1.5
    expected = [500e3, 0.9996 * np.trapezoid(radii, latitudes)]
    utm = oed.Projection(UTM)
    assert utm.to_xy([15, 52.5])[0] == pytest.approx(expected, abs=1e-2)
    assert utm.to_lonlat(expected)[0] == pytest.approx([15, 52.5], abs=1e-7)


CASE = """
mesh = { outline = "site.geojson", size = 200, crs = "EPSG:32633" }
model = { diffusivity = 1e4, boundary = [{ where = "river", dirichlet = 0 }] }
time = { end = 10, steps = 2, windows = 2 }
unknowns.tank = { enters = "source", at = { lon = 13.404, lat = 52.503 }, std = 1 }
unknowns.pit = { enters = "source", at = "pit", std = 1 }
sensors = { file = "sites.csv", noise_std = 1e-6 }
[design]
count = 2
criterion = "variance"
target.points = { file = "sites.csv" }
"""
SITES = {"A": [13.405, 52.504], "007": [13.415, 52.506], "C": [13.419, 52.501]}
FIELD = box(13.4, 52.5, 13.42, 52.51)


def site(folder, ring=FIELD, header="name,Longitude,Latitude"):
    river = feature("LineString", ring[:2], name="river")
    written(
        folder, feature("Polygon", [ring]), river, feature("Point", [13.41, 52.507], name="pit")
    )
    rows = [f"{name},{lon},{lat}" for name, (lon, lat) in SITES.items()]
    (folder / "sites.csv").write_text("\n".join([header, *rows]))
    (folder / "case.toml").write_text(CASE)
    return folder / "case.toml"


def test_a_case_in_longitude_and_latitude(tmp_path):
    case = CaseFile(site(tmp_path), COMM)
    problem, utm = case.problem(), oed.Projection(UTM)
    assert not problem.source.warnings
    assert np.allclose(problem.sensors.positions, utm.to_xy(list(SITES.values())), rtol=1e-12)
    assert np.array_equal(problem.plan.target.points, problem.sensors.positions)
    mesh = problem.model.field_model.V.mesh
    for source in utm.to_xy([[13.404, 52.503], [13.41, 52.507]]):
        distances = np.sort(np.linalg.norm(mesh.geometry.x[:, :2] - source, axis=1))
        assert distances[0] < 1e-6 and distances[4] < 70

    oed.place(problem, method="greedy").save(tmp_path / "out", pictures=False)
    layer = json.loads((tmp_path / "out" / "sensors.geojson").read_text())["features"]
    found = {each["properties"]["name"]: each["geometry"]["coordinates"] for each in layer}
    assert found == {name: pytest.approx(SITES[name], abs=1e-9) for name in ("A", "007")}

    grid = {"from": "pit", "to": {"lon": 13.415, "lat": 52.509}, "count": [2, 2]}
    moved = {"unknowns.tank.at.lon": 13.406, "sensors.file": None, "sensors.grid": grid}
    other = case.problem(moved)
    assert other.model.field_model.V.mesh is mesh
    assert utm.to_lonlat(other.sensors.positions)[-1] == pytest.approx([13.415, 52.509])


@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        ({"ring": [FIELD[i] for i in (0, 1, 3, 2, 0)]}, {}, r"crosses itself at \(13.41, 52.505\)"),
        ({"ring": [point[::-1] for point in FIELD]}, {}, "mesh.outline: .* seem to be swapped"),
        ({"header": "name,lat,lon"}, {}, "sites.csv: longitude and latitude seem to be swapped"),
        ({}, {"unknowns.tank.at": {"lat": 13.404, "lon": 52.503}}, "tank.at: .* swapped"),
        ({}, {"unknowns.tank.at": [13.404, 52.503]}, "tank.at: .* Write degrees as"),
        ({}, {"unknowns.pit.at": "pitt"}, "Did you mean 'pit'"),
        ({}, {"mesh.crs": "EPSG:999999"}, "mesh.crs: 'EPSG:999999' is no known"),
        ({}, {"mesh.crs": "EPSG:4326"}, "mesh.crs: .* is not a map"),
        ({}, {"mesh.crs": "EPSG:32614"}, 'far outside the area .* "EPSG:32633"'),
        ({}, {"mesh.crs": None}, 'seem to be longitudes .* crs = "EPSG:32633"'),
        ({}, {"mesh.size": 1e-4}, "Use a larger size"),
    ],
)
def test_mistakes_are_named(change, settings, words, tmp_path):
    with pytest.raises(oed.InputError, match=words):
        oed.load_case(site(tmp_path, **change), set=settings)


def test_a_layer_that_states_its_own_system(tmp_path):
    # Web Mercator, from its formulas.
    lon, lat = np.radians(FIELD).T
    ring = 6378137 * np.column_stack([lon, np.arcsinh(np.tan(lat))])
    member = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}
    path = written(tmp_path, feature("MultiPolygon", [[ring.tolist()]]), crs=member)
    x = oed.read_outline(path, 500, crs=UTM)[0].geometry.x[:, :2]
    lonlat = oed.Projection(UTM).to_lonlat(x)
    assert [*lonlat.min(0), *lonlat.max(0)] == pytest.approx([13.4, 52.5, 13.42, 52.51], abs=1e-5)
    with recorded() as notes:
        oed.read_outline(path, 500, crs=3857)
    assert "changes lengths at the site by 64" in notes[0]
