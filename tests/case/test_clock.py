from datetime import UTC, date, datetime

import pytest

from fem_oed.case.clock import Clock
from fem_oed.case.date_text import day_first
from fem_oed.runtime.errors import InputError

NAIVE, AWARE = Clock(datetime(2024, 1, 13)), Clock(datetime(2024, 1, 13, tzinfo=UTC))


@pytest.mark.parametrize(
    ("value", "hours"),
    [
        (7200, 2),
        ("6h", 6),
        ("1d 90min", 25.5),
        ("1.5 days", 36),
        ("36:30", 36.5),
        (date(2024, 1, 14), 24),
        (datetime(2024, 1, 13, 6), 6),
        ("2024-01-13T06:00:00.000", 6),
        ("2024/1/13 6:30", 6.5),
        ("13.01.2024 06:00", 6),
        ("1/13/2024 1:30 PM", 13.5),
        ("1/13/2024 12:00 AM", 0),
        ("14 Jan 2024", 24),
        ("January 14, 2024 06:00", 30),
    ],
)
def test_times(value, hours):
    assert NAIVE.time(value) == AWARE.time(value) == 3600 * hours


@pytest.mark.parametrize(
    "text", ["2024-01-13T06:00Z", "2024-01-13 07:00+01:00", "2024-01-13 06:00 UTC"]
)
def test_zones(text):
    assert AWARE.time(text) == 6 * 3600
    with pytest.raises(InputError, match="time zone"):
        NAIVE.time(text)


def test_day_and_month_are_not_guessed():
    with pytest.raises(InputError, match="day or month"):
        NAIVE.time("01/02/2024")
    assert NAIVE.time("01/02/2024", day_first(["01/02/2024", "31/01/2024"])) == 19 * 86400
    assert NAIVE.time("01/02/2024", day_first(["01/02/2024", "01/31/2024"])) == -11 * 86400


@pytest.mark.parametrize("text", ["6m", "soon", "2024-02-30", "2024-01-13 25:00", "1e999h", "-1h"])
def test_refusals(text):
    with pytest.raises(InputError, match=text):
        NAIVE.time(text)


def test_durations_need_a_start():
    with pytest.raises(InputError, match=r"needs time\.start"):
        Clock().time("6h")
