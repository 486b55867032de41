"""A case file written again with other settings, in another folder, with its comments kept."""

import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import dropwhile
from pathlib import Path
from typing import Any

from fem_oed.case.document import Document
from fem_oed.case.settings import apply_settings, assign, dotted

_PATH_KEYS = ("file", "table", "outline")
_NOTE = "# fem-oed fit: "


def _paths(value: Any, key: tuple[str, ...] = ()) -> Iterator[tuple[str, str]]:
    """The keys that may name a file, with their texts. A scenario's key may itself be dotted."""
    if isinstance(value, dict | list):
        for part, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _paths(inner, (*key, str(part)))
    elif isinstance(value, str) and key[-1].rpartition(".")[2] in _PATH_KEYS:
        yield dotted(key), value


def moved_paths(tables: dict[str, Any], old: Path, new: Path) -> dict[str, str]:
    """Settings under which the relative paths lead from the new folder to the same files."""
    moved = {}
    for key, text in _paths(tables):
        for spelling in (text, text.replace("\\", "/")):
            if not os.path.isabs(os.path.expanduser(spelling)) and (old / spelling).exists():
                # The file's own name stays, as a link's target may have another suffix.
                path = (old / spelling).parent.resolve() / Path(spelling).name
                moved[key] = os.path.relpath(path, new.resolve())
    return moved


def rewritten(
    document: Document, old: Path, new: Path, settings: Mapping[str, Any], notes: Sequence[str]
) -> str:
    """The text of a case with further settings.

    Args:
        document: The case.
        old: The folder that it is in.
        new: The folder for the text.
        settings: Their paths are relative to that one.
        notes: Comments for its first lines, in place of those that it got in the same way.
    """
    import tomlkit

    changes = [document.settings, moved_paths(document.tables, old, new), settings]
    tables = apply_settings(apply_settings(document.tables, changes[1]), settings)
    text = ""
    # tomlkit cannot edit every way of writing a table. The values matter more than the comments.
    with suppress(tomlkit.exceptions.TOMLKitError, ValueError, LookupError, TypeError):
        edited = tomlkit.parse(document.text.replace("\r\n", "\n"))
        for key, value in (pair for each in changes for pair in each.items()):
            assign(edited, key, value)
        text = edited.as_string() if tomllib.loads(edited.as_string()) == tables else ""
    if not text:
        text, notes = tomlkit.dumps(tables), [*notes, "the case's comments could not be kept."]
    lines = dropwhile(lambda line: line.startswith(_NOTE), text.splitlines(keepends=True))
    return "".join([*(f"{_NOTE}{note}\n" for note in notes), *lines])
