"""Small tables of text, for a terminal or a notebook."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

_NOTEBOOK_ROWS = 16


class Table(NamedTuple):
    """Rows of equal length. Without headings, the first cell of a row is its label."""

    rows: Sequence[Sequence[str]]
    headings: Sequence[str] = ()

    def filled(self) -> "Table":
        """Without the columns that are empty in every row."""
        kept = [place for place, cells in enumerate(zip(*self.rows, strict=True)) if any(cells)]
        headings = [self.headings[place] for place in kept] if self.headings else []
        return Table([[row[place] for place in kept] for row in self.rows], headings)


Block = Table | str


def _lines(table: Table) -> str:
    rows = [table.headings, *table.rows] if table.headings else table.rows
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _present(blocks: Iterable[Block]) -> list[Block]:
    return [block for block in blocks if (block.rows if isinstance(block, Table) else block)]


def as_text(blocks: Iterable[Block]) -> str:
    """Paragraphs and tables, with a blank line between them. Empty ones are left out."""
    return "\n\n".join(each if isinstance(each, str) else _lines(each) for each in _present(blocks))


def shortened(blocks: Iterable[Block]) -> list[Block]:
    """The same, with only the first rows of a long table that has headings."""
    found: list[Block] = []
    for block in blocks:
        if isinstance(block, Table) and block.headings and len(block.rows) > _NOTEBOOK_ROWS:
            more = [f"and {len(block.rows) - _NOTEBOOK_ROWS + 1:,} more"]
            more += [""] * (len(block.headings) - 1)
            block = Table([*block.rows[: _NOTEBOOK_ROWS - 1], more], block.headings)
        found.append(block)
    return found


def _html_row(cells: Sequence[str], labels: int) -> str:
    tags = ["th"] * labels + ["td"] * len(cells)
    inner = "".join(
        f'<{tag} style="text-align: left">{escape(cell)}</{tag}>'
        for tag, cell in zip(tags, cells, strict=False)
    )
    return f"<tr>{inner}</tr>"


def as_html(blocks: Iterable[Block]) -> str:
    """The same for a notebook, which brings its own style."""
    parts = []
    for block in _present(blocks):
        if isinstance(block, str):
            parts.append("<p>" + escape(block).replace("\n", "<br>") + "</p>")
            continue
        rows = [_html_row(block.headings, len(block.headings))] if block.headings else []
        rows += [_html_row(row, labels=0 if block.headings else 1) for row in block.rows]
        parts.append(f"<table>{''.join(rows)}</table>")
    # The classes keep a notebook from reading a name with dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
