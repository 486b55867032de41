"""The reference designs of heat1d_smooth.toml, on a G built by dense algebra."""

import json

import numpy as np
import pytest
from selection.problems import never
from support import DATA

from fem_oed.criteria.information import Information
from fem_oed.criteria.matrices.blocks import DenseBlocks
from fem_oed.selection.constraints import Constraints
from fem_oed.selection.select import select

EXPECTED = json.loads((DATA / "expected.json").read_text())["heat1d_smooth"]


@pytest.fixture(scope="module")
def criterion():
    nodes, width = np.linspace(0, 1, 401), 1 / 400
    neighbours = np.eye(401, k=1) + np.eye(401, k=-1)
    cells = np.diag(neighbours.sum(axis=1))
    stiffness, mass = (cells - neighbours) / width, (2 * cells + neighbours) * width / 6
    step = np.zeros((401, 401))
    implicit = mass + 0.04 / 2560 * np.sqrt(3) * stiffness
    step[1:-1] = np.linalg.solve(implicit[1:-1, 1:-1], mass[1:-1])
    window = np.linalg.matrix_power(step, 256)

    sweep = [np.maximum(0, 1 - abs(nodes[:, None] - np.linspace(0.025, 0.975, 28)) / width) / 0.004]
    for _ in range(10):
        sweep.append(window.T @ sweep[-1])
    gram = 0
    for time, (gamma, delta) in enumerate([(0.1, 1)] + [(1, 50)] * 10):
        reach = np.hstack([0 * sweep[0]] * time + sweep[: 11 - time])
        smoothed = np.linalg.solve(gamma * stiffness + delta * mass, reach)
        gram += smoothed.T @ mass @ smoothed
    return Information(DenseBlocks.from_time_major(gram, 28))


@pytest.mark.parametrize("count", [5, 10])
@pytest.mark.parametrize(
    ("method", "key"), [("greedy", "greedy"), ("gks", "gks"), ("auto", "optimum")]
)
def test_reference_values(criterion, method, key, count):
    result = select(criterion, Constraints(28, count), method, expired=never)
    assert result.value == pytest.approx(EXPECTED[f"k={count}"][key], rel=1e-7)
    assert result.proved_optimal == (method == "auto")
