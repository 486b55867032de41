"""Fields from netCDF grids. SciPy writes the files, and closed forms give the values."""

from datetime import datetime

import numpy as np
import pytest
from mpi4py import MPI
from scipy.io import netcdf_file

import fem_oed as oed
from fem_oed.fem.meshing import meshes
from fem_oed.runtime.console import recorded

UTM = oed.Projection("EPSG:32633")
HOURS = ("time",), [0, 3, 6, 12], {"units": "hours since 2025-03-01 00:00:00"}
LON, LAT = np.arange(17, 18.1, 0.25), np.arange(61, 59, -0.5)
CORNER = UTM.to_xy([17.4, 59.9])[0].round()


def written(path, **variables):
    with netcdf_file(path, "w") as file:
        for name, (dimensions, values, attributes) in variables.items():
            values = np.asarray(values)
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            variable = file.createVariable(name, "h" if values.dtype == "i2" else "d", dimensions)
            variable[...] = values
            for key, value in attributes.items():
                setattr(variable, key, value)
    return path


def warmth(hour, lon, lat):
    return hour + 4 * lon - 2 * lat + 8 * (lon - 17) * (lat - 60)


def weather(folder, **changes):
    on_grid = ("time", "latitude", "longitude")
    hour, lat, lon = np.meshgrid(HOURS[1], LAT, LON, indexing="ij")
    packing = {"scale_factor": 0.25, "add_offset": -50.0, "_FillValue": np.int16(-999)}
    packed = (4 * (warmth(hour, lon, lat) + 50)).astype("i2")
    holed = np.where((hour == 6) & (lat == 60) & (lon == 17.5), -999, packed).astype("i2")
    packed[:, 0, 0] = -999  # far from the site
    variables = {
        "time": HOURS,
        "latitude": (("latitude",), LAT, {}),
        "longitude": (("longitude",), LON, {}),
        "depth": (("depth",), [0.5, 10], {}),
        "T": (on_grid, packed, packing),
        "holed": (on_grid, holed, packing),
        "salt": (("depth", *on_grid[1:]), np.stack([lon[0], 2 * lon[0]]), {}),
        "u": (on_grid, 0 * hour, {"units": "m s**-1", "standard_name": "eastward_wind"}),
        "v": (on_grid, 1 + hour, {"units": "m/s"}),
    }
    return written(folder / "weather.nc", **variables | changes)


@pytest.fixture(scope="module")
def mesh():
    return meshes.rectangle([CORNER, CORNER + 2e4], [4, 4], MPI.COMM_SELF)


def nodes(function):
    return function.function_space.tabulate_dof_coordinates()[:, :2]


def at(field, time):
    field.update(time)
    return field.expression.x.array.reshape(len(nodes(field.expression)), -1).squeeze()


def north_on_map(xy):
    """From the convergence of the meridians in a transverse Mercator map of a sphere."""
    lon, lat = np.radians(UTM.to_lonlat(xy)).T
    angle = np.arctan(np.tan(lon - np.radians(15)) * np.sin(lat))
    return np.column_stack([-np.sin(angle), np.cos(angle)])


def test_packed_values_dates_and_a_turned_wind(mesh, tmp_path):
    run = oed.TimeGrid(6 * 3600, 2, 2, start=datetime.fromisoformat("2025-03-01T03:00+02:00"))
    scalar = oed.read_grid(weather(tmp_path), "T", mesh, run, crs=UTM)
    xy = nodes(scalar.expression)
    assert at(scalar, 1.5 * 3600) == pytest.approx(warmth(2.5, *UTM.to_lonlat(xy).T), abs=1e-9)
    wind = oed.read_grid(weather(tmp_path), ["u", "v"], mesh, run, crs=UTM)
    assert at(wind, 6 * 3600) == pytest.approx(8 * north_on_map(xy), abs=1e-4)
    deep = oed.read_grid(weather(tmp_path), "salt", mesh, crs=UTM, select={"depth": 10})
    assert deep.x.array == pytest.approx(2 * UTM.to_lonlat(xy)[:, 0])


def test_a_global_grid_is_joined_at_greenwich(tmp_path):
    lon, britain = np.arange(0, 360, 2.0), oed.Projection("EPSG:32630")
    path = written(
        tmp_path / "world.nc",
        lon=(("lon",), lon, {}),
        lat=(("lat",), [50, 52], {}),
        f=(("lon", "lat"), np.tile((lon[:, None] + 180) % 360 - 180, 2), {}),
    )
    mesh = meshes.rectangle(britain.to_xy([[-0.3, 51], [0.3, 51.4]]), [3, 3], MPI.COMM_SELF)
    found = oed.read_grid(path, "f", mesh, crs=britain)
    assert found.x.array == pytest.approx(britain.to_lonlat(nodes(found))[:, 0])


def test_a_curved_grid_with_components_along_it(mesh, tmp_path):
    j, i = np.mgrid[-6:7, -7:8]
    along, across = np.array([0.8, 0.6]), np.array([-0.6, 0.8])
    xy = CORNER + 6e3 * (i[..., None] * along + (j * (1 + i / 40))[..., None] * across)
    lon, lat = UTM.to_lonlat(xy.reshape(-1, 2)).T.reshape(2, *i.shape)
    path = written(
        tmp_path / "ocean.nc",
        nav_lon=(("j", "i"), lon, {"units": "degrees_east"}),
        nav_lat=(("j", "i"), lat, {"units": "degrees_north"}),
        plane=(("j", "i"), (xy - CORNER) @ [1, -2], {}),
        u=(("j", "i"), 0 * i, {"standard_name": "sea_water_x_velocity"}),
        v=(("j", "i"), 0 * i + 2, {"standard_name": "sea_water_y_velocity"}),
    )
    plane = oed.read_grid(path, "plane", mesh, crs=UTM)
    assert plane.x.array == pytest.approx((nodes(plane) - CORNER) @ [1, -2], abs=1e-3)
    current = oed.read_grid(path, ["u", "v"], mesh, crs=UTM).x.array.reshape(-1, 2)
    assert np.allclose(current, 2 * across)
    beyond = meshes.rectangle([CORNER, CORNER + 9e4], [2, 2], MPI.COMM_SELF)
    with pytest.raises(oed.InputError, match="does not cover the site"):
        oed.read_grid(path, "plane", beyond, crs=UTM)


