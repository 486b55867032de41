"""What a user says for the reader of a result: a title, the quantity, units and a limit."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from fem_oed.runtime.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Report:
    """The `[report]` table. It changes no score and no estimate.

    Attributes:
        title: That of the pages.
        quantity: What the state is, such as "nitrate".
        unit: The state's, such as "mg/l".
        length_unit: That of the coordinates, such as "m".
        limit: A value that the target should stay below. An estimate gives the chance of more.
    """

    title: str | None = None
    quantity: str | None = None
    unit: str | None = None
    length_unit: str | None = None
    limit: float | None = None

    def __post_init__(self) -> None:
        for key in ("title", "quantity", "unit", "length_unit"):
            if not isinstance(getattr(self, key), str | None):
                raise InputError(f"A report's {key} must be text.")
        if self.limit is not None:
            if not isinstance(self.limit, Real) or not np.isfinite(self.limit):
                raise InputError("A report's limit must be a finite number.")
            object.__setattr__(self, "limit", float(self.limit))
