"""One array of a field file, checked, with the cells that it is given on."""

from dataclasses import dataclass, replace

import numpy as np

from fem_oed.fem.formats.contents import Block, Contents, no_array
from fem_oed.fem.meshing.mesh_checks import (
    Body,
    UnfitCellsError,
    body_of,
    check_flat,
    highest_blocks,
)
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.errors import InputError

_THROUGH = 1 - 1e-6  # of a layer's thickness: a cell this thick reaches from face to face


@dataclass(frozen=True)
class AnyCells:
    """Cells that cannot be computed on: of any kinds and shapes, or one layer of solid cells.

    Attributes:
        blocks: The cells; their nodes are rows of `x`.
        x: Scaled coordinates, shape (points, the cells' dimension).
        used: The file's index of each point.
    """

    blocks: list[Block]
    x: Array
    used: Indices


@dataclass(frozen=True)
class FileField:
    """A field as its file gives it.

    Attributes:
        mesh: Its cells.
        values: A row for each point of the mesh, or for each cell.
        degree: 0 for cell data, 1 for point data on cells with only corner nodes, else 2.
    """

    mesh: Body | AnyCells
    values: Array
    degree: int


def field_in(contents: Contents, name: str, scale: float, dim: int) -> FileField:
    """The array of this name, for a model's mesh of this dimension."""
    blocks = highest_blocks(contents, scale)
    if blocks[0].dim < dim:
        raise InputError(f"its mesh is {blocks[0].dim}D. Give the field on a {dim}D mesh.")
    on_cells = [key for block in blocks for key in block.data]
    if name not in contents.point_data and name not in on_cells:
        if name in contents.unread:
            raise InputError(f"{name!r} cannot be read: {contents.unread[name]}.")
        if any(name in block.data for block in contents.blocks):
            raise InputError(f"{name!r} is given only on facets or edges. Give it on the cells.")
        raise no_array(name, [*contents.point_data, *on_cells])

    blocks = _without_bare_copies(blocks, name)
    mesh = _mesh(contents, blocks, scale, dim)
    if name in contents.point_data:
        values = _finite(name, contents.point_data[name][mesh.used], "point", mesh.used)
        return FileField(mesh, values, 1 if all(block.linear for block in blocks) else 2)
    if isinstance(mesh, Body):
        (cells, given), numbers = mesh.data[name], mesh.cells.numbers
    else:
        numbers = np.concatenate([block.numbers for block in blocks])
        having = np.concatenate([np.full(len(b.nodes), name in b.data) for b in blocks])
        cells = np.flatnonzero(having)
        given = np.concatenate([block.data[name] for block in blocks if name in block.data])
    values = np.full((len(numbers), *given.shape[1:]), np.nan)
    values[cells] = given
    checked = _finite(name, values, "cell", numbers)
    if len(twice := cells[(values[cells] != given).reshape(len(cells), -1).any(1)]):
        raise InputError(f"{name!r} has two values on cell {numbers[twice[0]]}. Keep one.")
    return FileField(mesh, checked, 0)


def same_mesh(a: Body | AnyCells, b: Body | AnyCells | None) -> bool:
    """Whether two frames have the same points and cells."""
    if isinstance(a, Body) and isinstance(b, Body):
        return np.array_equal(a.x, b.x) and np.array_equal(a.cells.nodes, b.cells.nodes)
    if isinstance(a, AnyCells) and isinstance(b, AnyCells) and len(a.blocks) == len(b.blocks):
        return np.array_equal(a.x, b.x) and all(
            p.shape == q.shape and np.array_equal(p.nodes, q.nodes) and p.faces == q.faces
            for p, q in zip(a.blocks, b.blocks, strict=True)
        )
    return False


def _without_bare_copies(blocks: list[Block], name: str) -> list[Block]:
    """An XDMF file may repeat its cells for each array. Keep the copy that has this one."""
    holders = [block for block in blocks if name in block.data]
    return [
        block
        for block in blocks
        if name in block.data or not any(np.array_equal(block.nodes, h.nodes) for h in holders)
    ]


def _mesh(contents: Contents, blocks: list[Block], scale: float, dim: int) -> Body | AnyCells:
    own_dim = blocks[0].dim
    if own_dim == dim:
        try:
            return body_of(contents, scale)
        except UnfitCellsError:
            pass
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    points = contents.points[used]
    check_flat(points, own_dim, blocks[0].shape)
    blocks = [replace(block, nodes=np.searchsorted(used, block.nodes)) for block in blocks]
    for axis in range(dim, own_dim):
        along = points[:, axis]
        least = _THROUGH * np.ptp(along) - 4 * np.spacing(np.abs(along).max())
        if least <= 0 or any((np.ptp(along[b.nodes], axis=1) < least).any() for b in blocks):
            raise InputError(
                f"its mesh is {own_dim}D, and not one flat layer of cells in {'xyz'[axis]}. Give "
                f"the field on a {dim}D mesh, such as a slice."
            )
    return AnyCells(blocks, scale * points[:, :own_dim].astype(float), used)


def _finite(name: str, values: np.ndarray, item: str, numbers: Indices) -> Array:
    values = values.reshape(len(values), -1).astype(float)
    if len(bad := numbers[~np.isfinite(values).all(1)]):
        raise InputError(
            f"{name!r} is missing, NaN or infinite at {len(bad)} {item}(s), first at {item} "
            f"{bad[0]}. Fill in the values."
        )
    return values
