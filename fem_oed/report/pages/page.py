"""What the reports share. Each is one HTML page that needs no other file."""

import base64
from pathlib import Path
from typing import Any

import jinja2

from fem_oed.report.inputs import input_tables
from fem_oed.report.nonlinear import nonlinear_rows
from fem_oed.report.wording import Record, capital, stated
from fem_oed.runtime.files import replacing
from fem_oed.runtime.tables import Table


def method_rows(record: Record) -> list[list[str]]:
    """The rows that close every report's account of its method."""
    caveat = "" if record["exact"] else " The figures are estimates."
    return [
        *([label, f"{capital(words)}."] for label, words in nonlinear_rows(record)),
        ["Computation", f"By the route “{record['route']}”.{caveat}"],
        ["Limits", "The figures hold as far as the model and its stated uncertainties do."],
    ]


def write_page(
    path: Path,
    template: str,
    record: Record,
    *,
    kind: str,
    overview: Table | None,
    unused: tuple[str, ...] = (),
    warnings: list[str] | None = None,
    **parts: Any,
) -> None:
    """Fill a template.

    Args:
        path: The HTML file.
        template: The name of one that extends page.html.
        record: The result, as in its JSON file.
        kind: Of report. It is the title too, if the result has none.
        overview: The problem in a few lines.
        unused: The sections of the case that have no bearing on this result.
        warnings: In place of the result's own.
        parts: What else the template needs.
    """
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("fem_oed.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(embed=_embed)
    templates.tests.update(numbers=_is_numbers)
    inputs = [("Overview", overview)] if overview else []
    page = templates.get_template(template).render(
        record=record,
        kind=kind,
        warnings=record["warnings"] if warnings is None else warnings,
        title=stated(record, "title"),
        inputs=[*inputs, *input_tables(record, unused)],
        **parts,
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8")


def _embed(image: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(image).decode()}"


def _is_numbers(cells: list[str]) -> bool:
    """Whether a column is set flush right."""
    return all(set(cell.replace(" to ", "")) <= set("0123456789.,e+-–% ") for cell in cells)


def picture(path: Path | None) -> bytes | None:
    """A PNG file's content, if it was drawn."""
    return path.read_bytes() if path and path.exists() else None
