"""The Matérn prior, model error under refinement, `per` and pinned nodes."""

import numpy as np
import pytest
from dolfinx import fem
from scipy.special import gamma, kv

import fem_oed as oed
from fem_oed.fem.meshing import meshes


def matern(distance, length, dimension):
    nu = 2 - dimension / 2
    scaled = np.sqrt(8 * nu) * distance / length
    return 2 ** (1 - nu) / gamma(nu) * scaled**nu * kv(nu, scaled)


def covariance(dimension, cells, points, std, length):
    """Between some points of the unit interval, square or cube."""
    shape = (meshes.interval, meshes.rectangle, meshes.box)[dimension - 1]
    V = fem.functionspace(shape([[0] * dimension, [1] * dimension], [cells] * dimension), ("P", 1))
    columns = oed.PointSensors(V, points, 1.0).columns.toarray()
    return columns.T @ (oed.BiLaplacian.matern(V, std, length).operator @ columns)


# The error is of order (cell / length) to the power 2, 2 and 1, as the field gets rougher.
@pytest.mark.parametrize(
    ("dimension", "cells", "length", "tolerance"),
    [(1, 400, 0.2, 1e-3), (2, 120, 0.2, 0.02), (3, 24, 1 / 3, 0.1)],
)
def test_the_prior_is_matern_away_from_the_boundary(dimension, cells, length, tolerance):
    distances = np.array([0, 0.25, 0.5, 1]) * length
    points = np.full((4, dimension), 0.5)
    points[:, 0] += distances - length / 2
    found = covariance(dimension, cells, points, 3.0, length)
    std = np.sqrt(found.diagonal())
    correlation = (found[0] / (std[0] * std))[1:]
    assert std == pytest.approx(3, rel=tolerance)
    assert correlation == pytest.approx(matern(distances[1:], length, dimension), abs=tolerance)


def test_the_variance_at_an_end_is_that_of_the_robin_condition():
    # On a half-line the Green's function from the end is exp(-κx) / (γκ + β), with β = γκ / 1.42.
    found = covariance(1, 400, [[0.0], [1.0]], 1.0, 0.2)
    assert found.diagonal() == pytest.approx(2 / (1 + 1 / 1.42) ** 2, rel=1e-3)


def test_the_variance_stays_near_its_value_up_to_edges_and_corners():
    offsets = np.linspace(0, 0.2, 9)
    points = [[x, 0.5] for x in offsets] + [[x, x] for x in offsets] + [[1, 0]]
    std = np.sqrt(covariance(2, 120, points, 1.0, 0.2).diagonal())
    assert std == pytest.approx(1, abs=0.15)


def rod(cells, error, time=None, per=None, pinned=True, sites=(0, 0.25, 0.5, 0.875)):
    V = fem.functionspace(meshes.interval([0, 1], cells), ("P", 1))
    model = oed.AdvectionDiffusion(
        V,
        time or oed.TimeGrid(1, 8, 4),
        diffusivity=0.05,
        velocity=0.3,
        boundary=[oed.Dirichlet(lambda x: x[0] < 1e-9, 2.0)],
        pin_dirichlet=pinned,
    )
    return oed.Problem(
        model,
        background=oed.BiLaplacian(V, 0.1, 2.0),
        model_error=error(V),
        sensors=oed.PointSensors(V, [[x] for x in sites], 0.05),
        per=per,
    )


def smooth(V):
    return oed.BiLaplacian.matern(V, 0.2, 0.3)


def test_phi_between_nodes_settles_with_a_smooth_model_error_and_not_with_white():
    def change(error):
        phi = [oed.evaluate(rod(n, error, sites=(0.3, 0.8))).phi for n in (128, 256, 512, 1024)]
        return np.abs(np.diff(phi)) / phi[-1]

    assert change(smooth).max() < 1e-3
    assert change(lambda V: oed.White(0.2)).min() > 1e-2


def test_phi_converges_at_second_order_with_a_smooth_model_error():
    phi = [oed.evaluate(rod(n, smooth)).phi for n in (32, 64, 128, 256)]
    steps = np.diff(phi)
    assert np.log2(steps[:-1] / steps[1:]) == pytest.approx(2, abs=0.1)


def test_white_model_error_tends_to_mere_noise_at_the_sensors():
    # Its energy falls with the cell size, so less and less of it reaches the next reading.
    problems = [rod(n, lambda V: oed.White(0.2)) for n in (8, 32, 128, 512)]
    carried = [oed.gram(p)[6, 10] - oed.gram(p, strong=True)[6, 10] for p in problems]
    assert np.array(carried[1:-1]) / carried[2:] == pytest.approx(4, rel=0.05)


def test_per_scales_each_window_by_its_length():
    time = oed.TimeGrid(1, 8, times=[0.125, 0.5, 1])

    def by_hand(V):
        return [oed.BiLaplacian.matern(V, 0.2 * np.sqrt(d / 2), 0.3) for d in (0.125, 0.375, 0.5)]

    assert oed.gram(rod(16, smooth, time, per=2)) == pytest.approx(oed.gram(rod(16, by_hand, time)))


@pytest.mark.ranks
@pytest.mark.parametrize("pinned", [True, False])
def test_pinning_agrees_with_dense_algebra(pinned):
    n, h, dt = 8, 1 / 8, 1 / 8
    N, K, C = np.zeros((3, n + 1, n + 1))
    for cell in range(n):
        block = slice(cell, cell + 2), slice(cell, cell + 2)
        N[block] += h / 6 * np.array([[2, 1], [1, 2]])
        K[block] += np.array([[1, -1], [-1, 1]]) / h
        C[block] += np.array([[-1, 1], [-1, 1]]) / 2
    step = np.zeros_like(N)
    step[1:] = np.linalg.solve((N + dt * (0.05 * K + 0.3 * C))[1:, 1:], N[1:])
    M, free = step @ step, (slice(int(pinned), None),) * 2

    def bilaplacian(gamma, delta):
        result, inverse = np.zeros_like(N), np.linalg.inv((gamma * K + delta * N)[free])
        result[free] = inverse @ N[free] @ inverse
        return result

    O, zero = np.eye(n + 1)[[0, 2, 4, 7]] / 0.05, np.zeros((4, n + 1))
    G = np.zeros((20, 20))
    for j, Q in enumerate([bilaplacian(0.1, 2)] + [bilaplacian(0.3, 9)] * 4):
        rows = np.vstack([zero] * j + [O @ np.linalg.matrix_power(M, i) for i in range(5 - j)])
        G += rows @ Q @ rows.T
    found = oed.gram(rod(n, lambda V: oed.BiLaplacian(V, 0.3, 9), pinned=pinned))
    assert found == pytest.approx(G, abs=1e-10 * G.max())
    assert (found[0, 0] == 0) == pinned
