"""Finding room for labels, in pixels."""

from typing import Any

import numpy as np

from fem_oed.runtime.arrays import Array, Mask

_ANGLES = np.radians([45, 135, -45, -135, 90, -90, 0, 180, *np.arange(7.5, 360, 15)])
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_REACHES = np.array([0, 14, 28, 46, 68, 94, 124, 160, 200, 250, 320])
_MINOR_REACHES = 3  # how many of those a minor label tries
_DOT = 6  # the radius of the largest marker that is a mere dot


def place_labels(
    points: Array, sizes: Array, minor: Mask, markers: Array, radii: Array, area: Array
) -> tuple[Mask, Array, Array]:
    """Put each label as near its point as it can be. One that would cover another is left out.

    A major label covers markers only if it must; a minor label never does, and goes last.

    Args:
        points: What the labels name, shape (n, 2).
        sizes: Width and height of each label, shape (n, 2).
        minor: Which labels are minor.
        markers: Centres of all markers, shape (m, 2).
        radii: Theirs, shape (m,).
        area: Lower and upper corner of the room there is, shape (2, 2).

    Returns:
        Which labels have a place. From each point, the offset of its label's centre, and of the
        spot where a leader line meets the label; both of shape (n, 2).
    """
    placed = np.zeros(len(points), dtype=bool)
    offsets, tips = np.zeros((2, len(points), 2))
    leaders = np.empty((0, 2))
    along = np.linspace(0.1, 0.95, 12)[:, None, None]
    crowding = (np.linalg.norm(points[:, None] - points, axis=2) < 100).sum(axis=1)
    large = radii > _DOT
    weights = np.where(large, 2000, radii**2)  # a dot is not worth a long leader
    for i in np.lexsort([-crowding, minor]):
        half, distances = sizes[i] / 2, np.linalg.norm(markers - points[i], axis=1)
        own = distances < 1
        reaches = radii[own].max(initial=0) + 3 + _REACHES[: _MINOR_REACHES if minor[i] else None]
        reach, direction = (
            np.repeat(reaches, len(_DIRECTIONS)),
            np.vstack([_DIRECTIONS] * len(reaches)),
        )
        ends = reach[:, None] * direction / abs(direction).max(axis=1, keepdims=True) ** 0.5
        trials = points[i] + ends + half * np.clip(3 * direction, -1, 1)
        lines = points[i] + along * ends

        near = np.flatnonzero(~own & (distances < 1.2 * reaches[-1] + sizes[i].sum() + radii))
        dots = markers[near], radii[near, None]
        labels = (points + offsets)[placed], sizes[placed] / 2
        covered = _overlaps(trials, half, *dots)
        crossed = _overlaps(lines, 1, *labels).any(axis=0).sum(axis=1)
        crossed += _overlaps(lines, 1, markers[near[large[near]]], 8).any(axis=(0, 2))
        hidden = _overlaps(trials, half, leaders, 0).any(axis=1)
        cost = reach + 120 * (crossed + hidden) + covered @ weights[near]
        # A name is taken for that of the nearest marker, so it keeps away from the others.
        cost += 12 * _overlaps(trials, half + 12, *dots).any(axis=1)

        barred = _overlaps(trials, half, *labels).any(axis=1)
        barred |= ((trials - half < area[0]) | (trials + half > area[1])).any(axis=1)
        barred |= minor[i] & (covered.any(axis=1) | hidden | (crossed > 0))
        if not barred.all():
            best = np.argmin(np.where(barred, np.inf, cost))
            placed[i], offsets[i], tips[i] = True, trials[best] - points[i], ends[best]
            leaders = np.vstack([leaders, lines[:, best]])
    return placed, offsets, tips


def _overlaps(centres: Array, half: Any, others: Array, halves: Any) -> Mask:
    """Which boxes overlap which others, from their centres and half sides; shape (..., others)."""
    return (abs(centres[..., None, :] - others) < half + halves).all(axis=-1)


def scattered(points: Array, count: int) -> list[int]:
    """The indices of so many points, each the farthest from those before it."""
    chosen, distances = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(np.argmax(distances)))
    return list(dict.fromkeys(chosen))


def spread(positions: Array, widths: Array, low: float, high: float) -> Array:
    """Centres for labels in one row: in their markers' order, near them, and not touching.

    The widths must add up to no more than `high - low`.
    """
    order = np.argsort(positions, kind="stable")
    packed = np.cumsum(widths[order]) - widths[order] / 2
    slack = positions[order] - packed
    # The labels keep apart exactly if the slack never falls from one to the next.
    rising = (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2
    centres = np.empty(len(order))
    centres[order] = packed + np.clip(rising, low, high - widths.sum())
    return centres
