"""Checks of single arguments, with messages that name them."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from fem_oed.runtime.errors import InputError


def positive(name: str, value: Any, or_zero: bool = False) -> float:
    """The value, if it is a finite number above zero."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return number
    raise InputError(f"{name} is {value}; it must be {'zero or ' * or_zero}a positive number.")


def integer(name: str, value: Any, least: int) -> int:
    """The value, if it is a whole number of at least `least`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise InputError(f"{name} is {value}; it must be a whole number, {least} or more.")


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """The value, if it is one of the choices."""
    if isinstance(value, str) and value in choices:
        return value
    raise InputError(f"{name} is {value!r}; it must be one of {', '.join(choices)}.")
