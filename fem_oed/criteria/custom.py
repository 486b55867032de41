"""A user's own criterion."""

import math
from collections.abc import Callable

from fem_oed.criteria.criterion import Criterion
from fem_oed.operators.sensing.readings import Sites
from fem_oed.runtime.errors import InputError


class Custom(Criterion):
    """Any function of the chosen indices, which it gets as a sorted list, never empty.

    It must return the same number on every rank.
    """

    user_code = True

    def __init__(self, function: Callable[[list[int]], float], sites: int) -> None:
        self.function = function
        self.sites = sites

    def score(self, indices: Sites) -> float:
        """The function's value, which must be a finite number."""
        design = sorted(int(site) for site in indices)
        if not design:
            return 0.0
        answer = self.function(list(design))
        try:
            value = float(answer)
        except (TypeError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            raise InputError(
                f"criterion returned {answer!r} for the sensors {design}. It must return a finite "
                "number for every design, also one with fewer sensors than were asked for."
            )
        return value

    def restricted(self, indices: Sites) -> "Custom":
        """The function on some sites."""
        return Custom(lambda places: self.score([indices[p] for p in places]), len(indices))
