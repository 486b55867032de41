import numpy as np
import pytest

from fem_oed.report.maps.label_layout import place_labels, spread

ROOM = np.array([[0, 0], [900, 900]])


@pytest.mark.parametrize("scatter", [0, 60, 200])
def test_labels_cover_no_label_and_no_marker(scatter):
    rng = np.random.default_rng(scatter)
    points = np.clip(rng.normal(450, scatter, (50, 2)), 10, 890)
    sizes = np.column_stack([rng.integers(30, 90, 50), np.full(50, 24)])
    major, radii = np.zeros(50, dtype=bool), np.full(50, 10)
    placed, offsets, _ = place_labels(points, sizes, major, points, radii, ROOM)
    assert placed.all()
    centres = points + offsets
    apart = (abs(centres[:, None] - centres) >= (sizes[:, None] + sizes) / 2).any(axis=2)
    assert (apart | np.eye(50, dtype=bool)).all()
    assert (abs(centres[:, None] - points) >= sizes[:, None] / 2 + 7).any(axis=2).all()
    assert (abs(centres - 450) + sizes / 2 <= 450).all()


def test_minor_labels_give_way_and_stay_near_their_points():
    points = np.random.default_rng(0).uniform(300, 600, (80, 2))
    sizes, minor = np.tile([70, 24], (80, 1)), np.arange(80) >= 5
    placed, offsets, tips = place_labels(points, sizes, minor, points, np.full(80, 5), ROOM)
    assert placed[:5].all() and 10 < placed.sum() < 80
    centres = (points + offsets)[placed]
    assert (abs(centres[:, None] - centres) < (70, 24)).all(axis=2).sum() == len(centres)
    assert not (abs(centres[5:, None] - points) < (35, 12)).all(axis=2).any()
    assert np.linalg.norm(tips[placed & minor], axis=1).max() < 45


def test_a_row_keeps_its_order_and_moves_only_what_touches():
    centres = spread(np.array([502.0, 100, 498, 995]), np.full(4, 20), 0, 1000)
    np.testing.assert_allclose(centres, [510, 100, 490, 990])
