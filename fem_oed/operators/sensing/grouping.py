"""How the sites' readings are bought, as a user states it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_oed.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class Grouping:
    """The checked arguments of `Sensors.grouped`. By default each site is a candidate."""

    bundle: tuple[str, ...] | None = None
    when: tuple[Any, ...] | None = None
    choose_times: bool = False
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)


def _one_a_site(key: str, values: Any, count: int) -> tuple[Any, ...]:
    try:
        entries = () if isinstance(values, str) else tuple(values)
    except TypeError:
        entries = ()
    if len(entries) != count:
        raise InputError(f"{key} must list one entry for each of the {count} sites.")
    return entries


def _is_empty(entry: Any) -> bool:
    """None, or the NaN that a table's empty cell becomes in an array."""
    if isinstance(entry, np.datetime64 | np.timedelta64):
        return bool(np.isnat(entry))
    return entry is None or (isinstance(entry, float) and np.isnan(entry))


def _texts(key: str, values: Any, count: int) -> tuple[str, ...]:
    return tuple("" if _is_empty(each) else str(each) for each in _one_a_site(key, values, count))


def checked_grouping(
    count: int, bundle: Any, when: Any, choose_times: Any, labels: Any
) -> Grouping:
    """The grouping of so many sites."""
    if not isinstance(choose_times, bool | np.bool_):
        raise InputError(f"choose_times is {choose_times!r}; it must be True or False.")
    if not isinstance(labels, Mapping | None):
        raise InputError('labels must be a dictionary, such as {"type": ["gas", "dust", ...]}.')
    if when is not None:
        when = tuple(None if _is_empty(time) else time for time in _one_a_site("when", when, count))
    return Grouping(
        None if bundle is None else _texts("bundle", bundle, count),
        when,
        bool(choose_times),
        {str(key): _texts(f"labels[{key!r}]", each, count) for key, each in (labels or {}).items()},
    )