def test_a_grid_on_another_map_in_kilometres(mesh, tmp_path):
    x, y = np.array([1900.0, 2000]), np.array([8300.0, 8500])
    mapped = {"grid_mapping": "map"}
    mercator = {"grid_mapping_name": "mercator", "earth_radius": 6378137.0}
    mercator |= {"longitude_of_projection_origin": 0.0, "standard_parallel": 0.0}
    path = written(
        tmp_path / "model.nc",
        x=(("x",), x, {"units": "km"}),
        y=(("y",), y, {"units": "km"}),
        map=(("one",), [0], mercator),
        u=(("y", "x"), np.zeros((2, 2)), mapped),
        v=(("y", "x"), [x, x], mapped),
    )
    found = oed.read_grid(path, ["u", "v"], mesh, crs=UTM)
    own_x = 6378.137 * np.radians(UTM.to_lonlat(nodes(found))[:, :1])
    assert found.x.array.reshape(-1, 2) == pytest.approx(
        own_x * north_on_map(nodes(found)), abs=0.1
    )


def test_depths_and_plain_times_on_a_solid(tmp_path):
    axes = {"t": [0, 2], "depth": [0, 1, 4], "y": [0, 1], "x": [0, 0.3, 1]}
    t, depth, y, x = np.meshgrid(*axes.values(), indexing="ij")
    coordinates = {name: ((name,), values, {}) for name, values in axes.items()}
    path = written(tmp_path / "a.nc", **coordinates, f=(tuple(axes), t + x * y * depth, {}))
    mesh = meshes.box([[0, 0, -3], [1, 1, 0]], [2, 2, 2], MPI.COMM_SELF)
    field = oed.read_grid(path, "f", mesh, oed.TimeGrid(2, 2, 2))
    points = field.expression.function_space.tabulate_dof_coordinates()
    assert at(field, 0.5) == pytest.approx(0.5 - points.prod(axis=1))


CASE = f"""
mesh = {{ rectangle = {[CORNER.tolist(), (CORNER + 2e4).tolist()]}, cells = [4, 4], crs = 32633 }}
time = {{ start = 2025-03-01T01:00:00, unit = "h", end = 6, steps = 2, windows = 2 }}
sensors = {{ points = [{{ lon = 17.5, lat = 60 }}], noise_std = 1 }}
background = {{ mean = {{ file = "weather.nc", name = "T" }}, std = 1, correlation_length = 1e4 }}
[model]
diffusivity = 1e9
velocity = {{ file = "weather.nc", name = ["u", "v"], factor = 3600 }}
"""


def case(folder, settings, **changes):
    weather(folder, **changes)
    (folder / "case.toml").write_text(CASE)
    return oed.load_case(folder / "case.toml", MPI.COMM_SELF, settings)


def test_a_case_takes_its_start_and_its_wind_from_a_grid(tmp_path):
    apart = [{"file": "weather.nc", "name": name, "factor": 3600} for name in "uv"]
    for settings in ({}, {"model.velocity": apart}):
        problem = case(tmp_path, settings)
        xy = problem.model.field_model.V.tabulate_dof_coordinates()[:, :2]
        assert problem.mean == pytest.approx(warmth(1, *UTM.to_lonlat(xy).T))
        grid = problem.model.domain.grid()  # with the wind after the first step, at 4 o'clock
        assert grid.velocity[:, :2] / 3600 == pytest.approx(
            5 * north_on_map(grid.points[:, :2]), abs=1e-4
        )
        assert not problem.source.warnings
    with recorded() as notes:
        case(tmp_path, {"model.velocity.factor": None})
    assert sum("set factor = 3600" in note for note in notes) == 2


@pytest.mark.parametrize(
    ("settings", "changes", "words"),
    [
        ({"time.end": 12}, {}, "do not cover the run: .* to 2025-03-01 12:00:00 UTC"),
        ({}, {"longitude": (("longitude",), LON - 0.5, {})}, "does not cover the site: its 'lon"),
        ({"model.source": {"file": "weather.nc", "name": "holed"}}, {}, "fill values at .* 06:00"),
        ({"background.mean.name": "salt"}, {}, r"select = \{ depth = 0.5 \}"),
        ({"background.mean.name": "t2m"}, {}, "no array 't2m'. Its arrays: 'T'"),
        ({"model.velocity.name": ["v", "u"]}, {}, "eastward_wind, but is listed second"),
        ({"model.velocity.name": "u"}, {}, "Name one for each axis"),
        ({"time.start": None, "time.unit": None}, {}, "Set time.start"),
        ({"mesh.crs": None, "sensors.points": [CORNER.tolist()]}, {}, "Set mesh.crs"),
    ],
)
def test_mistakes_are_named(settings, changes, words, tmp_path):
    with pytest.raises(oed.InputError, match=words):
        case(tmp_path, settings, **changes)


def test_a_file_that_was_cut_short(mesh, tmp_path):
    path = weather(tmp_path)
    path.write_bytes(path.read_bytes()[:-1200])
    with pytest.raises(oed.InputError, match="truncated"):
        oed.read_grid(path, "salt", mesh, crs=UTM, select={"depth": 10})
