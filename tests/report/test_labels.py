import numpy as np
import pytest

from fem_oed.report.labels import place_labels, spread


@pytest.mark.parametrize("scatter", [0, 60, 200])
def test_labels_cover_no_label_and_no_marker(scatter):
    rng = np.random.default_rng(scatter)
    points = np.clip(rng.normal(450, scatter, (50, 2)), 10, 890)
    sizes = np.column_stack([rng.integers(30, 90, 50), np.full(50, 24)])
    offsets, _ = place_labels(points, sizes, 10, np.array([[0, 0], [900, 900]]))
    centres = points + offsets
    apart = (abs(centres[:, None] - centres) >= (sizes[:, None] + sizes) / 2).any(axis=2)
    assert (apart | np.eye(50, dtype=bool)).all()
    assert (abs(centres[:, None] - points) >= sizes[:, None] / 2 + 7).any(axis=2).all()
    assert (abs(centres - 450) + sizes / 2 <= 450).all()


def test_a_row_keeps_its_order_and_moves_only_what_touches():
    centres = spread(np.array([502.0, 100, 498, 995]), np.full(4, 20), 0, 1000)
    np.testing.assert_allclose(centres, [510, 100, 490, 990])
