"""Write readings.csv: SYNTHETIC readings of the case's truth, at the stations that `place` picks.

Run it on one rank: python demos/air_quality/make_readings.py
"""

import csv
from datetime import timedelta
from pathlib import Path

import fem_oed as oed

HERE = Path(__file__).parent

problem = oed.load_case(HERE / "case.toml")
design = oed.place(problem)
readings = oed.synthetic_readings(problem, design.indices)[:, design.indices]
rows = [[f"{value:.1f}" for value in row] for row in readings]
rows[3][0] = rows[4][0] = ""  # one station drops out for a minute

with (HERE / "readings.csv").open("w", newline="") as file:
    file.write("# Synthetic readings from make_readings.py. Nothing here was measured.\n")
    table = csv.writer(file, lineterminator="\n")
    table.writerow(["time", *design.names])
    for time, row in zip(problem.time.reading_times, rows, strict=True):
        table.writerow([problem.time.start + timedelta(seconds=time), *row])
