from datetime import date, timedelta

import numpy as np
import pytest
from problems import edited

import fem_oed as oed
from fem_oed.runtime.console import recorded

DATED = {"time.start": date(2024, 5, 1), "time.unit": "d"}  # reading times every 6 hours
LOGGED = """time,sensor,value
2024-04-30 12:00,1,50
2024-05-01 05:50,1,2
2024-05-01 06:10,1,4
2024-05-01 06:10,1,4
2024-05-01 12:00,1,-9999.0
2024-05-01 12:00,2,ERR
2024-05-01 12:00,Weir,7
2024-05-02 00:05,2,8
2024-05-03 00:00,2,9
"""


@pytest.fixture
def read(tmp_path):
    def read(text, rules, **keywords):
        problem = oed.load_case(edited(tmp_path, "small2d"), set=DATED | {"readings": rules})
        (tmp_path / "log.csv").write_text(text)
        with recorded() as notes:
            return oed.read_readings(tmp_path / "log.csv", problem, **keywords), notes

    return read


@pytest.mark.parametrize("in_python", [False, True])
def test_a_log_is_snapped_averaged_and_thinned_as_asked(read, in_python):
    rules = {"snap": "15min", "missing": [-9999, "err"], "ignore_others": True}
    if in_python:
        table, notes = read(LOGGED, {}, **rules | {"snap": timedelta(minutes=15)})
    else:
        table, notes = read(LOGGED, rules)
    assert (table[1, 1], table[4, 2], np.isfinite(table).sum()) == (3, 8, 2)
    passed, repeated, snapped = notes
    assert "1 reading(s) of unknown sensors ('Weir') and 2 reading(s) at times outside" in passed
    assert "1 reading(s) repeat" in repeated
    assert "moved 3 reading(s)" in snapped and "2 were averaged into 1" in snapped


def test_a_wide_table_may_have_other_sensors(read):
    table, notes = read("time,Weir,1\n0,5,6\n0.25,5,\n", {"ignore_others": True})
    assert np.nansum(table) == 6 and "2 reading(s) of unknown sensors" in notes[0]


@pytest.mark.parametrize(
    "text, rules, words",
    [
        ("time,1\n0.3,2\n", {"ignore_others": True}, r"no reading time.*\[readings\] snap"),
        ("time,1\n0.3,2\n", {"snap": "1h"}, "a longer snap"),
        ("time,1\n3,2\n", {"snap": "1h"}, "ignore_others = true"),
        ("time,1\n0.26,2\n0.26,3\n", {"snap": "1h"}, "3 conflicts with 2"),
        ("time,1\n0,2\n", {"snap": -1}, "readings.snap: must be above 0"),
        ("time,1\n0,2\n", {"missing": [True]}, "readings.missing"),
    ],
)
def test_what_no_rule_covers_is_still_refused(read, text, rules, words):
    with pytest.raises(oed.InputError, match=words):
        read(text, rules)


@pytest.mark.parametrize("table", ["time,1\n0,9.999\n1,9999\n", "time;1\n0,0;9,999\n1;9.999\n"])
def test_a_code_is_read_with_the_table_s_decimal_mark(read, table):
    found = read(table, {"missing": 9999})[0]
    assert found[0, 1] == 9.999 and np.isnan(found[4, 1])


@pytest.mark.parametrize("table", ["year,1\n2025,7\n", "month,1\n2025-01,7\n", "time (y),1\n1,7\n"])
def test_years_and_months_are_times(tmp_path, table):
    grid = {"start": date(2024, 1, 1), "end": "2y", "every": "6mo", "step": "1y"}
    problem = oed.load_case(edited(tmp_path, "small2d"), set={"time": grid})
    (tmp_path / "log.csv").write_text(table)
    assert oed.read_readings(tmp_path / "log.csv", problem)[2, 1] == 7
