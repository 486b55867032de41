"""The report: one HTML page that needs no other file."""

import base64
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2

from fem_oed.report import charts, wording
from fem_oed.runtime.files import replacing

_MOST_ITEMS = 12  # of a list among the inputs, before it is folded away
_MOST_LISTED = 500  # of such a list's items; design.json has them all


def write_report(
    path: Path,
    record: dict[str, Any],
    *,
    sensor_picture: Path | None = None,
    std_picture: Path | None = None,
    std_note: str = "",
    std_by_time: dict[str, Any] | None = None,
) -> None:
    """Write the report of a design. Parts that are None are left out.

    Args:
        path: The HTML file.
        record: The design, as in design.json.
        sensor_picture: A PNG file of the sensors.
        std_picture: A PNG file of the prior and posterior standard deviation.
        std_note: What that picture shows and how it was computed, or why there is none.
        std_by_time: Lists "times", "prior" and "posterior": the standard deviation as the
            root mean square over the candidates. With "start", the date of time 0, times are
            seconds.
    """
    positions = [s["position"] for s in record["sensors"] if s["position"] is not None]
    write_page(
        path,
        "report.html",
        record,
        headlines=wording.headlines(record),
        summary=wording.summary(record),
        measure=wording.measure(record),
        axes="xyz"[: max(map(len, positions), default=0)],
        losses={entry["index"]: entry["loss"] for entry in record.get("failure_loss") or ()},
        grouped=wording.noun(record) == "candidates",
        biased=any("bias_std" in sensor for sensor in record["sensors"]),
        unknowns=[
            {"name": name, "unit": wording.unit_of(record, name), **std}
            for name, std in (record.get("unknowns") or {}).items()
        ],
        charts=charts.planner_charts(record),
        sensor_picture=sensor_picture.read_bytes() if sensor_picture else None,
        std_picture=std_picture.read_bytes() if std_picture else None,
        std_note=std_note,
        std_chart=charts.std_chart(std_by_time) if std_by_time else None,
    )


def write_page(path: Path, template: str, record: dict[str, Any], **parts: Any) -> None:
    """Fill a template with a result's record, its case's inputs, and further parts."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("fem_oed.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(number=wording.number, embed=_embed)
    inputs = {name: list(_rows(table)) for name, table in (record["case"] or {}).items()}
    page = templates.get_template(template).render(record=record, inputs=inputs, **parts)
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8")


def _embed(image: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(image).decode()}"


def _rows(value: Any, key: str = "") -> Iterator[tuple[str, str, int]]:
    """A table's settings: dotted key, value as text, and the length of a list too long to show."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _rows(inner, f"{key}.{name}" if key else name)
    elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        for number, item in enumerate(value):
            yield from _rows(item, f"{key}[{number}]")
    elif value is not None:
        cut = isinstance(value, list) and len(value) > _MOST_LISTED
        shown = [*value[:_MOST_LISTED], "… the rest are in design.json"] if cut else value
        text = value if isinstance(value, str) else json.dumps(shown, ensure_ascii=False)
        yield key, text, len(value) if isinstance(value, list) and len(value) > _MOST_ITEMS else 0
