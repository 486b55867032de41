"""Quadrature over the part of a mesh that lies within a ball.

Every cell is the image of a unit cube (a collapsed one, for a simplex). Boxes of that cube are
halved until the sphere cuts only small ones. Each box is then integrated along Gauss lines that
cross the sphere steeply and end exactly on it.
"""

import itertools

import numpy as np

from fem_oed.fem.meshing.cell_maps import CellMaps, determinant
from fem_oed.runtime.arrays import Array, Indices

_EDGE = {1: 1.0, 2: 0.0625, 3: 0.5}  # longest edge of a cut box, in radii, by dimension


def ball_rule(
    maps: CellMaps, cells: Indices, centre: Array, radius: float, degree: int
) -> tuple[Indices, Array, Array]:
    """A rule for functions of this degree on the part of `cells` within the ball.

    Returns:
        For each quadrature point its cell, its reference coordinates and its weight, in units of
        radius to the power of the dimension.
    """
    dim, nodes = maps.dim, maps.nodes(cells, centre) / radius
    owner, low, size, axis = _boxes(maps, nodes)
    gauss, weights = np.polynomial.legendre.leggauss(max(3, (degree + dim + 1) // 2))
    gauss, weights = (gauss + 1) / 2, weights / 2

    # Lines along each box's axis: arrays are (boxes, lines, points a line, dim).
    across = np.array(list(itertools.product(range(len(gauss)), repeat=dim - 1)), dtype=int)
    feet = np.array([np.insert(gauss[across], k, 0, axis=1) for k in range(dim)])
    start = (low[:, None] + size[:, None] * feet[axis])[:, :, None]
    span = (size * np.eye(dim)[axis])[:, None, None]
    tail, head = (_image(maps, nodes[owner], end) for end in (start, start + span))
    enter, leave = _chord(tail, head - tail)
    reference, squeeze = _collapse(maps, start + span * (enter + (leave - enter) * gauss[:, None]))
    weight = size.prod(1)[:, None, None] * weights[across].prod(1)[:, None] * weights
    weight = weight * (leave - enter)[..., 0] * squeeze

    used = weight > 0
    owner, reference, weight = owner[np.nonzero(used)[0]], reference[used], weight[used]
    if maps.simplex and maps.element.degree == 1:
        stretch = determinant(nodes[:, 1:] - nodes[:, :1])[owner]
    else:
        stretch = determinant(maps.push(nodes[owner], reference)[1])
    return cells[owner], reference, weight * np.abs(stretch)


def _boxes(maps: CellMaps, nodes: Array) -> tuple[Indices, Array, Array, Indices]:
    """Boxes that cover the unit ball: cell, low corner, size, and the axis to integrate along."""
    dim, done = maps.dim, []
    corners = np.array(list(itertools.product((0, 1), repeat=dim)))
    lower, upper = (np.array([np.flatnonzero(c == side) for c in corners.T]) for side in (0, 1))
    owner = np.arange(len(nodes))
    low, size = np.zeros((len(nodes), dim)), np.ones((len(nodes), dim))
    while True:
        x = _image(maps, nodes[owner], low[:, None] + size[:, None] * corners)
        edges = x[:, upper] - x[:, lower]
        lengths = np.linalg.norm(edges, axis=3).max(2)
        middle = x.mean(1)
        outward = middle / np.linalg.norm(middle, axis=1, keepdims=True).clip(1e-300)
        slack = 0 if maps.element.degree == 1 else lengths.max(1) / 2
        meets = (x @ outward[..., None]).min((1, 2)) < 1 + slack
        whole = np.linalg.norm(x, axis=2).max(1) <= 1
        ready = meets & (whole | (lengths.max(1) <= _EDGE[dim] * (1 + 1e-6)))
        # The small bias settles ties, which rounding would settle differently for a shifted mesh.
        bias = 1 + 1e-4 * np.arange(dim)
        rise = np.abs(edges.mean(2) @ outward[..., None])[..., 0] + 1e-4 * lengths
        done.append((owner[ready], low[ready], size[ready], (rise * bias).argmax(1)[ready]))
        if not (split := meets & ~ready).any():
            owner, low, size, axis = map(np.concatenate, zip(*done, strict=True))
            return owner, low, size, axis
        half = size[split] * np.eye(dim)[(lengths * bias).argmax(1)[split]] / 2
        owner, size = np.tile(owner[split], 2), np.tile(size[split] - half, (2, 1))
        low = np.concatenate([low[split], low[split] + half])


def _collapse(maps: CellMaps, cube: Array) -> tuple[Array, Array]:
    """Reference coordinates of points (..., dim) of the unit cube, and that map's Jacobian."""
    left = np.ones(cube.shape)
    if maps.simplex:
        left[..., 1:] = np.cumprod(1 - cube[..., :-1], axis=-1)
    return cube * left, left.prod(-1)


def _image(maps: CellMaps, nodes: Array, cube: Array) -> Array:
    """Images of points (boxes, ..., dim) of the unit cube, each box in its own cell."""
    table = maps.element.tabulate(0, _collapse(maps, cube)[0].reshape(-1, maps.dim))
    each = int(np.prod(cube.shape[1:-1]))
    return (table.reshape(len(nodes), each, nodes.shape[1]) @ nodes).reshape(cube.shape)


def _chord(start: Array, step: Array) -> tuple[Array, Array]:
    """The range of t in [0, 1] for which start + t step is in the unit ball."""
    # It is on the sphere where a t² + 2b t + c = 1.
    a = (step * step).sum(-1, keepdims=True)
    b = (start * step).sum(-1, keepdims=True)
    c = (start * start).sum(-1, keepdims=True)
    half_width = np.sqrt((b**2 - a * (c - 1)).clip(0))
    return ((-b - half_width) / a).clip(0, 1), ((-b + half_width) / a).clip(0, 1)
