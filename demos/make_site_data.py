"""Write the made-up inputs of the methane and groundwater demos. Nothing in them was measured."""

import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

import fem_oed as oed

HERE = Path(__file__).parent
NOTE = "# Made up by demos/make_site_data.py. Nothing here was measured."


def write(path, header, rows):
    """A table under the note."""
    (HERE / path).write_text("\n".join([NOTE, header, *rows, ""]), encoding="utf-8")


def wind():
    """A month of winds that wander about the south-west."""
    rng, vector, rows = np.random.default_rng(0), np.zeros(2), []
    for number in range(121):
        vector = 0.7 * vector + rng.normal(0, 1.5, 2)
        east, north = vector + np.array([1.6, 1.0])
        speed, direction = max(np.hypot(east, north), 0.5), np.degrees(np.arctan2(-east, -north))
        when = datetime(2025, 6, 1) + timedelta(hours=6 * number)
        rows.append(f"{when:%Y-%m-%d %H:%M},{speed:.1f},{direction % 360:.0f}")
    write("methane/wind.csv", "time,speed,from", rows)


def fence():
    """Posts round the pad, anticlockwise from its south-western corner."""
    corners, rows = np.array([[10, 5], [110, 5], [110, 85], [10, 85], [10, 5]]), []
    for side, first, last, posts in zip("SENW", corners, corners[1:], (5, 4, 5, 4), strict=False):
        for post, (x, y) in enumerate(np.linspace(first, last, posts, endpoint=False), 1):
            rows.append(f"{side}{post},{x:g},{y:g}")
    write("methane/fence.csv", "name,x,y", rows)


def aquifer():
    """The outline and the monitoring wells, from metres east and north of one corner."""

    def degrees(points):
        on_map = np.array(points, dtype=float) + np.array([412_000, 5_780_000])
        return oed.Projection("EPSG:32633").to_lonlat(on_map).round(6).tolist()

    def ring(points):
        return degrees([*points, points[0]])

    hills = [[60, 950], [-20, 600], [0, 250], [90, 0]]
    river = [[1420, 20], [1520, 300], [1480, 650], [1560, 980]]
    outer, clay = (
        [*hills, [750, -60], *river, [800, 1040]],
        [[640, 690], [820, 660], [880, 770], [700, 810]],
    )
    features = {
        "outline": ("Polygon", [ring(outer), ring(clay)]),
        "hills": ("LineString", degrees(hills)),
        "river": ("LineString", degrees(river)),
        "gravel": ("Polygon", [ring([[480, 200], [1000, 180], [1100, 380], [560, 420]])]),
        "landfill": ("Point", degrees([[330, 540]])[0]),
        "supply well": ("Point", degrees([[1180, 480]])[0]),
    }
    lines = [
        json.dumps(
            {
                "type": "Feature",
                "properties": {"name": name},
                "geometry": {"type": kind, "coordinates": at},
            }
        )
        for name, (kind, at) in features.items()
    ]
    text = '{"type": "FeatureCollection", "features": [\n' + ",\n".join(lines) + "\n]}\n"
    (HERE / "groundwater" / "aquifer.geojson").write_text(text, encoding="utf-8")

    wells = [[170, 520], [420, 720], [430, 510], [400, 300], [600, 560], [620, 330], [760, 470]]
    wells += [[800, 260], [740, 900], [930, 600], [950, 400], [1080, 720], [1120, 240], [1350, 500]]
    rows = [f"MW{number},{lon},{lat}" for number, (lon, lat) in enumerate(degrees(wells), 1)]
    write("groundwater/wells.csv", "name,lon,lat", rows)


if __name__ == "__main__":
    wind()
    fence()
    aquifer()
