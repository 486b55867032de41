"""Tables from laboratories, loggers and programs that write workbooks."""

import re
import zipfile
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI
from support import DATA

from fem_oed.case import limits
from fem_oed.case.clock import Clock
from fem_oed.case.tables.readings import read_readings
from fem_oed.case.tables.series import read_series
from fem_oed.case.tables.sites import read_sites
from fem_oed.operators.sensing.sensors import Sensors
from fem_oed.operators.time import TimeGrid
from fem_oed.runtime.console import recorded
from fem_oed.runtime.errors import InputError

FAULTS, DAY, START = DATA / "faults", 86400, datetime(2025, 1, 13)


def problem(names=("Weir", "Old Mill", "Bridge"), end=2 * DAY, steps=4, start=START):
    sensors = Sensors(np.eye(len(names)), 1, names=list(names))
    time = TimeGrid(end, steps, steps, start=start)
    return SimpleNamespace(time=time, sensors=sensors, comm=MPI.COMM_WORLD, source=None)


def saved(folder, text):
    (folder / "table.csv").write_text(text)
    return folder / "table.csv"


def edited_workbook(folder, *changes):
    """The workbook whose cell B2 is =0.1+0.2, saved as 0, with these changes to its XML."""
    path = folder / "sites.xlsx"
    with zipfile.ZipFile(FAULTS / "formula_zero.xlsx") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            for before, after in changes:
                text = text.replace(before, after)
            new.writestr(name, text)
    return path


@pytest.mark.parametrize(
    "changes",
    [
        [],
        [('fullCalcOnLoad="1"', 'calcMode="manual" calcOnSave="0"')],
        [("<f>0.1+0.2", '<f t="array" ref="B2">0.1+0.2')],
        [('fullCalcOnLoad="1"', ""), ("</f><v>0</v>", "</f>")],
    ],
)
def test_a_formula_that_was_never_computed_is_refused(changes, tmp_path):
    with pytest.raises(InputError, match=r"row 2.*'=0.1\+0.2'.*never computed.*recalculate"):
        read_sites(edited_workbook(tmp_path, *changes), 1)


def test_a_computed_formula_gives_its_value(tmp_path):
    with recorded() as warnings:
        sites = read_sites(edited_workbook(tmp_path, ('fullCalcOnLoad="1"', "")), 1)
    assert sites.points[0, 0] == 0 and not warnings
    with recorded() as warnings:
        sites = read_sites(edited_workbook(tmp_path, ("</f><v>0<", "</f><v>0.3<")), 1)
    assert sites.points[0, 0] == 0.3 and "may be stale" in warnings[0]


def test_a_damaged_sheet_is_named(tmp_path):
    with pytest.raises(InputError, match="cannot be read as xlsx"):
        read_sites(edited_workbook(tmp_path, ("</sheetData>", "")), 1)


@pytest.mark.parametrize(
    "units", [",,-", "-,-,-", "UTC,—,ppm", "yyyy-mm-dd hh:mm,,m3/s", "[-],[-],[-]", ",,Deg C"]
)
def test_a_row_of_units(units, tmp_path):
    text = (FAULTS / "units_row.csv").read_text().replace(",,-", units)
    start = datetime.fromisoformat("2025-01-13T00:00Z")
    readings = read_readings(saved(tmp_path, text), problem(start=start))
    assert readings[[1, 2, 3, 4], [0, 1, 2, 0]].tolist() == [1.09, -0.25, 1234.5, 0.125]


def test_a_unit_given_twice_must_agree(tmp_path):
    assert read_readings(saved(tmp_path, "time (h),Weir\nh,m\n12,7\n"), problem())[1, 0] == 7
    with pytest.raises(InputError, match="has the unit 'min' under it"):
        read_readings(saved(tmp_path, "time (h),Weir\nmin,m\n12,7\n"), problem())


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (["45670", "45670.5", "45672"], "spreadsheet's day numbers"),
        (["2025-01-13", "45670.5", "2025-01-15"], "45670.5 would be 2025-01-13 12:00"),
        (["1736726400", "1736769600", "1736899200"], "Unix timestamps"),
    ],
)
def test_dates_saved_as_numbers_are_named(times, cause, tmp_path):
    path = saved(tmp_path, "time,Weir\n" + "".join(f"{time},1\n" for time in times))
    with pytest.raises(InputError, match=cause):
        read_readings(path, problem())
    with pytest.raises(InputError, match=cause):
        read_series(path, "Weir", None, Clock(START), 2 * DAY, MPI.COMM_WORLD)


def test_seconds_that_could_be_day_numbers_stay_seconds(tmp_path):
    with recorded() as warnings:
        assert read_readings(saved(tmp_path, "time,Weir\n43200,7\n"), problem())[1, 0] == 7
    assert not warnings
    with recorded() as warnings:
        assert read_readings(saved(tmp_path, "t,Weir\n45670,7\n"), problem(end=91340))[2, 0] == 7
    assert "day numbers" in warnings[0]


def test_non_detects_are_halved_or_left_out():
    wells = problem(["MW-10", "MW-13"], 186 * DAY, 186, datetime(2026, 1, 1))
    with recorded() as warnings:
        readings = read_readings(FAULTS / "lab.csv", wells)
    assert readings[np.isfinite(readings)].tolist() == [12.1, 15.3, 0.25, 21]
    (warning,) = warnings
    assert re.search(r"2 non-detect.*1 read as half the limit \(row 4\); 1 left out", warning)


def test_spellings_of_non_detects(tmp_path):
    def read(cell):
        return read_readings(saved(tmp_path, f"time;Weir;Bridge\n0;{cell};1\n"), problem())[0, 0]

    for cell in ("< 0,5", "≤0.5", "<=5e-1", "ND (0.5)", "nd<0.5", "0.5 U", "<0.5 U"):
        assert read(cell) == 0.25, cell
    for cell in ("n.d.", "N/D", "BDL", "<LOD", "< MDL", "not detected", "Non-detect"):
        assert np.isnan(read(cell)), cell
    for cell, cause in {">9": "lower bound", "<0": "above 0", "<x": "not a number"}.items():
        with pytest.raises(InputError, match=cause):
            read(cell)


def test_a_pasted_table_with_full_width_digits(tmp_path):
    path = saved(tmp_path, "```csv\nx,y\n０．１５,－２\n```\n")
    assert read_sites(path, 2).points.tolist() == [[0.15, -2]]


def test_too_many_sites_are_refused_before_the_rest_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CANDIDATES", 3)
    assert len(read_sites(saved(tmp_path, "x\n1\n\n2\n3\n"), 1).points) == 3
    with pytest.raises(InputError, match="limit of 3"):
        read_sites(saved(tmp_path, 'x,y\n1,1\n2,1\n3,1\n4,1\n5,"never closed\n'), 2)


@pytest.mark.parametrize("heading", ["bias_time（h）", "bias_time ［h］", "bias_time\n,,（h）"])
def test_a_unit_in_full_width_brackets(tmp_path, heading):
    path = saved(tmp_path, f"x,bias_std,{heading}\n0.5,0.1,1.5\n")
    assert read_sites(path, 1, clock=Clock(START)).bias_time.tolist() == [5400]
