"""How often moved points, wrong points and whole curves are found, in simulations."""

from __future__ import annotations

import warnings

import numpy as np

import robustcvx as rc
from benchmarks.common import is_quick, print_table
from robustcvx.survey import align, compare, helmert
from tests.survey.epochs import landslide, observe
from tests.survey.tracks import whole_curve

LOSSES = (rc.L2(), rc.L1(), rc.Minimax(), rc.Power(8), rc.Huber())


def names_the_moved(random, moving):
    before, after, moved = landslide(random, moving=moving)
    epochs = (observe(true, before, random).adjust(rc.L2()) for true in (before, after))
    return compare(*epochs).moved == moved


def names_the_wrong(random, wrong):
    source = random.uniform(0, 800, (8, 2))
    target = source + random.normal(0, 0.005, source.shape)
    target[:wrong] += 0.1 * np.linalg.qr(random.normal(size=(2, 2)))[0][:wrong]
    return helmert(source, target, rc.L2()).outliers == [str(at) for at in range(wrong)]


def largest_false_shift(random, loss):
    radius = np.exp(random.uniform(np.log(50), np.log(8000))) * random.choice([-1, 1])
    lengths = random.uniform([30, 10, 20, 10, 30], [400, 150, 700, 150, 400])
    lengths *= min(abs(radius) / 300, 1)
    along = np.linspace(0, lengths.sum(), random.choice([25, 50, 100, 400]))
    points = whole_curve(along, radius, lengths[:4])[0] * np.exp(7j * random.random()) + 5e6j
    return align(points.real, points.imag, loss, shape="curve").max_shift


def main():
    runs = 5 if is_quick(__doc__) else 100
    warnings.simplefilter("ignore")
    cases = {
        "compare: 4 of 12 points move by 15 mm": (names_the_moved, 4),
        "compare: none moves": (names_the_moved, 0),
        "helmert: 2 of 8 points are off by 20σ": (names_the_wrong, 2),
        "helmert: none is off": (names_the_wrong, 0),
    }
    rows = []
    for name, (is_right, count) in cases.items():
        right = sum(is_right(np.random.default_rng(seed), count) for seed in range(runs))
        rows.append([name, f"exactly those named in {right} of {runs}"])
    shifts = [largest_false_shift(np.random.default_rng(k), LOSSES[k % 5]) for k in range(runs)]
    rows.append([f"align: exact points on {runs} curves", f"{1e3 * max(shifts):.1g} mm at most"])
    print_table(["Simulation", "Result"], rows)


if __name__ == "__main__":
    main()
