"""Where a model's sources are, for pictures."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl

from fem_oed.fem.fields import current, made_of
from fem_oed.fem.models.element_model import FiniteElementModel
from fem_oed.fem.models.footprints import shape_footprint
from fem_oed.fem.snapshot import Snapshot, inputs_of, key_of
from fem_oed.runtime.arrays import Array


class SourcePlaces(NamedTuple):
    """Positions of shape (n, dimension), by name.

    Attributes:
        known: Those of the sources whose strength is given.
        unknown: For an unknown, the point sources whose rate depends on it.
    """

    known: dict[str, Array]
    unknown: dict[str, Array]


def source_places(model: FiniteElementModel, unknowns: Mapping[int, str]) -> SourcePlaces:
    """The places of the sources, given the unknowns' names by their variables' keys. Collective."""
    dimension, loads = model.V.mesh.geometry.dim, model.sources.points
    known: list[Array] = []
    unknown: dict[str, list[Array]] = {}
    for source, rate in zip(loads.sources, loads.rates, strict=True):
        point = np.array(source.at, dtype=float).reshape(1, -1)[:, :dimension]
        keys = [key for key in map(key_of, inputs_of(current(rate))) if key in unknowns]
        for key in keys:
            unknown.setdefault(unknowns[key], []).append(point)
        if not keys:
            known.append(point)
    extent = _known_extent(model, unknowns)
    if extent is not None and len(extent):
        known.append(extent)
    names = ["source"] if len(known) == 1 else [f"source {n + 1}" for n in range(len(known))]
    return SourcePlaces(
        dict(zip(names, known, strict=True)),
        {name: np.vstack(points) for name, points in unknown.items()},
    )


def _known_extent(model: FiniteElementModel, unknowns: Mapping[int, str]) -> Array | None:
    """Where the source term is strong once the unknowns in it are 0."""
    field = model.sources.field
    if field is None:
        return None
    zeros: dict[Any, Any] = {
        one: ufl.zero(one.ufl_shape) for one in inputs_of(current(field)) if key_of(one) in unknowns
    }
    known = made_of(ufl.replace(current(field), zeros), field)
    with Snapshot([field]).restored():  # looking at other times changes the user's Constants
        return shape_footprint(model.V, known, model.time.times[1:])
