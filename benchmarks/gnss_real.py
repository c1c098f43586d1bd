"""Errors on real baselines, clean and with outliers in the rover's code, beside RTKLIB's.

    python -m benchmarks.gnss_real [--quick] [--data FOLDER]

The folder holds the RINEX files, reference tracks and `expected.json`; see docs/gnss.md.
"""

import argparse
import json
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from robustcvx import gnss


def with_outliers(text, seed):
    """Add 5 to 20 m to a tenth of the GPS L1 code values of an observation file."""
    rng = np.random.default_rng(seed)
    header, end, body = text.partition("END OF HEADER")
    if float(header[:9]) >= 3:
        types = re.search(r"^G +\d+ (.*)SYS / # / OBS TYPES", header, re.M)[1].split()
        start, record = 3 + 16 * types.index("C1C"), "G"
    else:
        # These files have one line to a satellite, and only GPS.
        types = re.search(r"^ +\d+ (.*)# / TYPES OF OBSERV", header, re.M)[1].split()
        start, record = 16 * types.index("C1"), ""
    lines = body.split("\n")
    for number, line in enumerate(lines):
        value = line[start : start + 14]
        if (
            line.startswith(record)
            and re.fullmatch(r" +\d{8}\.\d{3}", value)
            and rng.random() < 0.1
        ):
            spoilt = float(value) + rng.uniform(5, 20)
            lines[number] = f"{line[:start]}{spoilt:14.3f}{line[start + 14 :]}"
    return header + end + "\n".join(lines)


class Baseline:
    def __init__(self, folder, name):
        self.folder = folder
        self.facts = json.loads((folder / "expected.json").read_text())[name]
        self.files = [folder / self.facts["files"][kind] for kind in ("rover", "base", "nav")]
        self.reference = np.loadtxt(folder / self.facts["reference_track"], comments="%")

    def spoilt(self, seed, scratch):
        rover = scratch / self.files[0].name
        rover.write_text(with_outliers(self.files[0].read_text(), seed))
        return [rover, *self.files[1:]]

    def epochs(self, files=None):
        return gnss.read_rinex(*(files or self.files), base_position=self.facts["base_ecef"])

    def rms(self, tow, xyz):
        """3D RMS over the reference's epochs: all, the last half, and all but the first."""
        _, ours, theirs = np.intersect1d(
            tow.round(), self.reference[:, 1].round(), return_indices=True
        )
        squares = np.square(xyz[ours] - self.reference[theirs, 2:5]).sum(axis=1)
        return np.sqrt([squares[first:].mean() for first in (0, len(squares) // 2, 1)])

    def ours(self, epochs, **options):
        track = gnss.position(epochs, **options)
        return self.rms(track.tow, track.xyz)

    def rtklib(self, files, scratch):
        """The L1 float solution's RMS, and the share of the reference's epochs that it solves."""
        if not shutil.which("rnx2rtkp"):
            return np.full(4, np.nan)
        output = scratch / "float.pos"
        options = ["-k", self.folder / "common.conf", "-p", 2, "-f", 1, "-v", 0, "-e", "-r"]
        command = ["rnx2rtkp", *options, *self.facts["base_ecef"], "-o", output, *files]
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        rows = np.loadtxt(output, comments="%")
        return np.append(self.rms(rows[:, 1], rows[:, 2:5]), len(rows) / len(self.reference))


def report(baseline, name, seeds, scratch):
    def show(data, method, result):
        solved = result[3] if len(result) > 3 else 1
        print(f"| {name} | {data} | {method} | {result[0]:.3f} | {result[1]:.3f} | {solved:.0%} |")

    epochs = baseline.epochs()
    show("clean", "Huber, filtered", baseline.ours(epochs))
    show("clean", "RTKLIB L1 float", baseline.rtklib(baseline.files, scratch))
    show("clean", "Huber, smoothed", baseline.ours(epochs, smoothed=True))
    show("clean", "Huber, code only", baseline.ours(epochs, code_only=True))
    if baseline.facts["rover_ecef"]:
        show("clean", "Huber, static", baseline.ours(epochs, static=True))
    huber, squares, rtklib = [], [], []
    for seed in range(seeds):
        files = baseline.spoilt(seed, scratch)
        epochs = baseline.epochs(files)
        huber.append(baseline.ours(epochs))
        squares.append(baseline.ours(epochs, loss="l2"))
        rtklib.append(baseline.rtklib(files, scratch))
    for method, results in (("Huber", huber), ("least squares", squares), ("RTKLIB", rtklib)):
        show("outliers", method, np.mean(results, axis=0))
    return (np.array(huber) / squares)[:, ::2].T


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared/gnss")
    options = parser.parse_args()
    if not (options.data / "expected.json").exists():
        print(f"Skipped: no GPS data in {options.data}.")
        return
    seeds = 1 if options.quick else 50
    print("| Set | Data | Method | RMS, all (m) | RMS, last half (m) | Epochs solved |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        ratios = {
            name: report(Baseline(options.data, name), name, seeds, Path(scratch))
            for name in json.loads((options.data / "expected.json").read_text())
        }
    print(f"\nHuber's RMS over least squares', in {seeds} draws of the outliers:\n")
    print("| Set | Epochs | Median | Worst | Draws at most 0.7 |\n|---|---|---|---|---|")
    for name, both in ratios.items():
        for epochs, ratio in zip(("all", "all but the first"), both, strict=True):
            figures = f"{np.median(ratio):.2f} | {ratio.max():.2f} | {(ratio <= 0.7).sum()}"
            print(f"| {name} | {epochs} | {figures} |")


if __name__ == "__main__":
    main()
