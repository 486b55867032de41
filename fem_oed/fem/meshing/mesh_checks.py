"""From a file's contents to the cells and coordinates of one valid, flat mesh."""

from dataclasses import dataclass, replace

import basix
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

from fem_oed.fem.formats.contents import NODES, Block, Contents, first_equal, unsupported
from fem_oed.fem.meshing.cell_maps import determinant
from fem_oed.runtime.arrays import Array, Indices, Mask
from fem_oed.runtime.errors import InputError

_FLAT = 1e-9  # of the mesh's extent
_COLLAPSED = 1e-12  # a cell's volume over the product of its edges
_ROUNDING = 16  # units in the last place of a coordinate


class UnfitCellsError(InputError):
    """Cells that cannot be computed on, though a field may be given on them."""


@dataclass(frozen=True)
class Cells:
    """Cells of one supported kind.

    Attributes:
        shape: A key of `NODES`.
        dim: Their dimension.
        nodes: In DOLFINx's order, shape (cells, nodes a cell).
        numbers: What the file calls each cell.
    """

    shape: str
    dim: int
    nodes: Indices
    numbers: Indices

    @property
    def degree(self) -> int:
        """The degree of the cells' geometry."""
        return NODES[self.shape].index(self.nodes.shape[1]) + 1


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

    cells: Cells
    x: Array
    used: Indices
    level: Array
    data: dict[str, tuple[Indices, np.ndarray]]


def welded(contents: Contents) -> Contents:
    """A mesh that was saved in pieces, with one node where several pieces have theirs."""
    from scipy.spatial import KDTree

    points, piece = contents.points, contents.piece
    if piece is None or not np.isfinite(points).all():
        return contents
    # Each rank may have computed its own copy of a shared node.
    rounding = _ROUNDING * np.spacing(np.abs(points).max())
    earlier, later = KDTree(points).query_pairs(rounding, output_type="ndarray").T
    across = piece[earlier] != piece[later]
    first = np.append(np.arange(len(points)), -1)  # -1, a node that is not defined, stays so
    np.minimum.at(first, later[across], earlier[across])
    blocks = [replace(block, nodes=first[block.nodes]) for block in contents.blocks]
    return replace(contents, blocks=blocks, piece=None)


def highest_blocks(contents: Contents, scale: float) -> list[Block]:
    """The cells of the highest dimension, once all their nodes are known to have a position."""
    if not 0 < scale < np.inf:
        raise InputError(f"scale is {scale}: give a positive number.")
    dim = max((block.dim for block in contents.blocks if len(block.nodes)), default=0)
    if dim == 0:
        raise InputError("it holds no cells. Mesh the geometry and save it again.")
    blocks = [block for block in contents.blocks if block.dim == dim and len(block.nodes)]
    numbers = np.concatenate([block.numbers for block in blocks])
    unknown = [((b.nodes < 0) | (b.nodes >= len(contents.points))).any(1) for b in blocks]
    _refuse(numbers, np.concatenate(unknown), "uses a node that is not defined")
    finite = np.isfinite(contents.points).all(1)
    lost = [~finite[block.nodes].all(1) for block in blocks]
    _refuse(numbers, np.concatenate(lost), "has a coordinate that is NaN or infinite")
    return blocks


def check_flat(points: Array, dim: int, shape: str) -> None:
    """Refuse the points of cells of this dimension unless their other coordinates are constant."""
    extent = np.ptp(points.astype(float), axis=0)
    if len(extent) < dim:
        raise InputError(f"its {shape} cells have {len(extent)} coordinate(s). Give them {dim}.")
    rounding = 4 * np.spacing(np.abs(points).max(0))
    if (extent > _FLAT * extent.max() + rounding)[dim:].any():
        where = ("along the x axis", "in a plane of constant z")[dim - 1]
        raise InputError(
            f"its {shape} cells do not lie {where}, and curves and surfaces in space are not "
            "supported. Flatten or rotate the mesh; if it has an interior, mesh that too (in Gmsh, "
            "put it in a physical group)."
        )


def body_of(contents: Contents, scale: float) -> Body:
    """Pick out the body of a mesh, and refuse one that cannot be computed on."""
    blocks = highest_blocks(contents, scale)
    for block in blocks:
        if not block.supported:
            raise UnfitCellsError(*unsupported(f"{block.nodes.shape[1]}-node {block.shape}").args)
    if len(kinds := {f"{b.nodes.shape[1]}-node {b.shape}" for b in blocks}) > 1:
        cause = f"it mixes {' and '.join(sorted(kinds))} cells"
        raise UnfitCellsError(f"{cause}. Remesh with one kind.")

    shape, dim = blocks[0].shape, blocks[0].dim
    nodes = np.concatenate([block.nodes for block in blocks])
    nodes = nodes[:, cell_perm_vtk(CellType[shape], nodes.shape[1])]
    numbers = np.concatenate([block.numbers for block in blocks])
    kept, cell_of = np.unique(first_equal(np.sort(nodes, axis=1)), return_inverse=True)
    used, renumbered = np.unique(nodes[kept], return_inverse=True)
    cells = Cells(shape, dim, renumbered, numbers[kept])
    check_flat(contents.points[used], dim, shape)
    x = scale * contents.points[used].astype(float)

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


def _orientation(cells: Cells, x: Array) -> Array:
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
    collapsed, folded = ~np.all(signs, axis=0), np.ptp(signs, axis=0) > 0
    _refuse(
        cells.numbers, collapsed, "is degenerate: it has a zero length or angle", UnfitCellsError
    )
    _refuse(cells.numbers, folded, "is tangled: it folds over itself", UnfitCellsError)
    return signs[0]


def _check_overlap(cells: Cells, signs: Array) -> None:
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


def _refuse(numbers: Indices, bad: Mask, cause: str, error: type[InputError] = InputError) -> None:
    if bad.any():
        others = f", like {bad.sum() - 1} more" if bad.sum() > 1 else ""
        raise error(f"cell {numbers[bad][0]} {cause}{others}. Repair the mesh or remesh.")
