"""Fields in time as a .pvd series, for ParaView and PyVista."""

import re
import shutil
import uuid
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from fem_oed.operators.domain import Grid
from fem_oed.report.datasets import mesh_of
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.files import replacing


def write_series(
    path: Path, grid: Grid, times: Sequence[float] | Array, fields: dict[str, Array]
) -> None:
    """Write `path` (.pvd), and one .vtu file a time in a folder beside it.

    Each series gets a new folder, and replacing the .pvd switches to it in one step. So a
    failure or a kill leaves the earlier series whole.

    Args:
        path: The .pvd file.
        grid: The mesh.
        times: The time of each column.
        fields: Values of shape (points, times), by name.
    """
    shape = (len(grid.points), len(times))
    for name, values in fields.items():
        if values.shape != shape:
            raise ValueError(f"Field {name!r} has shape {values.shape}, not {shape}.")
    folder = path.with_name(f"{path.stem}.steps-{uuid.uuid4().hex[:8]}")
    index = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(index, "Collection")
    mesh = mesh_of(grid)
    folder.mkdir()
    try:
        for step, time in enumerate(times):
            for name, values in fields.items():
                mesh.point_data[name] = np.ascontiguousarray(values[:, step])
            _write_step(folder / f"{step:04}.vtu", mesh)
            file = f"{folder.name}/{step:04}.vtu"
            ElementTree.SubElement(collection, "DataSet", timestep=repr(float(time)), file=file)
        ElementTree.indent(index)
        with replacing(path) as scratch:
            ElementTree.ElementTree(index).write(scratch, encoding="utf-8", xml_declaration=True)
    finally:
        _remove_unused(path)


def _write_step(path: Path, mesh: object) -> None:
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(mesh)
    writer.SetCompressionLevel(1)
    # VTK only logs a failed write; Python raises it.
    writer.WriteToOutputStringOn()
    writer.Write()
    with replacing(path) as scratch:
        scratch.write_text(writer.GetOutputString(), encoding="utf-8")


def _remove_unused(path: Path) -> None:
    """Remove the folders of this series that the .pvd on disk does not name."""
    index = path.read_bytes() if path.is_file() else b""
    for folder in path.parent.iterdir():
        ours = re.fullmatch(re.escape(path.stem) + r"(\.steps-[0-9a-f]{8})", folder.name)
        if ours and ours[1].encode() not in index:
            shutil.rmtree(folder, ignore_errors=True)
