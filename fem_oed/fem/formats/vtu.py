"""VTK's data sets, read by VTK as unstructured grids."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fem_oed.fem.formats.contents import VTK_TYPES, Block, Contents, joined, unsupported
from fem_oed.runtime.arrays import Indices, Mask
from fem_oed.runtime.errors import InputError

XML_READERS = {
    ".vtu": "vtkXMLUnstructuredGridReader",
    ".vtp": "vtkXMLPolyDataReader",
    ".vti": "vtkXMLImageDataReader",
    ".vtr": "vtkXMLRectilinearGridReader",
    ".vts": "vtkXMLStructuredGridReader",
}
_SHAPES = {code: shape for shape, codes in VTK_TYPES.items() for code in codes.values()}
# Pixels and voxels number their corners row by row, not round the cell.
_REORDERED = {8: ("quadrilateral", [0, 1, 3, 2]), 11: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}
_BEZIER = range(75, 82)
# Bits of a cell's vtkGhostType.
_COPY_OF_ANOTHER_PIECE, _REFINED, _HIDDEN = 1, 8, 32


def read(path: Path) -> Contents:
    """Read a grid. Cells are numbered from 0, as ParaView shows them."""
    files = pieces(path) if path.suffix.lower() == ".pvtu" else [path]
    grids = [_unstructured(grid) for file in files for grid in _grids(file)]
    return joined([_contents(grid, alone=len(grids) == 1) for grid in grids])


def array_names(path: Path) -> list[str]:
    """The names of a grid's point and cell data, without reading the arrays."""
    if path.suffix.lower() == ".pvtu":
        return [name for file in pieces(path) for name in array_names(file)]
    if path.suffix.lower() == ".vtk":  # it has no table of contents
        grid = _legacy(path)
        return [*_arrays(grid.GetPointData()), *_arrays(grid.GetCellData())]
    reader = _reader(path)
    on_points = map(reader.GetPointArrayName, range(reader.GetNumberOfPointArrays()))
    return [*on_points, *map(reader.GetCellArrayName, range(reader.GetNumberOfCellArrays()))]


def pieces(path: Path) -> list[Path]:
    """The files of a .pvtu."""
    sources = [piece.get("Source") for piece in ElementTree.parse(path).iter("Piece")]
    return [beside(path, source) for source in sources if source]


def beside(path: Path, name: str) -> Path:
    """A file that another names, perhaps with Windows' backslashes."""
    exact = path.parent / name
    return exact if exact.exists() else path.parent / name.replace("\\", "/")


def _contents(grid: Any, alone: bool) -> Contents:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if not grid.GetNumberOfCells():
        return Contents(np.empty((0, 3)), [])
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    codes, sizes, data = _cell_types(grid), np.diff(offsets), _arrays(grid.GetCellData())
    shown = _shown(data, alone) & (codes != 0)  # 0 is a cell that has been deleted
    blocks = []
    for code in np.unique(codes[shown]).tolist():
        for size in np.unique(sizes[shown & (codes == code)]):
            cells = np.flatnonzero(shown & (codes == code) & (sizes == size))
            rows = nodes[offsets[cells, None] + np.arange(size)]
            block = _block(
                code, rows, cells, {name: values[cells] for name, values in data.items()}
            )
            blocks.append(_with_faces(block, grid) if block.shape == "polyhedron" else block)
    cause = "it belongs to the whole grid, not to points or cells"
    unread = dict.fromkeys(_arrays(grid.GetFieldData()), cause)
    points = vtk_to_numpy(grid.GetPoints().GetData())
    return Contents(points, blocks, _arrays(grid.GetPointData()), unread=unread)


def _shown(data: dict[str, np.ndarray], alone: bool) -> Mask:
    """Which cells are part of the grid. A copy counts only if its original is not there."""
    left_out = _REFINED | _HIDDEN | (0 if alone else _COPY_OF_ANOTHER_PIECE)
    return np.asarray(data.get("vtkGhostType", 0)).astype(int) & left_out == 0


