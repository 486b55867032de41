"""The named or numbered groups of cells and facets that a mesh file defines."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, entities_to_geometry
from mpi4py import MPI

from fem_oed.fem.formats.contents import first_equal
from fem_oed.runtime.arrays import Indices
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError

_LISTED = 30  # groups that a message names


@dataclass(frozen=True)
class Labels:
    """One integer array of a file. Each of its values is a group.

    Attributes:
        kind: "cell" or "facet".
        array: The array's name.
        members: Input indices of cells, shape (n,), or of facets' sorted vertices, shape (n, k).
        tags: The group of each member, shape (n,). A member of two groups occurs twice.
        names: Names of tags.
    """

    kind: str
    array: str
    members: Indices
    tags: Indices
    names: dict[int, str]

    def find(self, group: str | int) -> list[int]:
        """The tags here that a name, a tag or "array:tag" means."""
        tags = [tag for tag, name in self.names.items() if name == group]
        number = str(group).removeprefix(f"{self.array}:")
        if not tags and number.removeprefix("-").isdecimal():
            tags = [int(number)]
        return [tag for tag in tags if (self.tags == tag).any()]


class Groups:
    """A mesh's groups, by name, by tag, or as "array:tag". Groups may overlap.

    `unread` says why each of the file's other arrays or groups was not read.
    """

    def __init__(
        self,
        mesh: Mesh | None = None,
        labels: Sequence[Labels] = (),
        source: str = "The mesh",
        unread: dict[str, str] | None = None,
    ) -> None:
        self._mesh: Any = mesh
        self._labels, self._source, self._unread = labels, source, unread or {}

    def has_cells(self, group: str | int) -> bool:
        """Whether there is such a group of cells."""
        return bool(self._matches("cell", group))

    def has_facets(self, group: str | int) -> bool:
        """Whether there is such a group of facets."""
        return bool(self._matches("facet", group))

    def cells(self, group: str | int) -> Indices:
        """This rank's cells in a group."""
        members = self._members("cell", group)
        chosen = np.isin(self._mesh.topology.original_cell_index, members)
        return np.flatnonzero(chosen).astype(np.int32)

    def facets(self, group: str | int) -> Indices:
        """This rank's facets in a group, interior ones too. Collective."""
        members = np.unique(self._members("facet", group), axis=0)
        near = np.flatnonzero(np.isin(self._facets, members).all(1))
        found = np.zeros(len(members), dtype=bool)
        if members.shape[1] == self._facets.shape[1]:
            member = first_equal(np.vstack([members, self._facets[near]]))[len(members) :]
            near = near[member < len(members)]
            found[member[member < len(members)]] = True
        self._mesh.comm.Allreduce(MPI.IN_PLACE, found, MPI.LOR)
        stray = f"{(~found).sum()} of the {len(found)} facets in group {group!r} belong to no cell"
        if not found.any():
            raise InputError(f"{self._source}: {stray}. Embed them in the geometry and remesh.")
        if not found.all():
            warn(f"{self._source}: {stray}, and are left out.")
        return near.astype(np.int32)

    @cached_property
    def _facets(self) -> Indices:
        """Input indices of each local facet's vertices, sorted."""
        mesh, dim = self._mesh, self._mesh.topology.dim
        mesh.topology.create_connectivity(dim - 1, dim)
        mesh.topology.create_connectivity(dim, dim - 1)
        index_map = mesh.topology.index_map(dim - 1)
        facets = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        corners = 4 if mesh.topology.cell_type.name == "hexahedron" else dim
        nodes = entities_to_geometry(mesh, dim - 1, facets)[:, :corners]
        return np.sort(mesh.geometry.input_global_indices[nodes], axis=1)

    def _matches(self, kind: str, group: str | int) -> list[Labels]:
        return [labels for labels in self._labels if labels.kind == kind and labels.find(group)]

    def _members(self, kind: str, group: str | int) -> Indices:
        if not (matches := self._matches(kind, group)):
            names = [name for labels in self._labels for name in labels.names.values()]
            close = [n for n in get_close_matches(str(group), names, 1) if self._matches(kind, n)]
            hint = f" Did you mean {close[0]!r}?" if close else ""
            unread = list(self._unread.items())
            asked = [pair for pair in unread if pair[0] == str(group).partition(":")[0]]
            for name, cause in asked or unread[:3]:
                hint += f" {name!r} was not read: {cause}."
            raise InputError(
                f"{self._source} has no {kind} group {group!r}.{hint} Its cell groups: "
                f"{self._listed('cell')}. Its facet groups: {self._listed('facet')}."
            )
        if len(arrays := dict.fromkeys(labels.array for labels in matches)) > 1:
            choices = " or ".join(f'"{array}:{group}"' for array in arrays)
            raise InputError(f"{self._source} has tag {group} in several arrays: write {choices}.")
        return np.concatenate([m.members[np.isin(m.tags, m.find(group))] for m in matches])

    def _listed(self, kind: str) -> str:
        own = [labels for labels in self._labels if labels.kind == kind]
        several = len({labels.array for labels in own}) > 1
        groups = []
        for labels in own:
            for tag in np.unique(labels.tags)[: _LISTED + 1].tolist():
                number = f"{labels.array}:{tag}" if several else str(tag)
                groups.append(f"{labels.names[tag]} ({number})" if tag in labels.names else number)
        return ", ".join(groups[:_LISTED] + ["..."] * (len(groups) > _LISTED)) or "none"
