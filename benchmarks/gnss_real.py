"""Errors on real baselines, clean and with outliers in the rover's code, beside RTKLIB's.

    python -m benchmarks.gnss_real [--quick] [--draws N] [--data FOLDER]

The folder holds the RINEX files, reference tracks and `expected.json`; see docs/gnss.md.
"""

import argparse
import json
import re
import shutil
import subprocess
import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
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

    def epochs(self, files=None, **options):
        return gnss.read_rinex(
            *(files or self.files), base_position=self.facts["base_ecef"], **options
        )

    def rms(self, tow, xyz):
        """3D RMS over the reference's epochs: all, and the last half."""
        _, ours, theirs = np.intersect1d(
            tow.round(), self.reference[:, 1].round(), return_indices=True
        )
        squares = np.square(xyz[ours] - self.reference[theirs, 2:5]).sum(axis=1)
        return np.sqrt([squares[first:].mean() for first in (0, len(squares) // 2)])

    def ours(self, epochs, **options):
        track = gnss.position(epochs, **options)
        return self.rms(track.tow, track.xyz)

    def rtklib(self, files, scratch):
        """The L1 float solution's RMS, and the share of the reference's epochs that it solves."""
        if not shutil.which("rnx2rtkp"):
            return np.full(3, np.nan)
        output = scratch / "float.pos"
        options = ["-k", self.folder / "common.conf", "-p", 2, "-f", 1, "-v", 0, "-e", "-r"]
        command = ["rnx2rtkp", *options, *self.facts["base_ecef"], "-o", output, *files]
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        rows = np.loadtxt(output, comments="%")
        return np.append(self.rms(rows[:, 1], rows[:, 2:5]), len(rows) / len(self.reference))


def clean_results(baseline, scratch):
    epochs = baseline.epochs()
    yield "Huber, filtered", baseline.ours(epochs)
    yield "Huber, filtered, all systems", baseline.ours(baseline.epochs(systems="all"))
    yield "RTKLIB L1 float", baseline.rtklib(baseline.files, scratch)
    yield "Huber, smoothed", baseline.ours(epochs, smoothed=True)
    yield "Huber, code only", baseline.ours(epochs, code_only=True)
    if baseline.facts["rover_ecef"]:
        yield "Huber, static", baseline.ours(epochs, static=True)


def spoilt_results(baseline, seed, scratch):
    files = baseline.spoilt(seed, scratch)
    epochs = baseline.epochs(files)
    single = gnss.screen_code(replace(epoch, second_code=np.nan) for epoch in epochs)
    yield "Huber", baseline.ours(epochs)
    yield "Huber, screened with L1 alone", baseline.ours(single)
    yield "Huber, not screened", baseline.ours(replace(epoch, code_doubt=0) for epoch in epochs)
    yield "least squares", baseline.ours(epochs, loss="l2")
    yield "RTKLIB L1 float", baseline.rtklib(files, scratch)


def rows(baseline, draws, scratch):
    def cells(result):
        return f"{result[0]:.3f}", f"{result[1]:.3f}", f"{result[2] if len(result) > 2 else 1:.0%}"

    for method, result in clean_results(baseline, scratch):
        yield "clean", method, *cells(result), "", ""
    results = defaultdict(list)
    for seed in range(draws):
        for method, result in spoilt_results(baseline, seed, scratch):
            results[method].append(result)
    for method, values in results.items():
        ratio = np.array(values)[:, 0] / np.array(results["least squares"])[:, 0]
        shares = f"{np.median(ratio):.2f}, {ratio.max():.2f}", f"{(ratio <= 0.7).sum()} of {draws}"
        yield "outliers", method, *cells(np.mean(values, axis=0)), *shares


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one draw of the outliers")
    parser.add_argument("--draws", type=int, default=20, help="draws of the outliers")
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared/gnss")
    options = parser.parse_args()
    if not (options.data / "expected.json").exists():
        print(f"Skipped: no GPS data in {options.data}.")
        return
    draws = 1 if options.quick else options.draws
    header = ("Set", "Data", "Method", "RMS, all (m)", "RMS, last half (m)", "Epochs solved")
    header += ("RMS ÷ least squares': median, worst", "Draws with a ratio up to 0.7")
    with tempfile.TemporaryDirectory() as scratch:
        table = (
            (name, *row)
            for name in json.loads((options.data / "expected.json").read_text())
            for row in rows(Baseline(options.data, name), draws, Path(scratch))
        )
        print_table(header, table)


if __name__ == "__main__":
    main()
