"""From a file's contents to the cells and coordinates of one valid, flat mesh."""

from dataclasses import dataclass

import basix
import numpy as np

from fem_oed.fem.cell_maps import determinant
from fem_oed.fem.formats.contents import Block, Contents, first_equal
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.runtime.errors import InputError

_FLAT = 1e-9  # of the mesh's extent
_COLLAPSED = 1e-12  # a cell's volume over the product of its edges


@dataclass(frozen=True)
class Body:
    """The cells of the highest dimension, each once, and the points that they use.

    Attributes:
        cells: The cells, in the file's order; their nodes are rows of `x`.
        x: Scaled coordinates, shape (points, dim).
        used: The file's index of each point.
        level: The constant coordinates that were left out.
        data: By name, the cells that have a value, and the values. A cell may have several.
    """

    cells: Block
    x: Array
    used: Indices
    level: Array
    data: dict[str, tuple[Indices, np.ndarray]]


def body_of(contents: Contents, scale: float) -> Body:
    """Pick out the body of a mesh, and refuse one that cannot be computed on."""
    if not 0 < scale < np.inf:
        raise InputError(f"scale is {scale}: give a positive number.")
    dim = max((block.dim for block in contents.blocks if len(block.nodes)), default=0)
    if dim == 0:
        raise InputError("it holds no cells. Mesh the geometry and save it again.")
    blocks = [block for block in contents.blocks if block.dim == dim and len(block.nodes)]
    if len(kinds := {f"{b.nodes.shape[1]}-node {b.shape}" for b in blocks}) > 1:
        raise InputError(f"it mixes {' and '.join(sorted(kinds))} cells. Remesh with one kind.")

    nodes = np.concatenate([block.nodes for block in blocks])
    numbers = np.concatenate([block.numbers for block in blocks])
    unknown = (nodes < 0) | (nodes >= len(contents.points))
    _refuse(numbers, unknown.any(1), "uses a node that is not defined")
    finite = np.isfinite(contents.points).all(1)
    _refuse(numbers, ~finite[nodes].all(1), "has a coordinate that is NaN or infinite")

    kept, cell_of = np.unique(first_equal(np.sort(nodes, axis=1)), return_inverse=True)
    used, renumbered = np.unique(nodes[kept], return_inverse=True)
    cells = Block(blocks[0].shape, renumbered, numbers[kept], {})
    x = scale * contents.points[used].astype(float)
    rounding = 4 * scale * np.spacing(np.abs(contents.points[used]).max(0))
    if (np.ptp(x, axis=0) > _FLAT * np.ptp(x, axis=0).max() + rounding)[dim:].any():
        where = ("along the x axis", "in a plane of constant z")[dim - 1]
        raise InputError(
            f"its {cells.shape} cells do not lie {where}, and curves and surfaces in space are not "
            "supported. Flatten or rotate the mesh; if it has an interior, mesh that too (in Gmsh, "
            "put it in a physical group)."
        )

    ends = np.cumsum([len(block.nodes) for block in blocks])
    data = {}
    for name in dict.fromkeys(name for block in blocks for name in block.data):
        pairs = zip(np.split(cell_of, ends[:-1]), blocks, strict=True)
        having = [(own, block.data[name]) for own, block in pairs if name in block.data]
        which, values = map(np.concatenate, zip(*having, strict=True))
        data[name] = which, values
    body = Body(cells, np.ascontiguousarray(x[:, :dim]), used, x[0, dim:], data)
    _check_overlap(cells, _orientation(cells, body.x))
    return body


def _orientation(cells: Block, x: Array) -> Array:
    """The sign of each cell's Jacobian, which must not vanish or change within the cell."""
    element = basix.create_element(basix.ElementFamily.P, basix.CellType[cells.shape], cells.degree)
    affine = element.dim == cells.dim + 1
    slopes = element.tabulate(1, element.points[: 1 if affine else None])[1:, ..., 0]
    nodes = x[cells.nodes] - x[cells.nodes[:, :1]]
    # Coordinates are known only to their last place, which matters far from the origin.
    blur, signs = np.spacing(np.abs(x).max()), []
    for slope in slopes.transpose(1, 0, 2):
        jacobian = np.einsum("kp,npd->nkd", slope, nodes)
        volume, edges = determinant(jacobian), np.linalg.norm(jacobian, axis=2)
        least = edges.prod(1) * (_COLLAPSED + 2 * blur / edges.min(1).clip(blur))
        signs.append(np.sign(volume) * (np.abs(volume) > least))
    _refuse(cells.numbers, ~np.all(signs, axis=0), "is degenerate: it has a zero length or angle")
    _refuse(cells.numbers, np.ptp(signs, axis=0) > 0, "is tangled: it folds over itself")
    return signs[0]


def _check_overlap(cells: Block, signs: Array) -> None:
    """Cells may turn either way, but two that share a facet must lie on opposite sides of it."""
    shape, dim = basix.CellType[cells.shape], cells.dim
    corners, sides = basix.geometry(shape), []
    for facet in map(np.array, basix.topology(shape)[dim - 1]):
        # Both cells see the facet's vertices in the same order once they are sorted.
        local = facet[np.argsort(cells.nodes[:, facet], axis=1)]
        side = signs * determinant(corners[local[:, :dim]] - corners.mean(0)) > 0
        sides.append(np.column_stack([np.take_along_axis(cells.nodes, local, 1), side]))
    first = first_equal(np.concatenate(sides))
    if len(again := np.flatnonzero(first != np.arange(len(first)))):
        a, b = cells.numbers[np.array([first[again[0]], again[0]]) % len(signs)]
        raise InputError(f"the mesh is tangled: cell {a} overlaps cell {b}. Repair it or remesh.")


def _refuse(numbers: Indices, bad: Mask, cause: str) -> None:
    if bad.any():
        others = f", like {bad.sum() - 1} more" if bad.sum() > 1 else ""
        raise InputError(f"cell {numbers[bad][0]} {cause}{others}. Repair the mesh or remesh.")
