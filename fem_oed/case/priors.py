"""[background] and [model_error] as covariances."""

from typing import Any

from fem_oed.case import schema
from fem_oed.case.fields import Fields
from fem_oed.case.messages import at
from fem_oed.case.schema.uncertain import ModelError, Unknown
from fem_oed.fem.bilaplacian import BiLaplacian
from fem_oed.operators.covariances.covariance import Covariance, White
from fem_oed.operators.model_error import relative_white
from fem_oed.operators.problem import Truth
from fem_oed.runtime.errors import InputError


def matern(key: str, table: schema.Covariance | Unknown, fields: Fields) -> Covariance:
    """The covariance that `std` and `correlation_length` of the table called `key` state."""
    geometry, lengths = fields.geometry, table.correlation_length
    assert table.std is not None and lengths is not None
    if isinstance(lengths, list) and len(lengths) != geometry.dimension:
        raise InputError(
            f"{key}.correlation_length: has {len(lengths)} length(s), and the mesh is "
            f"{geometry.dimension}D. Give one number, or one an axis."
        )
    std = fields.scalar(f"{key}.std", table.std, steady=True)  # type: ignore[arg-type]
    with at(key, ["std"]):
        return BiLaplacian.matern(geometry.V, std, lengths)


def bilaplacian(key: str, table: schema.Covariance, fields: Fields) -> Covariance | None:
    """The covariance of the table called `key`, or None if it states none. Collective."""
    if table.gamma is not None and table.delta is not None:
        with at(key):
            return BiLaplacian(fields.geometry.V, table.gamma, table.delta)
    return matern(key, table, fields) if table.has_covariance else None


def stated_error(table: ModelError, fields: Fields, truth: Truth | None, sites: int) -> Any:
    """The covariance of any kind of model error but "sampled". Collective."""
    if table.kind != "white":
        return bilaplacian("model_error", table, fields)
    with at("model_error"):
        if table.relative is not None and truth is not None:
            return relative_white(truth.model, truth.initial, table.relative, sites)
        assert isinstance(table.std, float | list)
        return White(table.std)
