"""[site_effects], and the file that holds what `fit` has learnt about the sites."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from fem_oed.case import limits, schema
from fem_oed.case.clock import Clock, duration
from fem_oed.case.folder import Folder
from fem_oed.case.messages import at
from fem_oed.case.text import decode, read_bytes
from fem_oed.operators.effects.site_effects import SiteEffects, SiteRecord
from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.version import RESULT_FORMAT

_ARRAYS = ("positions", "offsets", "mixing", "shared", "noise_std")


def record_entries(record: SiteRecord) -> dict[str, Any]:
    """A record as its file has it."""
    arrays = {key: getattr(record, key) for key in _ARRAYS}
    return {"format": RESULT_FORMAT, "names": record.names, "periods": list(record.periods)} | {
        key: None if array is None else array.tolist() for key, array in arrays.items()
    }


def _record(entries: dict[str, Any]) -> SiteRecord:
    names, periods = [str(name) for name in entries["names"]], tuple(map(float, entries["periods"]))

    def array(key: str, *shape: int | None) -> Array:
        found = np.array(entries[key], dtype=float)
        sizes = zip(found.shape, (len(names), *shape), strict=True)
        if not np.isfinite(found).all() or any(size not in (None, own) for own, size in sizes):
            raise ValueError(key)
        return found

    if len(set(names)) < len(names) or not all(0 < period < np.inf for period in periods):
        raise ValueError("names")
    return SiteRecord(
        names,
        None if entries["positions"] is None else array("positions", None),
        periods,
        array("offsets", 1 + 2 * len(periods)),
        array("mixing", len(names)),
        array("shared", None),
        None if entries["noise_std"] is None else array("noise_std"),
    )


def _read_record(path: Path, folder: Folder) -> SiteRecord:
    with at(path):
        text = decode(read_bytes(path, folder.comm, limits.TABLE_BYTES), path)
        try:
            entries = json.loads(text)
            if entries["format"] <= RESULT_FORMAT:
                return _record(entries)
        except (ValueError, LookupError, TypeError, RecursionError):
            raise InputError(
                "is not a whole record of sites. Give the site_effects.json that `fit` wrote."
            ) from None
        raise InputError(f"has format {entries['format']}, which needs a later fem_oed.")


def build_site_effects(table: schema.SiteEffects, folder: Folder, clock: Clock) -> SiteEffects:
    """The effects that the table states. Collective."""
    memory = duration("site_effects.correlation_time", table.correlation_time, clock)
    assert memory is not None
    with at("site_effects.file"):
        record = None if table.file is None else _read_record(folder.find(table.file), folder)
    return SiteEffects(table.std, memory, record)
