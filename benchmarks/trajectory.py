"""Trajectories: errors on real drives under each loss, and the cost as the epochs grow.

python -m benchmarks.trajectory [--quick]

The real drives are looked for in ../shared/gnss; see docs/trajectory.md.
"""

import runpy
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import robustcvx as rc
from benchmarks import city
from benchmarks.common import capped, is_quick, print_table
from benchmarks.gnss_real import Baseline
from robustcvx import gnss

DATA = Path(__file__).parents[2] / "shared" / "gnss"
LOSSES = {
    "default": None,
    "Huber": rc.Huber(),
    "Cauchy": rc.Cauchy(),
    "Tukey": rc.Tukey(),
    "least squares": rc.L2(),
}


def real_rows():
    score = runpy.run_path(str(DATA / "score.py"))["score"]
    berlin = DATA / "berlin_potsdamer_2016"
    truth = np.loadtxt(berlin / "truth.csv", delimiter=",", skiprows=1)
    drives = {berlin.name: (berlin / "rover.obs.gz", berlin / "brdc.nav.gz", truth)}
    for name in ("fujisawa_kinematic_2021", "gsi_static_2005"):
        baseline = Baseline(DATA, name)
        drives[name] = baseline.files[0], baseline.files[2], baseline.reference[:, :5]
    for name, (rover, orbits, truth) in drives.items():
        for label, loss in LOSSES.items():
            if name == berlin.name or label in ("default", "least squares"):
                track = gnss.fit_trajectory(rover, orbits, loss=loss)
                found = score(truth, track.tow, track.xyz, track.covariance)
                yield name, label, *(found[key] for key in ("median", "p95", "inside95", "ratio"))


def _fit(drive, rover, orbits):
    track = gnss.fit_trajectory(rover, orbits)
    return len(track.fit.residuals), track.fit.status, drive.horizontal_errors(track)[0]


def cost_rows(counts):
    for count in counts:
        with tempfile.TemporaryDirectory() as folder:
            work = partial(_fit, *city.write_drive(folder, np.arange(count)))
            seconds, megabytes, (rows, status, errors) = capped(work, 3600)
        cells = f"{seconds:.1f}", f"{megabytes:,.0f}", f"{np.median(errors):.2f}"
        yield f"{count:,}", f"{rows:,}", *cells, status


def main():
    counts = (100, 1000) if is_quick(__doc__) else (1000, 10_000, 100_000)
    header = "Simulated epochs", "Rows", "Seconds", "MB", "Median error (m)", "Status"
    print_table(header, cost_rows(counts))
    if DATA.is_dir():
        print()
        header = "Drive, without a base", "Loss", "Median (m)", "95% (m)", "In ellipse", "Ratio"
        print_table(header, real_rows())


if __name__ == "__main__":
    main()
