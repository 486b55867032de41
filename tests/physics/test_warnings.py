"""Each warning of `check` and `place` comes just past its threshold, and not before."""

import pytest

import fem_oed as oed
from fem_oed.api.checking import check

CASE = """
mesh = {{ interval = [0, 1], cells = 10 }}
time = {{ end = 1, steps = {steps}, windows = 1 }}
background = {{ std = 1, correlation_length = {length} }}
model_error = {{ std = 0.1, {error} }}
sensors = {{ points = [[{site}], [0.6]], noise_std = 0.1 }}
design = {{ count = 1 }}
[model]
capacity = 2
velocity = [1]
reaction = {reaction}
diffusivity = {kappa}
stabilization = "{stabilization}"
boundary = [{{ where = "x <= 0", dirichlet = 0 }}]
pin_dirichlet = {pin}
"""
SMOOTH = 'kind = "bilaplacian", correlation_length = '
# The cell Péclet number is 0.1 / kappa, and the numerical diffusion 1 / steps.
QUIET = {"steps": 10, "length": 0.101, "error": f"{SMOOTH}0.101", "site": 0.1, "kappa": 0.101}
QUIET |= {"stabilization": "none", "pin": "false", "reaction": -9.9}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({}, None),
        ({"kappa": 0.099, "steps": 11}, "Péclet number reaches 1.01"),
        ({"kappa": 0.099, "steps": 11, "stabilization": "supg"}, None),
        ({"steps": 9, "reaction": 0}, "numerical diffusion reaches 1.1 times"),
        ({"reaction": -10.2}, "growth in a step reaches 0.51"),
        ({"length": 0.099}, "correlation length of 0.099"),
        ({"error": f"{SMOOTH}0.098"}, "correlation length of 0.098"),
        ({"error": 'kind = "white"'}, "White model error"),
        ({"site": 0.09}, "Sites 0 read nodes of a Dirichlet boundary"),
        ({"site": 0.09, "pin": "true"}, None),
    ],
)
def test_warning(tmp_path, change, words):
    (tmp_path / "case.toml").write_text(CASE.format(**QUIET | change))
    problem = oed.load_case(tmp_path / "case.toml")
    for warnings in (check(problem)["warnings"], oed.place(problem).warnings):
        assert [words in warning for warning in warnings] == [True] * bool(words)
