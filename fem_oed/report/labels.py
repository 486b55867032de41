"""Finding room for every label, in pixels."""

import numpy as np

from fem_oed.runtime.arrays import Array

_ANGLES = np.radians([45, 135, -45, -135, 90, -90, 0, 180, *np.arange(7.5, 360, 15)])
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_REACHES = np.array([0, 14, 28, 46, 68, 94, 124, 160, 200, 250, 320])


def place_labels(points: Array, sizes: Array, radius: float, area: Array) -> tuple[Array, Array]:
    """Put each label as near its marker as it can be without covering a marker or a label.

    No label is dropped: where there is no room, it goes where it covers least.

    Args:
        points: Centres of the markers, shape (n, 2).
        sizes: Width and height of each label, shape (n, 2).
        radius: The markers' radius.
        area: Lower and upper corner of the room there is, shape (2, 2).

    Returns:
        From each marker, the offset of its label's centre, and of the point where a leader
        line meets the label; both of shape (n, 2).
    """
    offsets, tips = np.zeros((2, len(points), 2))
    centres, halves = np.array(points, dtype=float), np.full((len(points), 2), float(radius))
    leaders = np.empty((0, 2))
    reach = np.repeat(radius + 2.0 + _REACHES, len(_DIRECTIONS))
    direction = np.tile(_DIRECTIONS, (len(_REACHES), 1))
    ends = reach[:, None] * direction / abs(direction).max(axis=1, keepdims=True) ** 0.5
    along = np.linspace(0.1, 0.95, 12)[:, None, None]
    crowding = (np.linalg.norm(points[:, None] - points, axis=2) < 8 * radius).sum(axis=1)
    for i in np.argsort(-crowding, kind="stable"):
        half = sizes[i] / 2
        trials = points[i] + ends + half * np.clip(3 * direction, -1, 1)
        overlap = np.clip(half + halves - abs(trials[:, None] - centres), 0, None).prod(axis=2)
        overlap[:, i] = 0
        outside = np.clip([area[0] - trials + half, trials + half - area[1]], 0, None)
        lines = points[i] + along * ends
        others = np.arange(len(centres)) != i
        crossed = (abs(lines[:, :, None] - centres[others]) < halves[others]).all(axis=3)
        hidden = (abs(leaders - trials[:, None]) < half).all(axis=2)
        cost = reach + 120 * (crossed.any(axis=0).sum(axis=1) + hidden.any(axis=1))
        cost += 1e4 * np.sqrt(overlap.sum(axis=1)) + 1e6 * outside.sum(axis=(0, 2))
        best = np.argmin(cost)
        offsets[i], tips[i] = trials[best] - points[i], ends[best]
        centres, halves = np.vstack([centres, trials[best]]), np.vstack([halves, half])
        leaders = np.vstack([leaders, lines[:, best]])
    return offsets, tips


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
