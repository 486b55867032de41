"""The part of a netCDF variable that the model's points and times need, read on one rank."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from fem_oed.fem.file_fields.netcdf_location import Bracket, Located, locate
from fem_oed.fem.file_fields.netcdf_times import Run
from fem_oed.fem.formats.netcdf import Variable, attribute, numbers
from fem_oed.fem.projection import Projection
from fem_oed.runtime.arrays import Array, Indices
from fem_oed.runtime.errors import InputError

_CHUNK = 4_000_000  # values that are read at once
_NEGLIGIBLE = 1e-9  # a weight that is only rounding, so that its node may lack a value


@dataclass(frozen=True)
class Samples:
    """A variable at some nodes of its grid.

    Attributes:
        times: Those of the frames, in model time.
        values: Shape (frames, nodes).
        weights: From the nodes to the model's points.
        direction: For a vector's component, where it points on the mesh, shape (points, 2). None
            if that is along the mesh's own axis.
    """

    times: Array
    values: Array
    weights: csr_array
    direction: Array | None

    def at(self, time: float) -> Array:
        """The values at the points, linear between frames."""
        place = float(np.interp(time, self.times, np.arange(len(self.times))))
        first = int(place)
        second, share = min(first + 1, len(self.times) - 1), place - first
        return self.weights @ ((1 - share) * self.values[first] + share * self.values[second])

    def part(self, points: slice) -> "Samples":
        """Those that some of the points need."""
        weights = self.weights[points]
        nodes = np.unique(weights.indices)
        direction = None if self.direction is None else self.direction[points]
        return Samples(self.times, self.values[:, nodes], weights[:, nodes], direction)


@dataclass
class Sampler:
    """Samples variables at the model's `points`, and collects `notes` for the user."""

    points: Array
    run: Run
    projection: Projection | None
    scale: float
    notes: list[str]

    def sample(
        self,
        variable: Variable,
        select: Mapping[str, float],
        factor: float | None,
        axis: int | None,
    ) -> Samples:
        """A scalar, or a vector's component along `axis`."""
        z, time = variable.coordinates.get("z"), variable.coordinates.get("time")
        has_layers = z is not None and len(z) > 1 and z.dimensions[0] not in select
        vertical = has_layers and self.points.shape[1] == 3
        located = locate(variable, self.points, self.projection, self.scale, vertical)
        levels = variable.levels(select, {*located.brackets, *(time.dimensions if time else ())})
        frames, times = self.run.frames(variable)
        brackets = {
            k: located.brackets[k] for k in variable.data.dimensions if k in located.brackets
        }
        nodes, weights = _weights(list(brackets.values()))
        values = _values(variable, levels, frames, dict(zip(brackets, nodes.T, strict=True)))
        samples = Samples(times, values * (1 if factor is None else factor), weights, None)
        self._check_filled(variable, samples)
        if time is not None and len(time) == 1 and self.run.end:
            self.notes.append("it holds only one time, and that field is used at all times.")
        units = attribute(variable.data, "units")
        if factor is None and (needed := self.run.rate_factor(units)) != 1:
            self.notes.append(
                f"{variable.name!r} is in {units}, and is not converted to the model's unit of "
                f"time. For that, set factor = {needed:.10g}."
            )
        if axis is None or axis > 1:
            return samples
        return replace(samples, direction=self._direction(variable, located, axis))

    def _direction(self, variable: Variable, located: Located, axis: int) -> Array | None:
        """A component points east or north if its name says so, and else along its grid."""
        standard = attribute(variable.data, "standard_name").lower().split("_")
        stated = [
            bool({letter, compass} & set(standard))
            for letter, compass in (("x", "eastward"), ("y", "northward"))
        ]
        if stated[1 - axis] and not stated[axis]:
            raise InputError(
                f"{variable.name!r} is the {'_'.join(standard)}, but is listed "
                f"{('first', 'second')[axis]}. List the component along x or east first."
            )
        is_compass = bool({"eastward", "northward"} & set(standard)) and "grid" not in standard
        if located.kind == "curved" and not stated[axis]:
            is_compass = True
            self.notes.append(
                f"{variable.name!r} is taken to point {('east', 'north')[axis]}. If it points "
                f"along the grid, give it a standard_name such as {'xy'[axis]}_wind."
            )
        if is_compass and self.projection:
            return self.projection.compass(self.points[:, :2])[..., axis]
        return None if located.directions is None else located.directions[..., axis]

    def _check_filled(self, variable: Variable, samples: Samples) -> None:
        if not (lacking := ~np.isfinite(samples.values)).any():
            return
        frame = int(lacking.any(axis=1).argmax())
        points = self.points[samples.weights @ lacking[frame].astype(float) > 0]
        place = f"({', '.join(f'{c:.10g}' for c in points[0])})"
        if self.projection:
            lon, lat = self.projection.to_lonlat(points[0, :2])[0]
            place += f", which is longitude {lon:.6g}, latitude {lat:.6g}"
        when = f" at {self.run.text(samples.times[frame])}" * (len(samples.times) > 1)
        raise InputError(
            f"its grid does not cover the site: {variable.name!r} has fill values{when} beside "
            f"{len(points)} of the mesh's nodes, such as {place}. Fill them in, or keep the mesh "
            "within the data."
        )


def _weights(brackets: list[Bracket]) -> tuple[Indices, csr_array]:
    """The indices of the nodes that are needed, and multilinear interpolation from them."""
    corners, shares = [], []
    for sides in product((0, 1), repeat=len(brackets)):
        pairs = list(zip(brackets, sides, strict=True))
        corners.append(np.column_stack([each.sides[:, side] for each, side in pairs]))
        shares.append(np.prod([b.share if side else 1 - b.share for b, side in pairs], axis=0))
    weights = np.array(shares)
    kept = weights > _NEGLIGIBLE
    weights /= (weights * kept).sum(axis=0)
    shape = [int(each.sides.max()) + 1 for each in brackets]
    flat = np.ravel_multi_index(tuple(np.array(corners)[kept].T), shape)
    nodes, columns = np.unique(flat, return_inverse=True)
    entries = weights[kept], (np.nonzero(kept)[1], columns)
    matrix = csr_array(entries, shape=(weights.shape[1], len(nodes)))
    return np.column_stack(np.unravel_index(nodes, shape)), matrix


def _values(
    variable: Variable, levels: dict[str, int], frames: slice, nodes: dict[str, Indices]
) -> Array:
    """Shape (frames, nodes). Only a box around the nodes is read, a few frames at a time."""
    dimensions = variable.data.dimensions
    box = {key: slice(own.min(), own.max() + 1) for key, own in nodes.items()}
    within = tuple(own - own.min() for own in nodes.values())
    kept = [key for key in dimensions if key not in levels]
    if len(kept) == len(nodes):
        return numbers(variable.data, tuple((box | levels)[k] for k in dimensions))[within][None]
    (time,) = set(kept) - set(nodes)
    count = max(1, _CHUNK // int(np.prod([own.max() + 1 for own in within])))
    chunks = []
    for first in range(frames.start, frames.stop, count):
        index = box | levels | {time: slice(first, min(first + count, frames.stop))}
        block = numbers(variable.data, tuple(index[key] for key in dimensions))
        chunks.append(np.moveaxis(block, kept.index(time), -1)[within].T)
    return np.concatenate(chunks)
