"""VTK's unstructured grids (.vtu, .pvtu) and ParaView's series of them (.pvd)."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fem_oed.fem.formats.contents import Block, Contents, unsupported

# VTK's linear, quadratic and Lagrange cells.
_CODES = {
    "point": (1,),
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 25, 29, 72),
}
_SHAPES = {code: shape for shape, codes in _CODES.items() for code in codes}
_IN_ORDER = {8: "quadrilateral", 11: "hexahedron"}  # pixels and voxels have DOLFINx's order
_OTHERS = {7: "polygon", 13: "prism", 14: "pyramid", 42: "polyhedron"}


def read(path: Path) -> Contents:
    """Read a grid. Cells are numbered from 0, as ParaView shows them."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    def arrays(data: Any) -> dict[str, np.ndarray]:
        found = map(data.GetArray, range(data.GetNumberOfArrays()))
        return {a.GetName(): vtk_to_numpy(a) for a in found if a and a.GetName()}

    grid = _grid(path)
    if not grid.GetNumberOfCells():
        return Contents(np.empty((0, 3)), [])
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    codes = vtk_to_numpy(grid.GetCellTypes())
    sizes, data, blocks = np.diff(offsets), arrays(grid.GetCellData()), []
    for code in np.unique(codes).tolist():
        if code not in _SHAPES | _IN_ORDER:
            raise unsupported(_OTHERS.get(code, f"VTK cell type {code}"))
        for size in np.unique(sizes[codes == code]):
            cells = np.flatnonzero((codes == code) & (sizes == size))
            rows = nodes[offsets[cells, None] + np.arange(size)].astype(np.int64)
            own = {name: values[cells] for name, values in data.items()}
            if code in _IN_ORDER:
                blocks.append(Block(_IN_ORDER[code], rows, cells, own))
            else:
                blocks.append(Block.of(_SHAPES[code], rows, cells, own))
    return Contents(vtk_to_numpy(grid.GetPoints().GetData()), blocks, arrays(grid.GetPointData()))


def series(path: Path) -> list[tuple[float, Path]]:
    """The times and files of a .pvd."""
    sets = ElementTree.parse(path).iter("DataSet")
    return [(float(s.get("timestep", 0)), path.parent / s.attrib["file"]) for s in sets]


def pieces(path: Path) -> list[Path]:
    """The files of a .pvtu."""
    return [path.parent / piece.attrib["Source"] for piece in ElementTree.parse(path).iter("Piece")]


def _grid(path: Path) -> Any:
    """Run VTK's reader, which prints its errors and carries on unless they are diverted."""
    from vtkmodules import vtkCommonCore as core
    from vtkmodules import vtkIOXML as xml

    parallel = path.suffix.lower() == ".pvtu"
    reader = xml.vtkXMLPUnstructuredGridReader() if parallel else xml.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    usual, messages = core.vtkOutputWindow.GetInstance(), core.vtkStringOutputWindow()
    verbosity = core.vtkLogger.GetCurrentVerbosityCutoff()
    core.vtkOutputWindow.SetInstance(messages)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    try:
        reader.Update()
    finally:
        core.vtkOutputWindow.SetInstance(usual)
        core.vtkLogger.SetStderrVerbosity(verbosity)
    if "ERROR" in (text := messages.GetOutput()):
        raise ValueError(text.partition("): ")[2].partition("\n")[0].strip(" ."))
    return reader.GetOutput()
