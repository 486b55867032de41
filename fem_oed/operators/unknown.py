"""What a user says of a quantity that is to be estimated with the state."""

from dataclasses import KW_ONLY, dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Unknown:
    """A number or a field θ that is not known, such as a leak's rate.

    It is constant within a window, and independent of all else that is uncertain. Its prior mean
    is the value that it had when the model was built.

    Attributes:
        variable: A DOLFINx Constant or Function that the model was built with. Or, for any model,
            an array of shape (state,) or (state, q) with what a unit of each of q numbers adds to
            the state in a window; a list gives one array for each window. Their mean is 0.
        std: The prior standard deviation of a number.
        covariance: In place of `std`, the prior covariance of a field or of several numbers, in
            any form that a background takes.
        correlation_time: Windows correlate as exp(−distance of their midpoints / it). By default
            θ never changes.
        positions: Where pictures mark it, shape (points, dimension).
        unit: For reports and pictures, such as "kg/h".
    """

    variable: Any
    _: KW_ONLY
    std: float | None = None
    covariance: Any = None
    correlation_time: float | None = None
    positions: Any = None
    unit: str | None = None
