"""Choosing the reader for a file, and turning whatever it raises into one clear message."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import ParseError

from fem_oed.fem.formats import msh, pvd, vtu, xdmf
from fem_oed.fem.formats.contents import Contents, joined, no_array
from fem_oed.runtime.errors import InputError

_XDMF = (".xdmf", ".xmf", ".xdmf2", ".xdmf3", ".xmf2", ".xmf3")
_VTK = (".pvtu", ".vtk", *vtu.XML_READERS)
_NETCDF = (".nc", ".nc4", ".nc3", ".cdf", ".netcdf")
_DAMAGE = (ValueError, LookupError, OverflowError, ParseError, OSError)
_TO_VTU = "In ParaView, apply Merge Blocks or Append Datasets, and save the result as .vtu"
# Formats that are often tried: what each is, and what to do.
_UNREAD_FORMATS = {
    ".bp": "an ADIOS2 data set, as from DOLFINx's VTXWriter. Write it with XDMFFile or VTKFile",
    ".h5": "bare HDF5, which does not say what its arrays are. Name the .xdmf file beside it",
    ".geo": "a Gmsh script, not a mesh. Mesh it with Gmsh, and name the .msh file",
    ".vtm": f"a VTK data set of several blocks. {_TO_VTU}",
    ".vtkhdf": f"in VTK's HDF format. {_TO_VTU}",
    ".foam": "an OpenFOAM case. Run foamToVTK, and name the internal.vtu that it writes",
    **dict.fromkeys((".pvti", ".pvtp", ".pvtr", ".pvts"), f"VTK data in pieces. {_TO_VTU}"),
    **dict.fromkeys((".grib", ".grb", ".grib2", ".grb2"), "GRIB. Convert it to netCDF"),
    **dict.fromkeys(_NETCDF, "netCDF, which gives a field on a grid (`read_grid`), not a mesh"),
    ".geojson": "an outline, not a mesh. Name it as mesh.outline, with a size",
}


@dataclass(frozen=True)
class Series:
    """The frames of a field.

    Attributes:
        frames: What reads the field at each time, by rising time. A steady field has one frame.
        gaps: The file's other times, at which it lacks this field.
        timed: Whether a lone frame is one of a collection, and so may not be meant for all times.
    """

    frames: dict[float, Callable[[], Contents]]
    gaps: list[float] = field(default_factory=list)
    timed: bool = False


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in the block's errors."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its permissions.") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path}: it is truncated, damaged or not a {path.suffix} file ({error}). "
            "Copy or save it again."
        ) from error


def is_netcdf(path: str | Path) -> bool:
    """Whether a file's name is that of a netCDF file."""
    return Path(path).suffix.lower() in _NETCDF


def read(path: Path) -> Contents:
    """Read a mesh by its suffix. Of a series, that is the first."""
    suffix = _checked_suffix(path)
    if suffix == ".msh":
        return msh.read(path)
    if suffix in _XDMF:
        return xdmf.File(path).mesh()
    if suffix == ".pvd":
        entries = pvd.entries(path)
        parts: dict[tuple[str, ...], pvd.Entry] = {}
        for entry in entries:
            if entry.time == entries[0].time:
                parts.setdefault(entry.part, entry)
        return _read_entries(list(parts.values()))
    return vtu.read(path)


def series(path: Path, name: str) -> Series:
    """The frames of the array of this name."""
    suffix = _checked_suffix(path)
    if suffix in _XDMF:
        file = xdmf.File(path)
        frames = {time: partial(file.field, name, time) for time in file.times(name)}
        return Series({**frames} or {0: partial(file.field, name, None)})
    if suffix == ".pvd":
        return _collection(path, name)
    return Series({0: partial(read, path)})


def referenced_files(path: str | Path) -> list[Path]:
    """The file and all that it draws on: a series' members, a grid's pieces, XDMF's arrays."""
    found = [Path(path)]
    for file in found:
        found += [p for p in _parts(file) if p.resolve() != file.resolve() and p not in found]
    # A series may list files that are gone, at times that the run does not need.
    return [found[0], *filter(Path.is_file, found[1:])]


def _collection(path: Path, name: str) -> Series:
    """DOLFINx writes the mesh and each function to a grid of its own, so some lack the array."""
    entries, present = pvd.entries(path), []
    holders: dict[float, list[pvd.Entry]] = defaultdict(list)
    for entry in entries:
        names = [name]
        if entry.file.suffix.lower() in _VTK:
            with suppress(*_DAMAGE):  # reading the frame reports it, if the run needs that time
                names = vtu.array_names(entry.file)
        present += names
        if name in names:
            holders[entry.time].append(entry)
    if not holders:
        raise no_array(name, present)
    frames = {time: partial(_read_entries, own) for time, own in holders.items()}
    return Series({**frames}, sorted({entry.time for entry in entries} - set(holders)), timed=True)


def _read_entries(entries: list[pvd.Entry]) -> Contents:
    """The grids of one time, as one."""
    pieces = []
    for entry in entries:
        with reading(entry.file):
            if entry.file.suffix.lower() == ".pvd":
                raise InputError("it is a collection within a collection. Name it on its own.")
            pieces.append(read(entry.file))
    if len({entry.part for entry in entries}) < len(entries):
        raise InputError(f"it holds the time {entries[0].time:g} twice. Give one file a time.")
    return joined(pieces)


def _checked_suffix(path: Path) -> str:
    """The suffix of a file that is there, with all its parts, in a format that is read."""
    suffix = path.suffix.lower()
    if not path.exists():
        raise InputError("there is no such file. Check the path.")
    if suffix in _UNREAD_FORMATS:
        raise InputError(f"its format is not read: it is {_UNREAD_FORMATS[suffix]}.")
    if not path.is_file():
        raise InputError("it is a folder. Name the mesh or field file in it.")
    if suffix not in (".msh", ".pvd", *_VTK, *_XDMF):
        if _is_dolfin_xml(path):
            raise InputError(
                "it is in legacy DOLFIN's XML format, which is not read. Write it with XDMFFile, "
                "or convert a mesh with `meshio convert mesh.xml mesh.xdmf`."
            )
        raise InputError("its format is not known. Convert it to .msh (Gmsh), .xdmf or .vtu.")
    if suffix != ".pvd":  # a run may need only some of a series
        for needed in _parts(path):
            if not needed.is_file():
                raise InputError(f"it needs {needed}, now missing. Check the path.")
    return suffix


def _is_dolfin_xml(path: Path) -> bool:
    with path.open("rb") as file:
        return path.name.lower().endswith(".xml.gz") or b"<dolfin" in file.read(1000)


def _parts(path: Path) -> list[Path]:
    suffix, parts = path.suffix.lower(), []
    with suppress(InputError, *_DAMAGE):  # reading the file reports these
        if suffix in _XDMF:
            parts = xdmf.parts(path)
        elif suffix == ".pvtu":
            parts = vtu.pieces(path)
        elif suffix == ".pvd":
            parts = [e.file for e in pvd.entries(path) if e.file.suffix.lower() != ".pvd"]
    return list(dict.fromkeys(parts))
