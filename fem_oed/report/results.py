"""The output folder, and the result files that programs and spreadsheets read."""

import csv
import json
import re
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem_oed.runtime.arrays import Array
from fem_oed.runtime.errors import InputError
from fem_oed.runtime.files import replacing

# What a spreadsheet would run as a formula, or turn into a number, date or truth value.
_FORMULA = re.compile(r"\s*[=+\-@']|[\t\r]")
_VALUE = re.compile(
    r"[.,$(]?\d[\d\s.,:/%e+\-)]*|true|false"
    r"|(\d+[ /-]?)?(jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)(?(1)[ /-]?\d*|[ /-]?\d+)",
    re.IGNORECASE,
)
_WHOLE_NUMBER = re.compile(r"0|[1-9]\d{0,10}")  # shown as written


def prepare_folder(path: Path) -> None:
    """Create the output folder and prove that it takes a file.

    Raises:
        InputError: If it does not.
    """
    try:
        path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path, buffering=0) as probe:
            probe.write(b"probe")
    except OSError as error:
        cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"{path}: cannot write results there ({cause}). Choose another folder with --out."
        ) from error


def write_json(path: Path, record: dict[str, Any]) -> None:
    """Write a record as strict JSON: NaN or infinity is a ValueError, and nothing is written."""
    dump = partial(json.dumps, ensure_ascii=False, allow_nan=False, default=_plain)

    def entry(value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], list):  # a row to a line
            return "[\n  " + ",\n  ".join(map(dump, value)) + "\n]"
        return dump(value, indent=2)

    entries = (f"{dump(key)}: {entry(value)}" for key, value in record.items())
    text = "{\n  " + ",\n".join(entries).replace("\n", "\n  ") + "\n}"
    with replacing(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")


def write_sensors(path: Path, record: dict[str, Any]) -> None:
    """Write a design's sensors as CSV for a spreadsheet, with a row for each site of a group.

    A name that a spreadsheet would run or rewrite (`=A1`, `007`, `1e5`, `3-4`), or that starts
    with an apostrophe, gets a leading apostrophe. Removing one gives every name back.
    """
    sensors, more = _rows(record)
    positions = [[] if s["position"] is None else list(s["position"]) for s in sensors]
    axes = "xyz"[: max(map(len, positions), default=0)]
    bias = ["bias_std", "bias_time"] if any("bias_std" in s for s in sensors) else []
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8-sig", newline="") as file:
        # Quotes keep a name with a semicolon in one cell where that is a separator too.
        headings = ["index", "name", *axes, "noise_std", *bias, "cost", "fixed", *more]
        file.write(",".join(headings) + "\r\n")
        table = csv.writer(file, quoting=csv.QUOTE_STRINGS)
        for sensor, position in zip(sensors, positions, strict=True):
            sensor = {"bias_std": 0.0} | sensor  # an empty cell would be read as the case's bias
            numbers = [*position, sensor["noise_std"], *map(sensor.get, bias), sensor["cost"]]
            row = [sensor["index"], _as_text(sensor["name"]), *numbers, sensor["fixed"]]
            table.writerow([*row, *([_as_text(sensor["bundle"]), sensor["when"]] if more else [])])


def write_sensor_layer(
    path: Path, record: dict[str, Any], to_lonlat: Callable[[list[Any]], Array]
) -> None:
    """Write the rows of `write_sensors` as GeoJSON points, in longitude and latitude."""
    sensors, more = _rows(record)
    keys = ["index", "name", "noise_std", "bias_std", "bias_time", "cost", "fixed", *more]
    features = []
    for sensor in sensors:
        properties = {key: sensor[key] for key in keys if key in sensor}
        properties |= dict(zip("xyz", sensor["position"], strict=False))
        point = {"type": "Point", "coordinates": to_lonlat([sensor["position"][:2]])[0].round(10)}
        features.append({"type": "Feature", "geometry": point, "properties": properties})
    write_json(path, {"type": "FeatureCollection", "features": features})


def _rows(record: dict[str, Any]) -> tuple[list[dict[str, Any]], list[str]]:
    """A design's sensors site by site, and the further keys that the sites of groups have."""
    sensors, is_sample = record["sensors"], "choose_times" in record
    if not any("sites" in sensor for sensor in sensors):
        return sensors, []
    return [row for sensor in sensors for row in _site_rows(sensor, is_sample)], ["bundle", "when"]


def _site_rows(sensor: dict[str, Any], is_sample: bool) -> Iterator[dict[str, Any]]:
    """A row for each site of a candidate, with a name of its own. Their costs sum to its cost."""
    suffix = f"@{sensor['name'].rpartition('@')[2]}" * is_sample
    for place, site in enumerate(sensor["sites"]):
        cost = sensor["cost"] * (place == 0) if site["cost"] is None else site["cost"]
        yield site | {
            "index": sensor["index"],
            "name": site["name"] + suffix,
            "cost": cost,
            "fixed": sensor["fixed"],
            "bundle": sensor["name"],
            "when": site.get("date", site["time"]),
        }


def _as_text(name: str) -> str:
    rewritten = _VALUE.fullmatch(name.strip()) and not _WHOLE_NUMBER.fullmatch(name)
    return f"'{name}" if rewritten or _FORMULA.match(name) else name


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"JSON cannot hold a {type(value).__name__}")
