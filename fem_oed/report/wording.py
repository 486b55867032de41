"""Numbers, times and lists as the summaries and reports write them."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # it would start MPI in the process that draws
    from fem_oed.operators.time import TimeGrid

Record = dict[str, Any]


def number(value: float | None, digits: int = 4) -> str:
    """A number to so many digits, written out in full up to a billion."""
    if value is None:
        return "–"
    rounded = float(f"{value:.{digits}g}") + 0.0
    return f"{value:,.0f}" if 1000 <= abs(rounded) < 1e9 else f"{rounded:.{digits}g}"


def amount(value: float, unit: str | None, digits: int = 3) -> str:
    """A number with its unit, if it has one."""
    return f"{number(value, digits)} {unit or ''}".rstrip()


def money(value: float) -> str:
    """A cost, with all its digits."""
    return f"{value:,.12g}"


def percent(share: float) -> str:
    """A share to two digits, which never rounds up to the whole."""
    if 0.994 < share < 1:
        return "over 99.9%" if share > 0.999 else f"{share:.1%}"
    return "under 0.01%" if 0 < share < 1e-4 else f"{float(f'{100 * share:.2g}'):,.10g}%"


def headed(name: str, unit: str | None) -> str:
    """The heading of a column or an axis."""
    return f"{name} ({unit})" if unit else name


def capital(text: str) -> str:
    """With a capital first letter, and the others as they are."""
    return text[:1].upper() + text[1:]


def counted(count: int, noun: str) -> str:
    """A number of things."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def some_of(names: Sequence[str], most: int = 8) -> str:
    """Names as a sentence lists them; of many, the first few."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def site_name(name: str) -> str:
    """A name that is a mere number needs a noun."""
    return f"site {name}" if name.isdigit() else name


def short(name: str) -> str:
    """A name on one short line."""
    name = "".join(c if c.isprintable() else " " for c in name)
    return name if len(name) <= 18 else name[:17] + "…"


def point(position: Sequence[float] | None) -> str:
    """Coordinates, to the digits that a map needs."""
    # Rounding at the size of the largest coordinate hides the 1e-17 of a grid's middle.
    size = max(map(abs, position or [0]))
    kept = (x if abs(x) > 1e-14 * size else 0 for x in position or [])
    return ", ".join(f"{round(x, 2):.12g}" if abs(x) >= 1e4 else f"{x:.6g}" for x in kept)


def moment(time: float, start: datetime | None) -> str:
    """A time as a caption: with the date of time 0, the date so many seconds later."""
    if start is None or time > (datetime.max - start.replace(tzinfo=None)).total_seconds():
        return f"t = {time:.6g}"
    when = start + timedelta(seconds=float(time))
    return f"{when:%Y-%m-%d %H:%M:%S.%f}".rstrip("0").removesuffix(".").removesuffix(":00")


def moment_in(grid: "TimeGrid", time: float) -> str:
    """The same for a time of the model."""
    return moment(time * grid.unit_seconds, grid.start)


def stated(record: Record, key: str) -> Any:
    """An entry of a result's `report`, or None."""
    return (record.get("report") or {}).get(key)


def start_of(record: Record) -> datetime | None:
    """The date of a result's time 0, if it has one."""
    start = stated(record, "start")
    return None if start is None else datetime.fromisoformat(start)


def when(record: Record, time: float) -> str:
    """One of a result's times; midnight is the date alone."""
    seconds = time * (stated(record, "unit_seconds") or 1)
    return moment(seconds, start_of(record)).removesuffix(" 00:00")


def at_time(record: Record, time: float) -> str:
    """The same with its preposition: "on 2036-01-01" or "at t = 300"."""
    words = when(record, time)
    return f"{'at' if ' ' in words else 'on'} {words}"
