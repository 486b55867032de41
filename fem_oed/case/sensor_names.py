"""Sensors by name or by index, as tables and the command line give them."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from fem_oed.case import limits
from fem_oed.case.messages import at, listed, quoted, suggestion
from fem_oed.case.text import decode, read_bytes, tidy
from fem_oed.runtime.console import warn
from fem_oed.runtime.errors import InputError

if TYPE_CHECKING:
    from fem_oed.operators.problem import Problem
    from fem_oed.operators.sensing.candidates import Candidates
    from fem_oed.operators.sensing.sensors import Sensors


class Directory:
    """Finds the index of a site, or of a candidate."""

    def __init__(self, sensors: "Sensors | Candidates") -> None:
        aliases = getattr(sensors, "aliases", {})
        self._aliases = {tidy(name).casefold(): each for name, each in aliases.items()}
        self.count, self.names = sensors.count, sensors.names
        self._exact = {tidy(name): i for i, name in enumerate(self.names)}
        folds = Counter(name.casefold() for name in self._exact)
        self._folded = {k.casefold(): i for k, i in self._exact.items() if folds[k.casefold()] == 1}

    def find(self, text: str) -> int | None:
        """The index that "#3" or a name means. Case matters only between names that need it."""
        text = tidy(text)
        if re.fullmatch(r"#[0-9]{1,18}", text):
            return int(text[1:]) if int(text[1:]) < self.count else None
        if text not in self._exact:
            # A spreadsheet may have saved the name 11 as 11.0.
            return self._folded.get(re.sub(r"^(\d+)\.0$", r"\1", text).casefold())
        return self._exact[text]

    def index(self, label: str | int) -> int:
        """As `find`, but an integer is an index, and an unknown sensor is an error."""
        text = f"#{label}" if isinstance(label, int) else label
        if (found := self.find(text)) is not None:
            return found
        if re.fullmatch(r"#?-?\d+", text):
            mend = f"Give a name, or an index from #0 to #{self.count - 1}."
        else:
            mend = suggestion(text, self.names[:2000])
        raise InputError(f"there is no sensor {quoted(label)}. {mend}")

    def indices(self, labels: Sequence[str | int]) -> list[int]:
        """The indices of distinct sensors. A site's name stands for all its samples."""
        found: list[int] = []
        for label in labels:
            samples = isinstance(label, str) and self._aliases.get(tidy(label).casefold())
            found += samples or [self.index(label)]
        if twice := [self.names[i] for i, times in Counter(found).items() if times > 1]:
            raise InputError(f"sensor {listed(map(quoted, twice))} is repeated. List it once.")
        return found


def _labels(text: str, directory: Directory) -> list[str]:
    """Split at commas, except those in quotes or inside a name."""
    pieces, labels = re.findall(r'(?:"[^"]*"|[^,])+', text), []
    while pieces:
        runs = range(min(len(pieces), 8), 1, -1)
        size = next((n for n in runs if directory.find(",".join(pieces[:n])) is not None), 1)
        label, pieces = ",".join(pieces[:size]).strip(), pieces[size:]
        labels.append(label if directory.find(label) is not None else label.strip('"'))
    return [label for label in labels if label]


def _from_design(
    path: Path, sensors: "Candidates", directory: Directory, comm: MPI.Comm
) -> list[int]:
    text = decode(read_bytes(path, comm, limits.TABLE_BYTES), path)
    try:
        entries = json.loads(text)["sensors"]
        labels = [str(e["name"]) if e.get("name") else int(e["index"]) for e in entries]
        stated = [np.array(e.get("position") or [], dtype=float).ravel() for e in entries]
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        raise InputError("is not a design. Give the design.json that `place` wrote.") from None
    indices = directory.indices(labels)
    if sensors.positions is None:
        return indices
    sites, moved = np.asarray(sensors.positions), []
    for index, position in zip(indices, stated, strict=True):
        if len(position) < sites.shape[1]:
            continue
        distances = np.linalg.norm(sites - position[: sites.shape[1]], axis=1)
        slack = 1e-6 * np.ptp(sites, axis=0).max() + 1e-12 * np.abs(sites).max()
        if distances[index] > distances.min() + slack:
            raise InputError(
                f"sensor {quoted(directory.names[index])} is at {position.tolist()} there, and at "
                f"{sites[index].tolist()} in this case. Use a design made for the same sites."
            )
        moved += [directory.names[index]] * bool(distances[index] > slack)
    if moved:
        warn(f"{path}: sensor {listed(moved)} has moved since; the case's position is used.")
    return indices


def parse_sensors(text: str, problem: "Problem") -> list[int]:
    """The candidates that "all", a list such as "3,17,#40,Weir", or a design.json stands for."""
    directory = Directory(problem.candidates)
    if text.strip() == "all":
        return list(range(directory.count))
    if text.lower().endswith(".json") and directory.find(text) is None:
        with at(text):
            indices = _from_design(Path(text), problem.candidates, directory, problem.comm)
    else:
        with at("--sensors"):
            indices = directory.indices(_labels(text, directory))
    if not indices:
        raise InputError(f"--sensors: {quoted(text)} names no sensor. Give all, or some names.")
    return indices
