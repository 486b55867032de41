"""What the readings say of each setting at a maximum: its standard error, or why it has none."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_oed.fitting.fisher_scoring import Optimum, Point, Search
from fem_oed.runtime.arrays import Array, Mask

_VAGUE = 1.0  # the standard error of a logarithm, above which a setting is poorly determined
_DECADES = 6  # over which such a setting is tried in each direction
_RISE, _FLAT = 2e-3, 0.05  # of the log-likelihood: what is worth a new climb, and what is no fall
_TIED = 1e6  # the growth in a variance, from the other settings, that leaves nothing of it
_MOST_CLIMBS = 6


class Verdict(NamedTuple):
    """A setting's standard error in its own unit, and what is wrong with it, if anything."""

    standard_error: float | None
    problem: str | None = None


def _covariance(information: Array, free: Mask) -> tuple[Array, Array]:
    """The inverse among the free settings, and how much the others inflate each one's variance."""
    free = free & (information.diagonal() > 0)
    sizes = np.sqrt(np.where(free, information.diagonal(), 1))
    scaled = np.where(free & free[:, None], information / sizes / sizes[:, None], 0)
    inverse = np.linalg.inv(scaled + np.diag(np.where(free, 1e-10, 1e-30)))
    return inverse / sizes / sizes[:, None], inverse.diagonal()


def _far_points(search: Search, found: Optimum) -> dict[tuple[int, int], list[Point]]:
    """For each vague positive setting and each direction, points a decade apart, until a fall."""
    place, height = found.point.place, found.point.height
    variances = _covariance(found.information, np.ones(len(place), dtype=bool))[0].diagonal()
    vague = np.flatnonzero(search.positive & (variances > _VAGUE**2)).tolist()
    far: dict[tuple[int, int], list[Point]] = {(i, sign): [] for i in vague for sign in (-1, 1)}
    ways = list(far)
    steps = np.log(10) * np.eye(len(place))
    for decade in range(1, _DECADES + 1):
        points = search.points([place + decade * sign * steps[i] for i, sign in ways])
        for way, point in zip(ways, points, strict=True):
            far[way].append(point)
        # A way goes on while it is flat, or still rises.
        heights = {way: [height, *(each.height for each in far[way])] for way in ways}
        ways = [way for way in ways if heights[way][-1] > max(heights[way]) - _FLAT]
    return far


def _at_limit(search: Search, found: Optimum, i: int, flat: set[int]) -> str | None:
    """Words for a setting that has run to a limit. The likelihood is `flat` in some directions."""
    setting, place = search.settings[i], found.point.place[i]
    if flat == {-1, 1} or not (found.information[i, i] or flat):
        return "cannot be determined: at these values it has no effect on the likelihood"
    slack = 1e-9 * search.scales[i]
    if place <= search.lower[i] + slack:
        return f"ends at its lower limit, {setting.lower:g}"
    if place >= search.upper[i] - slack:
        return f"ends at its upper limit, {setting.upper:g}"
    if flat:
        side, limit = ("lower", "0") if flat == {-1} else ("upper", "infinity")
        return f"ends at its {side} limit: the readings cannot tell it from {limit}"
    return None


def _verdicts(
    search: Search, found: Optimum, far: dict[tuple[int, int], list[Point]]
) -> list[Verdict]:
    count = len(search.settings)
    values = search.values(found.point.place)
    # A direction is flat if the farthest valid point in it is no lower.
    flat: list[set[int]] = [set() for _ in range(count)]
    for (i, sign), points in far.items():
        valid = [each for each in points if each.innovations is not None]
        moved = [each for each in valid if each.place[i] != found.point.place[i]]
        if moved and moved[-1].height > found.point.height - _FLAT:
            flat[i].add(sign)
    limits = [_at_limit(search, found, i, flat[i]) for i in range(count)]
    # One that has run toward 0 or infinity is still uncertain, and that bears on the others.
    free = np.array(
        [words is None or len(ways) == 1 for words, ways in zip(limits, flat, strict=True)]
    )
    covariance, inflation = _covariance(found.information, free)
    errors = np.sqrt(covariance.diagonal())

    def partners(i: int) -> str:
        close = free & (np.abs(covariance[i]) > 0.95 * errors[i] * errors)
        return " and ".join(
            search.settings[j].name for j in np.flatnonzero(close).tolist() if j != i
        )

    def verdict(i: int) -> Verdict:
        if limits[i]:
            return Verdict(None, limits[i])
        if inflation[i] > _TIED:
            others = partners(i) or "the other settings"
            return Verdict(None, f"cannot be determined: a change in {others} undoes any in it")
        if not search.positive[i]:
            return Verdict(float(errors[i]))
        words = None
        if errors[i] > _VAGUE:
            factor = np.exp(min(errors[i], np.log(1000)))
            words = f"cannot be determined to within a factor of {round(factor, 1):g}"
            words += f", as it trades against {partners(i)}" if partners(i) else ""
        return Verdict(float(values[i] * errors[i]), words)

    return [verdict(i) for i in range(count)]


def maximum(search: Search, start: Point) -> tuple[Optimum, list[Verdict]]:
    """Climb, and climb again if a vague setting is better far away, where no gradient led."""
    for _ in range(_MOST_CLIMBS):
        found = search.climb(start)
        far = _far_points(search, found)
        tried = [found.point, *(each for points in far.values() for each in points)]
        start = max(tried, key=lambda each: each.height)
        if start.height < found.point.height + _RISE:
            return found, _verdicts(search, found, far)
    return replace(found, converged=False), _verdicts(search, found, far)


def rounded(search: Search, found: Optimum, verdicts: list[Verdict]) -> Array:
    """The values without the digits that lie far below their standard errors."""
    values = search.values(found.point.place)
    for i, (error, _) in enumerate(verdicts):
        if error and values[i]:
            digits = 5 + max(int(np.ceil(np.log10(abs(values[i]) / error))), 0)
            short = float(f"{values[i]:.{digits}g}")
            setting = search.settings[i]
            values[i] = np.clip(short, setting.lower, setting.upper)
    return values
