import numpy as np
import pytest

from fem_oed.operators.domain import Grid


@pytest.fixture
def box():
    """Makes a grid of lines, quadrilaterals or hexahedra between two corners."""

    def make(low, high, cells=6, **data):
        dimension = len(low)
        steps = np.indices([cells + 1] * dimension).reshape(dimension, -1).T
        points = np.add(low, steps / cells * np.subtract(high, low))
        around = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
        corners = np.vstack([np.column_stack([around, [z] * 4]) for z in (0, 1)])
        corners = corners[: 2**dimension, :dimension]
        first = steps[(steps < cells).all(axis=1)]
        nodes = (first[:, None] + corners) @ (cells + 1) ** np.arange(dimension)[::-1]
        points = np.pad(points, ((0, 0), (0, 3 - dimension)))
        return Grid(points, nodes, {1: 3, 2: 9, 3: 12}[dimension], dimension, **data)

    return make


@pytest.fixture
def record():
    names = ["Süd; Ufer", "<script>alert(1)</script>", r"$\frac{a$ 東京"]
    indices = [4, 9, 17]
    return {
        "format": 1,
        "version": "0.1.0",
        "seed": 0,
        "route": "adjoint sweep",
        "exact": True,
        "case": {
            "mesh": {"file": "<lake>.msh", "scale": 1},
            "model": {"boundary": [{"where": "x < 0", "dirichlet": 0}]},
            "sensors": {"points": [[i, 0.5] for i in range(20)]},
        },
        "warnings": ["The cell Péclet number is 12 at <b>."],
        "sensors": [
            {
                "index": index,
                "name": name,
                "position": [500000.25 + index, 5000000.125],
                "cost": 2.5,
                "noise_std": 0.002,
                "fixed": index == 4,
            }
            for index, name in zip(indices, names, strict=True)
        ],
        "phi": 40.0,
        "eig": 20.0,
        "phi_strong": 31.0,
        "method": "auto",
        "criterion": "eig",
        "value": 40.0,
        "upper_bound": 41.0,
        "proved_optimal": False,
        "time_limit_reached": True,
        "cost": 7.5,
        "candidates": 20,
        "linearised": False,
        "gain_curve": [
            {"count": n + 1, "index": indices[n], "value": v} for n, v in enumerate([20, 32, 40])
        ],
        "failure_loss": [
            {"index": indices[n], "name": names[n], "loss": v} for n, v in enumerate([9, 10, 8])
        ],
        "random_designs": {
            "count": 4,
            "values": [20, 24, 26, 30],
            "mean": 25,
            "best": 30,
            "share_beaten": 1.0,
        },
        "strong_design": {"sensors": [4, 9, 11], "value": 38.0, "loss": 2.0},
    }
