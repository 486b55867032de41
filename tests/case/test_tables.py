import csv
import io
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from support import DATA

from fem_oed.case.clock import Clock
from fem_oed.case.sensor_names import parse_sensors
from fem_oed.case.tables.readings import read_readings
from fem_oed.case.tables.series import read_series
from fem_oed.case.tables.sites import read_points, read_sites
from fem_oed.operators.sensing.candidates import Candidates
from fem_oed.operators.sensing.sensors import Sensors
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.console import recorded
from fem_oed.runtime.errors import InputError

NAMES = ["Weir", "Château d'eau", "Pump, north", "007"]
POINTS = [[0.15, 0.1], [0.7, 0.475], [1.3, 0.85], [1.85, 0.1]]
NOISE = [0.03, 0.05, 0.02, 0.03]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def save(content, name="table.csv"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return save


def workbook(**sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


def problem(names=None):
    """What the readers need of a problem: small2d's times, and twelve sites or named ones."""
    sensors = Sensors(np.eye(4 if names else 12), 1, names=names, positions=names and POINTS)
    time = TimeGrid(1, 12, 4)
    return SimpleNamespace(
        time=time,
        sensors=sensors,
        candidates=Candidates(sensors, time),
        comm=MPI.COMM_WORLD,
        source=None,
    )


def assert_sample(sites):
    assert (sites.names, sites.points.tolist(), sites.noise_std.tolist()) == (NAMES, POINTS, NOISE)


@pytest.mark.parametrize("path", sorted((DATA / "inputs").glob("sites*")), ids=lambda p: p.name)
def test_saved_sites_read_as_the_clean_ones(path):
    with recorded() as warnings:
        assert_sample(read_sites(path, 2))
    assert not warnings


def test_workbook(saved):
    rows = [["Survey"], [], ["Site", "Easting (m)", "Y", "noise_std"]]
    rows += [[name, *point, noise] for name, point, noise in zip(NAMES, POINTS, NOISE, strict=True)]
    columns = {"x": "Easting", "name": "Site"}
    assert_sample(read_sites(saved(workbook(notes=[["a"]], b=rows)), 2, columns=columns))
    path = saved(workbook(old=rows[:4], new=rows))
    assert_sample(read_sites(path, 2, sheet="new", columns=columns))
    with pytest.raises(InputError, match="'old', 'new'"):
        read_sites(path, 2, columns=columns)
    with pytest.raises(InputError, match="'=1/50' is not a number"):
        read_sites(saved(workbook(a=[["x", "noise_std"], [1, "=1/50"]])), 1)


def test_bias_columns(saved):
    path = saved("x,bias_std,Drift (min)\n1,0,6h\n2,,2\n3,0.5,\n")
    sites = read_sites(path, 1, columns={"bias_time": "Drift"}, clock=Clock(datetime(2024, 1, 1)))
    np.testing.assert_array_equal(sites.bias_std, [0, np.nan, 0.5])
    np.testing.assert_array_equal(sites.bias_time, [21600, 120, np.nan])
    assert read_sites(path, 1).bias_time is None


def test_points_ignore_other_columns(saved):
    with recorded() as warnings:
        path = saved("name,x,y,z,costs,noise_std\nWeir,1,2,3,4,bad\n")
        points, names = read_points(path, 2, MPI.COMM_WORLD)
    assert (points.tolist(), names, warnings) == ([[1, 2]], ["Weir"], [])


@pytest.mark.parametrize("text", ["time,sensor,value\n", "time,Weir\n", "time,Weir\n0,NA\n"])
def test_no_reading_is_a_warning(saved, text):
    with recorded() as warnings:
        readings = read_readings(saved(text), problem(NAMES))
    assert readings.shape == (5, 4) and np.isnan(readings).all()
    assert len(warnings) == 1 and "no reading" in warnings[0]


def test_own_sensors_csv(saved):
    text = (
        "index,name,x,y,z,noise_std,cost,fixed\n4,'=A1,1,2,,0.1,3,true\n9,9,2,1,0.0,0.1,1,false\n"
    )
    with recorded() as warnings:
        sites = read_sites(saved(text), 2)
    assert (sites.names, sites.status, warnings) == (["=A1", "9"], ["fixed", ""], [])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n0,15,0,1\n", "row 2: its cells do not line up"),
        ("x,y,,\n0,15,0,1\n", "row 2: its cells do not line up"),
        ("x;y\n1.234;5\n", "may be 1.234 or 1234"),
        ("x\ty\n1,234\t5\n", "may be 1.234 or 1234"),
        ("x,y,X\n1,2,3\n", "mean the same"),
        ("x,y\nnan,1\n1,1\n1,\n", r"(?s)row 2: column 'x'.*row 4: column 'y': the cell is empty"),
        ("name,x,y\na,1,1\na,2,2\n", "row 3.*repeated from row 2"),
        ("x,y,noise_std\n1,1,0\n", "not above 0"),
        ("x,y,noise_std (%)\n1,1,2\n", "relative"),
        ("x,y,bias_std\n1,1,-1\n", "negative"),
        ("x,y,bias_std (%)\n1,1,2\n", "relative"),
        ("x,y,bias_time\n1,1,0\n", "not above 0"),
        ("x,y,bias_time\n1,1,6h\n", "needs time.start"),
        ("x,y,status\n1,1,fixd\n", "Did you mean 'fixed'"),
        ('x,y,name\n1,1,"a\n2,2,b\n', "row 2: a quote is not closed"),
        ('x,y,name\n1,1,"a\n2,2,b', "row 2: a quote is not closed"),
        ("east,north\n1,2\n", "'east', 'north'"),
        ("name,x,y\na,1,1\nTotal,1,1\n", "row 3: 'Total' looks like a summary"),
        ("x,y\nn/a,n/a\n1,1\n", "row 2: column 'x'"),
        ("x,y\n", "no rows"),
        ("", "no header"),
        (b"PK\x03\x04 cut short", "xlsx"),
    ],
)
def test_bad_sites(saved, text, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read_sites(path := saved(text), 2)
    assert str(refusal.value).startswith(str(path))


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("x,y,costs\n1,2,3\n", "Head it 'cost'"),
        ("x,y,z\n1,2,3\n", "mesh is 2D"),
        ("x (km),y\n1,2\n", "not converted"),
        ("x;y\n1.200;0,5\n", "read as thousands"),
    ],
)
def test_nothing_is_assumed_in_silence(saved, text, notice):
    with recorded() as warnings:
        read_sites(saved(text), 2)
    assert notice in warnings[0]


