import numpy as np
import pytest

from fem_oed.report.datasets import mesh_of
from fem_oed.report.maps.sections import caption, cut, in_plane, planes_through

CORNERS = np.array([[0.0, 0, 0], [4, 2, 1]])


def test_the_planes_hold_as_many_sensors_as_they_can():
    sensors = np.array([[1, 0.5, 1], [3, 0.5, 1], [2, 0.5, 1], [0.5, 1.5, 0.2], [3.5, 0.1, 0.4]])
    planes = planes_through(CORNERS, sensors, None)
    assert [caption(plane, "m") for plane in planes] == [
        "Plan at z = 1 m",
        "Section at y = 1.5 m",
        "Section at x = 3.5 m",
    ]
    held = [in_plane(plane, sensors, CORNERS[1]).nonzero()[0].tolist() for plane in planes]
    assert held == [[0, 1, 2], [3], [4]]


def test_with_no_sensor_they_cross_at_the_target():
    planes = planes_through(CORNERS, np.empty((0, 3)), np.array([1, 0.3, 0.9]))
    assert [plane.level for plane in planes] == [0.9, 0.3, 1]


@pytest.mark.parametrize("sensor", [[0, 0, 0], [4, 2, 1], [1.3, 1, 0.4]])
def test_a_cut_is_whole_even_on_a_face_and_has_the_values_there(box, sensor):
    origin = np.array([5e5, 5e6, 100])
    mesh = mesh_of(box(*(origin + CORNERS)))
    mesh["u"] = (mesh.points - origin) @ [1, 2, 3]
    planes = planes_through(origin + CORNERS, np.add(origin, [sensor]), None)
    for plane, area in zip(planes, [8, 4, 2], strict=True):
        section = cut(mesh, plane)
        assert section.area == pytest.approx(area)
        expected = (plane.flattened(section.points) - origin) @ [1, 2, 3]
        np.testing.assert_allclose(section["u"], expected, atol=1e-3)
