"""What a result says of a nonlinear model, in words."""

from typing import Any


def nonlinear_rows(record: dict[str, Any]) -> list[list[str]]:
    """A label and a sentence for each thing that a reader must know; none for a linear model."""
    return [["Model", "linearised about the prior mean"]] if record.get("linearised") else []