@given(
    sites=st.dictionaries(
        st.text("abé07,;\"' ", min_size=1, max_size=6).filter(lambda s: s == " ".join(s.split())),
        st.tuples(st.floats(-1e7, 1e7), st.floats(-1e7, 1e7)),
        min_size=1,
        max_size=4,
    ),
    separator=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    title=st.booleans(),
)
def test_any_dialect_is_read_exactly_or_called_ambiguous(
    saved, sites, separator, mark, encoding, title
):
    text = io.StringIO()
    rows = [["Sites, 2024"], []] * title + [[" Name", "X (m)", "y"]]
    rows += [[name, *(repr(c).replace(".", mark) for c in point)] for name, point in sites.items()]
    csv.writer(text, delimiter=separator).writerows(rows)
    try:
        read = read_sites(saved(text.getvalue().encode(encoding)), 2)
    except InputError as error:
        assert "may be" in str(error)
    else:
        assert dict(zip(read.names, map(tuple, read.points), strict=True)) == sites


@given(st.binary(max_size=40) | st.text('01.,;e-"\n\t x#', max_size=40).map(str.encode))
def test_any_rows_give_finite_sites_or_a_message(saved, body):
    path = saved(b"x,y\n" + body)
    try:
        assert np.isfinite(read_sites(path, 2).points).all()
    except InputError as error:
        assert str(error).startswith(str(path))


def test_both_layouts_of_readings():
    expected = np.full((5, 12), np.nan)
    for t, sensor, value in np.loadtxt(DATA / "small2d_readings.csv", delimiter=",", skiprows=1):
        expected[round(4 * t), int(sensor)] = value
    for path in (DATA / "small2d_readings.csv", DATA / "inputs" / "readings_wide.csv"):
        np.testing.assert_array_equal(read_readings(path, problem()), expected)


def test_all_bad_readings_at_once(saved):
    text = "time,sensor,value\n0,Weir,1\n0,#0,2\n0.3,007,1\n1,Wier,1\n1,7,1\n1,007,inf\n"
    with pytest.raises(InputError) as refusal:
        read_readings(saved(text), problem(NAMES))
    causes = ["conflicts with 1 in row 2", "nearest is 0.25", "'Weir'?", "no sensor '7'", "'inf'"]
    lines = str(refusal.value).split("\n")[1:]
    for row, (line, cause) in enumerate(zip(lines, causes, strict=True), 3):
        assert f"row {row}:" in line and cause in line


def test_a_column_of_numbers_must_be_a_sensor(saved):
    assert read_readings(saved("time,Weir (m),Notes\n0,2,ok\n"), problem(NAMES))[0, 0] == 2
    for text in ("time,Weir,Pump\n0,2,3\n", "time,Pump\n0,2\n"):
        with pytest.raises(InputError, match="no sensor 'Pump'"):
            read_readings(saved(text), problem(NAMES))


@pytest.mark.parametrize(
    "content",
    [
        "time,T\n7200,3\n0,1\n",
        "Time (h);T (°C)\n0;1,0\n1;\n2;3,0\n",
        "t,T\n0h,1\n120min,3\n",
        "time,T\nmin,°C\n0,1\n120,3\n",
        "Date,Time,T\n13/01/2024,00:00,1\n13/01/2024,02:00,3\n",
        workbook(a=[["timestamp", "T"], [datetime(2024, 1, 13), 1], [datetime(2024, 1, 13, 2), 3]]),
    ],
    ids=range(6),
)
def test_series(saved, content):
    clock, path = Clock(datetime(2024, 1, 13)), saved(content)
    series = read_series(path, "T", None, clock, 7200, MPI.COMM_WORLD)
    np.testing.assert_array_equal(series, [[0, 7200], [1, 3]])
    with pytest.raises(InputError, match="Extend the table"):
        read_series(path, "T", None, clock, 7300, MPI.COMM_WORLD)


def test_sensors_on_the_command_line(saved):
    named = problem(NAMES)
    assert parse_sensors("all", named) == [0, 1, 2, 3]
    assert parse_sensors("007,Pump, north, #1,weir", named) == [3, 2, 1, 0]
    assert parse_sensors('"Pump, north"', named) == [2]
    assert parse_sensors("3, 11,#0", problem()) == [3, 11, 0]
    design = '{"sensors": [{"index": 9, "name": "007", "position": [1.85, 0.1]}]}'
    assert parse_sensors(str(saved(design, "design.json")), named) == [3]
    refusals = {
        "3": "#0 to #3",
        "#4": "#0 to #3",
        "Weir,#0": "repeated",
        ",": "names no sensor",
        str(saved(design.replace("1.85", "0.15"), "other.json")): "same sites",
        str(saved("[]", "list.json")): "not a design",
    }
    for text, cause in refusals.items():
        with pytest.raises(InputError, match=cause):
            parse_sensors(text, named)
