"""A time grid takes dates and durations, as a case file does."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from fem_oed import InputError, TimeGrid

START, DAYS, DAY = datetime(2024, 2, 1), [14, 29, 60], 86400
DURATIONS = np.array(DAYS, "timedelta64[D]")


@pytest.mark.parametrize("start", [START, START.date(), np.datetime64("2024-02")])
@pytest.mark.parametrize(
    "times",
    [
        [START + timedelta(days) for days in DAYS],
        [timedelta(days) for days in DAYS],
        DURATIONS,
        np.datetime64(START, "ns") + DURATIONS,
        [14 * DAY, DURATIONS[1], date(2024, 4, 1)],
        ["2024-02-15", "2024-03-01T00:00", "2024-04-01 00:00"],
    ],
)
def test_dates_and_durations_become_seconds(times, start):
    grid = TimeGrid(times[-1], 60, times=times, start=start, read_until=times[1])
    assert grid.times.tolist() == [0, 1209600, 2505600, 5184000]
    assert (grid.start, grid.observed, grid.index(times[1])) == (START, range(3), 2)


def test_the_day_when_summer_time_begins_has_23_hours():
    start = datetime(2024, 3, 31, tzinfo=ZoneInfo("Europe/Berlin"))
    assert TimeGrid(date(2024, 4, 1), windows=1, start=start).end == 23 * 3600


@pytest.mark.parametrize(
    ("times", "start", "message"),
    [
        (DURATIONS, None, "needs start"),
        ([START], None, "needs start"),
        ([datetime(2024, 3, 1, tzinfo=UTC)], START, "time zone"),
        ([np.timedelta64("NaT", "s")], START, "no fixed length"),
        ([np.datetime64("NaT", "s")], START, "no date"),
        (["soon"], START, "no date"),
        ([None], START, "numbers, dates or durations"),
        (5.0, START, "must be a list"),
        ([DAY], 2024, "start has 2024"),
    ],
)
def test_what_is_no_time_is_named(times, start, message):
    with pytest.raises(InputError, match=message):
        TimeGrid(60 * DAY, times=times, start=start)


def test_a_grid_cannot_be_changed():
    grid = TimeGrid(1, 4, 2)
    with pytest.raises(AttributeError, match="new TimeGrid"):
        grid.dt = 0.5
    for array in (grid.times, grid.reading_times, grid.lengths):
        with pytest.raises(ValueError, match="read-only"):
            array *= 2
    assert (grid.dt, grid.times.tolist(), grid.lengths.tolist()) == (0.25, [0, 0.5, 1], [2, 2])
