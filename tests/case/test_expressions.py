import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from ufl.algorithms import estimate_total_polynomial_degree

from fem_oed.case.expressions import parse
from fem_oed.runtime.errors import InputError

X, Y = 0.3, -0.7
POINT = np.array([[X], [Y]])


@pytest.fixture(scope="module")
def square():
    return mesh.create_unit_square(MPI.COMM_SELF, 1, 1)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*x^2 + 1", 2 * X**2 + 1),
        ("-x^2", -(X**2)),
        ("2^3^2", 512),
        ("2^-1 + x**-2", 0.5 + X**-2),
        ("1/2", 0.5),
        ("log(e) + ln(x) + atan2(y, x)", 1 + math.log(X) + math.atan2(Y, X)),
        ("abs(y)*sign(y) + min(x, y) + max(x, 2)", 2 * Y + 2),
        ("where(x > 0 & y > 0, 1, 2) + 10*(-1 < y < x <= 1)", 12),
        ("x > 1 | not y > 0", 1),
        ("where(1 < 2, x, y)", X),
        (" sin(pi*x)\n + sqrt(3) ", math.sin(math.pi * X) + math.sqrt(3)),
        ("+".join(["x"] * 99), 99 * X),
    ],
)
def test_both_back_ends_give_the_value(text, value, square):
    parsed = parse(text)
    assert parsed.at(POINT)[0] == pytest.approx(value)
    assert ufl.as_ufl(parsed.ufl(ufl.SpatialCoordinate(square)))((X, Y)) == pytest.approx(value)


def test_polynomials_keep_their_degree(square):
    x = ufl.SpatialCoordinate(square)
    assert estimate_total_polynomial_degree(parse("x^7.0*y**(1+2)").ufl(x)) == 10


def test_time_is_the_given_constant(square):
    t = fem.Constant(square, 0.0)
    assert t in parse("x*t").ufl(ufl.SpatialCoordinate(square), t).ufl_operands


def test_equality_allows_for_rounding():
    x = np.array([[0.1 + 0.2, 0.31]])
    assert parse("x == 0.3", condition=True).at(x, slack=1e-13).tolist() == [True, False]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9**9**9", "infinite"),
        ("9" * 400, "infinite"),
        ("sqrt(-1)", "undefined"),
        ("(-8)^0.5", "undefined"),
        ("x/0", "divides by zero"),
        ("(" * 4000 + "x" + ")" * 4000, "malformed"),
        ("-" * 9000 + "x", "deep"),
        ("x+" * 4000 + "x", "deep"),
        ("x<" * 4000 + "x", "deep"),
        ("0<(" * 30 + "x" + ")<1" * 30, "chain"),
        ("x" * 20000, "characters"),
        ("__import__('os')", "not allowed"),
        ("x.real", "only numbers"),
        ("x # y", "not allowed"),
        ("True", "only numbers"),
        ("1j", "only numbers"),
        ("nan", "not a variable"),
        ("sine(x)", "Did you mean 'sin'"),
        ("sin(x, y)", "1 argument"),
        ("0,5", "with a point"),
        ("2x", "2\\*x"),
        ("x and y", "needs a condition"),
        ("z", "no such axis"),
        ("t", "only \\[model\\]"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        parse(text, "xy")
    assert len(str(refusal.value)) < 300


def _grow(parts):
    return st.one_of(
        st.builds(lambda a, b: (f"({a[0]} + {b[0]})", a[1] + b[1]), parts, parts),
        st.builds(lambda a, b: (f"({a[0]} - {b[0]}^2)", a[1] - b[1] ** 2), parts, parts).filter(
            lambda pair: pair[0].count("^") < 3
        ),
        st.builds(lambda a, b: (f"({a[0]}*{b[0]})", a[1] * b[1]), parts, parts),
        st.builds(lambda a: (f"tanh(-{a[0]})", math.tanh(-a[1])), parts),
    )


LEAVES = st.sampled_from([("x", X), ("y", Y)]) | st.floats(0, 3).map(lambda v: (repr(v), v))


@given(st.recursive(LEAVES, _grow, max_leaves=8))
def test_random_formulas_have_the_value_they_were_built_with(formula):
    text, value = formula
    assert parse(text).at(POINT)[0] == pytest.approx(value, abs=1e-9)


TOKENS = [*"xyt()+-*/^<>&|,.09e ", "**", "==", "sin(", "where(", " not ", " if ", "1e308"]


@given(st.text(max_size=30) | st.lists(st.sampled_from(TOKENS), max_size=12).map("".join))
def test_any_text_is_parsed_or_refused(text):
    try:
        parsed = parse(text, "xyt")
    except InputError as error:
        assert str(error).startswith("cannot use")
    else:
        assert parsed.at(POINT).shape == (1,)
