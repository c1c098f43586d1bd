"""Draw the four figures of Chang and Guo (2005) from simulated flights.

    python examples/chang_guo_gps.py [--runs 100] [--almanac FILE] [-o FIGURES.png]

The paper averages 100 runs on an almanac of 1998. The errors depend on the geometry, so only
their order carries over to another sky.
"""

import argparse
from collections import defaultdict

import numpy as np
from matplotlib.figure import Figure

from robustcvx import gnss

TITLES = {
    1: ("Code: iterations", "iterations"),
    2: ("Code: position error", "error (m)"),
    3: ("Code and phase: iterations", "iterations"),
    4: ("Code and phase: position error", "error (m)"),
}


def one_run(seed, almanac):
    """Each curve of one run, by figure and label."""
    spoilt = gnss.simulate(200, seed=seed, almanac=almanac, code_outliers=(0, 12, 0, 0, 8))
    clean = gnss.simulate(200, seed=seed, almanac=almanac, code_outliers=())
    newton = gnss.position(spoilt.epochs, code_only=True, method="frozen", tol=0.1)
    irls = gnss.position(spoilt.epochs, code_only=True, method="irls", tol=0.1)

    flight = gnss.simulate(500, seed=seed, almanac=almanac)
    filtered = gnss.position(flight.epochs, method="frozen", tol=0.001)
    smoothed = gnss.position(flight.epochs, tol=0.001, smoothed=True)
    return {
        (1, "Newton"): newton.iterations,
        (1, "IRLS"): irls.iterations,
        (2, "Huber"): spoilt.errors(newton),
        (2, "least squares"): spoilt.errors(gnss.position(spoilt.epochs, "l2", code_only=True)),
        (2, "least squares, no outliers"): clean.errors(
            gnss.position(clean.epochs, "l2", code_only=True)
        ),
        (3, "frozen sets (paper)"): filtered.iterations,
        (3, "freed when slow (default)"): smoothed.iterations,
        (4, "Huber, filtered"): flight.errors(filtered),
        (4, "least squares, filtered"): flight.errors(gnss.position(flight.epochs, "l2")),
        (4, "Huber, smoothed"): flight.errors(smoothed),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=2, help="runs to average (the paper: 100)")
    parser.add_argument("--almanac", help="a YUMA file; by default, a nominal constellation")
    parser.add_argument("-o", "--output", default="chang_guo_gps.png")
    options = parser.parse_args()
    if options.runs < 1:
        parser.error("--runs must be at least 1")

    curves = defaultdict(list)
    for seed in range(options.runs):
        for key, values in one_run(seed, options.almanac).items():
            curves[key].append(values)

    figure = Figure(figsize=(11, 7.5), layout="constrained")
    panels = dict(zip(TITLES, figure.subplots(2, 2).flat, strict=True))
    for (number, label), runs in curves.items():
        mean = np.mean(runs, axis=0)
        panels[number].plot(np.arange(1, len(mean) + 1), mean, linewidth=1, label=label)
        print(f"figure {number}, {label}: mean {TITLES[number][1]} {mean.mean():.2f}")
    for number, (title, unit) in TITLES.items():
        panels[number].set(title=f"Figure {number}. {title}", xlabel="epoch", ylabel=unit)
        panels[number].set_ylim(0, 1.25 * panels[number].get_ylim()[1])
        panels[number].legend(loc="upper right", ncols=2, fontsize="small")
    figure.suptitle(
        f"Huber's M-estimation in relative GPS positioning: mean of {options.runs} runs"
    )
    figure.savefig(options.output, dpi=130)
    print(f"wrote {options.output}")


if __name__ == "__main__":
    main()
