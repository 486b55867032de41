"""A variable of a netCDF file, with its coordinates found by the CF conventions."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import cftime
import netCDF4
import numpy as np

from fem_oed.fem.formats.contents import no_array
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError

# What tells a coordinate's role: its standard name, else its unit, else its own name.
_STANDARD_NAMES = {
    "longitude": "lon",
    "latitude": "lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "grid_longitude": "x",
    "grid_latitude": "y",
    "time": "time",
    **dict.fromkeys(("depth", "height", "altitude"), "z"),
}
_UNITS = {r"degrees?_?e(ast)?": "lon", r"degrees?_?n(orth)?": "lat", r"\w+ since .*": "time"}
_NAMES = {
    **dict.fromkeys(("lon", "longitude", "long"), "lon"),
    **dict.fromkeys(("lat", "latitude"), "lat"),
    **dict.fromkeys(("x", "easting"), "x"),
    **dict.fromkeys(("y", "northing"), "y"),
    **dict.fromkeys(("z", "depth", "height", "altitude"), "z"),
    **dict.fromkeys(("t", "time"), "time"),
}


def attribute(variable: Any, name: str) -> str:
    """A text attribute, or ""."""
    return str(variable.getncattr(name)).strip() if name in variable.ncattrs() else ""


def numbers(variable: Any, index: Any = ...) -> Array:
    """Unpacked values, with NaN for fill values."""
    return np.ma.filled(np.ma.asarray(variable[index], dtype=float), np.nan)


def _role(variable: Any) -> str | None:
    units = attribute(variable, "units").lower()
    by_unit = next((role for unit, role in _UNITS.items() if re.fullmatch(unit, units)), None)
    by_axis = attribute(variable, "axis").lower()
    return (
        _STANDARD_NAMES.get(attribute(variable, "standard_name"))
        or by_unit
        or _NAMES.get(variable.name.lower())
        or _NAMES.get(by_axis)
    )


class Variable:
    """An array on a grid.

    Attributes:
        name: Its name.
        data: netCDF4's variable.
        coordinates: Those that it has of "lon", "lat", "x", "y", "z" and "time".
    """

    def __init__(self, file: Any, name: str) -> None:
        if name not in file.variables:
            raise no_array(name, [key for key in file.variables if key not in file.dimensions])
        self._file, self.name, self.data = file, name, file[name]
        if not _is_numeric(self.data):
            raise InputError(f"{name!r} holds no numbers. Name another array.")
        self.coordinates: dict[str, Any] = {}
        listed, own = attribute(self.data, "coordinates").split(), set(self.data.dimensions)
        # A forecast has the time that it was made at too, and lists the one that it is for.
        timed = [k for k, v in file.variables.items() if attribute(v, "standard_name") == "time"]
        for key in (*timed, *self.data.dimensions, *listed, *file.variables):
            other = file.variables.get(key)
            if other is None or key == name or not _is_numeric(other):
                continue
            role = _role(other)
            most = 3 if role in ("lon", "lat") else 1  # WRF repeats them for each time
            if role and 1 <= other.ndim <= most and own.issuperset(other.dimensions):
                self.coordinates.setdefault(role, other)

    def crs(self) -> Any:
        """The system of x and y, if the file states one."""
        import pyproj

        key = attribute(self.data, "grid_mapping").partition(":")[0]
        if key not in self._file.variables:
            return None
        try:
            return pyproj.CRS.from_cf(self._file[key].__dict__)
        except (pyproj.exceptions.CRSError, KeyError) as error:
            raise InputError(f"its grid_mapping {key!r} is not understood ({error}).") from None

    def dates(self) -> list[datetime] | None:
        """Its times, if they are dates. By the conventions they are UTC, unless they say."""
        time = self.coordinates["time"]
        if " since " not in (units := attribute(time, "units")).lower():
            return None
        calendar = attribute(time, "calendar").lower() or "standard"
        try:
            found = cftime.num2date(axis_values(time), units, calendar)
            return [datetime.fromisoformat(each.isoformat()).replace(tzinfo=UTC) for each in found]
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"its times, in {units!r} of the calendar {calendar!r}, are no real dates "
                f"({error}). Convert them to the standard calendar."
            ) from None

    def levels(self, select: Mapping[str, float], free: set[str]) -> dict[str, int]:
        """The index of each dimension that is not `free`: the selected one, or its only one."""
        sizes = dict(zip(self.data.dimensions, self.data.shape, strict=True))
        others = [dimension for dimension in sizes if dimension not in free]
        if stray := [key for key in select if key not in others]:
            raise InputError(
                f"{self.name!r} has no dimension {stray[0]!r} to select from. Besides space and "
                f"time it has: {', '.join(others) or 'none'}."
            )
        return {key: self._level(key, sizes[key], select.get(key)) for key in others}

    def _level(self, key: str, size: int, wanted: float | None) -> int:
        if size == 0:
            raise InputError(f"{self.name!r} is empty along {key!r}. Save it again.")
        if size == 1 and wanted is None:
            return 0
        given = self._file.variables.get(key)
        values = numbers(given) if given is not None and _is_numeric(given) else np.arange(size)
        # To the six digits that the message shows.
        if wanted is not None and len(same := np.flatnonzero(np.isclose(values, wanted, 1e-5, 0))):
            return int(same[np.abs(values[same] - wanted).argmin()])
        cause = "several values" if wanted is None else f"no value {wanted:g}"
        shown = ", ".join(f"{value:g}" for value in values[:12]) + ", ..." * (size > 12)
        raise InputError(
            f"{self.name!r} has {cause} of {key!r}. Choose one of {shown}, as in "
            f"select = {{ {key} = {values[0]:g} }}."
        )


def _is_numeric(variable: Any) -> bool:
    return np.dtype(variable.dtype).kind in "iuf"


def axis_values(coordinate: Any) -> Array:
    """Those of a coordinate with one dimension, all of which it must have."""
    values = numbers(coordinate)
    if not (len(values) and np.isfinite(values).all()):
        raise InputError(f"its coordinate {coordinate.name!r} lacks values. Fill them in.")
    return values


@contextmanager
def opened(path: Path, name: str) -> Iterator[Variable]:
    """The variable of this name, while its file is open."""
    # The library would take some relative names for addresses.
    with netCDF4.Dataset(path.resolve()) as file:
        _check_length(file, path)
        try:
            yield Variable(file, name)
        except RuntimeError as error:  # the library's word for damaged data
            raise OSError(error) from error


def _check_length(file: Any, path: Path) -> None:
    """In the classic formats, the library reads what was cut off as zeros."""
    if file.data_model.startswith("NETCDF3"):
        needed = sum(each.size * each.dtype.itemsize for each in file.variables.values())
        if path.stat().st_size < needed:
            raise OSError("it is shorter than its arrays")
