"""Dates and durations as people write them."""

import calendar
import re
from collections.abc import Iterable
from datetime import date, datetime, time

from fem_oed.case.messages import quoted
from fem_oed.operators.dates import Duration
from fem_oed.runtime.errors import InputError

SECONDS = {
    **dict.fromkeys(("ms",), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
    **dict.fromkeys(("w", "week", "weeks"), 604800.0),
}
MONTHS = {
    **dict.fromkeys(("mo", "month", "months"), 1.0),
    **dict.fromkeys(("y", "yr", "yrs", "year", "years"), 12.0),
}
_TERM = re.compile(r"(\d+(?:\.\d+)?(?:e[+-]?\d+)?|\.\d+) ?([a-z]+) ?")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)(?!\d)")
_YEAR_MONTH = re.compile(r"(\d{4})[-/](\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})(?!\d)")
_DAY_MONTH = re.compile(r"(?P<day>\d\d?)[- ](?P<month>[A-Z]{3,9})\.?[- ,]+(?P<year>\d{4})(?!\d)")
_MONTH_DAY = re.compile(r"(?P<month>[A-Z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})(?!\d)")
_TIME = re.compile(
    r"[T, ]+(\d\d?)((?::\d\d){0,2}(?:[.,]\d+)?) ?([AP]M)? ?(?:UTC|GMT)?(Z|[+-][\d:]+)?"
)
_MONTH_NUMBERS = {
    spelling.upper(): number
    for names in (calendar.month_name, calendar.month_abbr)
    for number, spelling in enumerate(names)
}


def day_first(texts: Iterable[str]) -> bool | None:
    """Whether dates like 01/02/2024 begin with the day, if some of them settle it."""
    found = [match for text in texts if (match := _YEAR_LAST.match(text))]
    first, second = (any(int(match[i]) > 12 for match in found) for i in (1, 3))
    return first if first != second else None


def _split_date(text: str, day_leads: bool | None) -> tuple[date, str] | None:
    """The date that `text` starts with, and the rest."""
    if match := _YEAR_FIRST.match(text):
        year, month, day = int(match[1]), int(match[3]), int(match[4])
    elif match := _YEAR_MONTH.fullmatch(text):
        year, month, day = int(match[1]), int(match[2]), 1
    elif match := _YEAR_LAST.match(text):
        day, month, year = int(match[1]), int(match[3]), int(match[4])
        if day_leads is None and match[2] != "." and day != month and max(day, month) <= 12:
            raise InputError(f"in {quoted(text)} day or month may be first. Write YYYY-MM-DD.")
        if day_leads is False or (day_leads is None and month > 12):
            day, month = month, day
    elif match := _DAY_MONTH.match(text) or _MONTH_DAY.match(text):
        year, month, day = (
            int(match["year"]),
            _MONTH_NUMBERS.get(match["month"], 0),
            int(match["day"]),
        )
    else:
        return None
    return date(year, month, day), text[match.end() :]


def _time_of_day(text: str) -> time:
    if not text:
        return time()
    if not (match := _TIME.fullmatch(re.sub(r" ?(UTC|GMT)$", "Z", text))):
        raise ValueError(text)
    hour = int(match[1]) % 12 + 12 * (match[3] == "PM") if match[3] else int(match[1])
    return time.fromisoformat(f"{hour:02}{match[2]}{match[4] or ''}")


def to_date(value: object, day_leads: bool | None = None) -> datetime | None:
    """The date and time that a TOML value or a cell holds, or None if it holds no date."""
    if isinstance(value, date):
        return value if isinstance(value, datetime) else datetime.combine(value, time())
    try:
        found = _split_date(str(value).strip().upper(), day_leads)
        return found and datetime.combine(found[0], _time_of_day(found[1]))
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{quoted(value)} is no valid date. Write YYYY-MM-DD HH:MM.") from None


def to_duration(text: str) -> Duration | None:
    """That of "6h", "1h 30min", "36:00" or "1y 6mo"."""
    text = text.strip().lower()[:100]
    if match := re.fullmatch(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", text):
        return Duration(0, 3600.0 * int(match[1]) + 60 * int(match[2]) + float(match[3] or 0))
    terms = _TERM.findall(text)
    if not terms or _TERM.sub("", text) or any(unit not in SECONDS | MONTHS for _, unit in terms):
        return None
    months, seconds = (
        sum(float(amount) * sizes[unit] for amount, unit in terms if unit in sizes)
        for sizes in (MONTHS, SECONDS)
    )
    return Duration(months, seconds) if months + seconds < 1e290 else None