def _block(code: int, nodes: Indices, numbers: Indices, data: dict[str, np.ndarray]) -> Block:
    if code in _REORDERED:
        shape, order = _REORDERED[code]
        return Block.of(shape, nodes[:, order], numbers, data)
    if code not in _SHAPES:
        raise unsupported("Bézier" if code in _BEZIER else f"VTK cell type {code}")
    shape, size = _SHAPES[code], nodes.shape[1]
    if code not in (VTK_TYPES[shape].get(size), VTK_TYPES[shape].get(0)):
        raise unsupported(f"{shape} of VTK cell type {code} with {size} nodes")
    block = Block.of(shape, nodes, numbers, data)
    degrees = data.get("HigherOrderDegrees")
    by_direction = degrees is not None and shape in ("quadrilateral", "hexahedron", "prism")
    if by_direction and np.ptp(np.asarray(degrees)[:, : block.dim], axis=1).any():
        raise unsupported(f"{shape} with a different degree in each direction")
    return block


def _with_faces(block: Block, grid: Any) -> Block:
    from vtkmodules.vtkCommonCore import vtkIdList

    ids, faces = vtkIdList(), []
    for cell, nodes in zip(block.numbers.tolist(), block.nodes.tolist(), strict=True):
        # The number of faces, and then for each its number of nodes and those nodes.
        grid.GetFaceStream(cell, ids)
        stream = map(ids.GetId, range(1, ids.GetNumberOfIds()))
        faces.append([[nodes.index(next(stream)) for _ in range(size)] for size in stream])
    return replace(block, faces=faces)


def _cell_types(grid: Any) -> Indices:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    try:
        return vtk_to_numpy(grid.GetCellTypes())
    except TypeError:  # before VTK 9.6 that method had another job
        return vtk_to_numpy(grid.GetCellTypesArray())


def _arrays(data: Any) -> dict[str, np.ndarray]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    found = map(data.GetArray, range(data.GetNumberOfArrays()))
    return {array.GetName(): vtk_to_numpy(array) for array in found if array and array.GetName()}


def _grids(path: Path) -> Iterator[Any]:
    """The pieces of a file. Asked for all at once, VTK would not say where each ends."""
    if path.suffix.lower() == ".vtk":
        yield _legacy(path)
        return
    reader = _reader(path)
    if reader.GetNumberOfTimeSteps() > 1:
        raise InputError(
            "it holds several times in one grid (TimeValues). Save a file for each time, and list "
            "them in a .pvd."
        )
    count = reader.GetNumberOfPieces() if reader.IsA("vtkXMLUnstructuredDataReader") else 1
    for piece in range(count):
        with _errors_raised():
            reader.UpdatePiece(piece, count, 0)
        grid = reader.GetOutput().NewInstance()
        grid.ShallowCopy(reader.GetOutput())
        yield grid


def _unstructured(grid: Any) -> Any:
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    if grid.IsA("vtkUnstructuredGrid"):
        return grid
    cells = vtkAppendFilter()
    cells.SetInputData(grid)
    if not grid.IsA("vtkPointSet"):  # the others keep theirs, which tells how they were rounded
        cells.SetOutputPointsPrecision(cells.DOUBLE_PRECISION)
    cells.Update()
    cells.GetOutput().SetFieldData(grid.GetFieldData())
    return cells.GetOutput()


def _legacy(path: Path) -> Any:
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    reader = vtkDataSetReader()
    reader.SetFileName(str(path))
    # By default it reads only the first array of each kind.
    for kind in ("Scalars", "Vectors", "Normals", "Tensors", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()
    with _errors_raised(sign="rror reading|ERROR"):  # it only warns of an array that ends early
        reader.Update()
    if reader.GetOutput() is None:
        raise ValueError("it holds no data set")
    return reader.GetOutput()


def _reader(path: Path) -> Any:
    from vtkmodules import vtkIOXML

    reader = getattr(vtkIOXML, XML_READERS.get(path.suffix.lower(), XML_READERS[".vtu"]))()
    reader.SetFileName(str(path))
    with _errors_raised():
        reader.UpdateInformation()
    return reader


@contextmanager
def _errors_raised(sign: str = "ERROR") -> Iterator[None]:
    """VTK prints its errors and carries on, unless they are diverted."""
    from vtkmodules import vtkCommonCore as core

    usual, messages = core.vtkOutputWindow.GetInstance(), core.vtkStringOutputWindow()
    verbosity = core.vtkLogger.GetCurrentVerbosityCutoff()
    core.vtkOutputWindow.SetInstance(messages)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        core.vtkOutputWindow.SetInstance(usual)
        core.vtkLogger.SetStderrVerbosity(verbosity)
    if re.search(sign, text := messages.GetOutput()):
        cause = text.partition("): ")[2] or text.partition("\n")[2]
        raise ValueError(cause.partition("\n")[0].strip(" ."))
