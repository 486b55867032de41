"""Saying where in its input a mistake is, and what was probably meant."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from fem_oed.runtime.errors import InputError


@contextmanager
def at(place: object, keys: Iterable[str] = ()) -> Iterator[None]:
    """Put a file or key in front of the message of an `InputError` from the block.

    A message that starts with one of the table's `keys` is joined to it by a dot.
    """
    try:
        yield
    except InputError as error:
        joint = "." if str(error).startswith(tuple(keys)) else ": "
        raise type(error)(f"{place}{joint}{error}") from error.__cause__


def quoted(value: object) -> str:
    """A value as a message shows it: on one line, and cut if it is long."""
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 70 else f"{text[:66]} ..."


def listed(words: Iterable[object], most: int = 12) -> str:
    """The first few words, and how many more there are."""
    words = list(words)
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(map(str, words[:most])) + rest


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them if none is near."""
    by_fold = {option.casefold(): option for option in known}
    if near := difflib.get_close_matches(word[:100].casefold(), by_fold, n=1):
        return f"Did you mean {by_fold[near[0]]!r}?"
    return f"Choose from {listed(by_fold.values(), 30)}."
