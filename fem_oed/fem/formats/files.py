"""Choosing the reader for a file, and turning whatever it raises into one clear message."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from xml.etree.ElementTree import ParseError

from fem_oed.fem.formats import msh, vtu, xdmf
from fem_oed.fem.formats.contents import Contents
from fem_oed.runtime.errors import InputError

XDMF = (".xdmf", ".xmf")
_DAMAGE = (ValueError, LookupError, OverflowError, ParseError, OSError)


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


def read(path: Path, time: float | None = None) -> Contents:
    """Read a file by its suffix. `time` picks among the times of an XDMF file."""
    for needed in [path, *_parts(path)]:
        if not needed.is_file():
            cause = "there is no such file" if needed == path else f"it needs {needed}, now missing"
            raise InputError(f"{cause}. Check the path.")
    suffix = path.suffix.lower()
    if suffix == ".msh":
        return msh.read(path)
    if suffix in (".vtu", ".pvtu"):
        return vtu.read(path)
    if suffix in XDMF:
        return xdmf.read(path, time)
    raise InputError("its format is not known. Convert it to .msh (Gmsh), .xdmf or .vtu.")


def referenced_files(path: str | Path) -> list[Path]:
    """The file and all that it draws on: a series' members, a grid's pieces, XDMF's arrays."""
    found = [Path(path)]
    for file in found:
        found += [p for p in _parts(file) if p.resolve() != file.resolve() and p not in found]
    return found


def _parts(path: Path) -> list[Path]:
    suffix, parts = path.suffix.lower(), []
    with suppress(*_DAMAGE):  # reading the file reports these
        if suffix in XDMF:
            parts = xdmf.heavy_files(path)
        elif suffix == ".pvtu":
            parts = vtu.pieces(path)
        elif suffix == ".pvd":
            parts = [file for _, file in vtu.series(path) if file.suffix.lower() != ".pvd"]
    return list(dict.fromkeys(parts))
