"""Fuchs (1999): one Huber estimate by four routes, and the simulation of robust TLS in §4.4.

python examples/fuchs_tls.py [--draws 1000] [-o FIGURE.png]
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import robustcvx as rc

POINTS, NOISE, SHARE, INFLATION = 32, 0.1, 0.25, 5.0


def draw(rng, slope=None):
    """The slope, the abscissae, y with and without outliers, and which points are outliers."""
    slope = rng.random() if slope is None else slope
    true, errors = rng.random(POINTS), rng.normal(0, NOISE, (2, POINTS))
    spoilt = rng.random(POINTS) < SHARE
    y = slope * true + errors[1] * np.where(spoilt, INFLATION, 1.0)
    return slope, true + errors[0], y, slope * true + errors[1], spoilt


def slopes(a, y, clean):
    return {
        "TLS": rc.tls(a, y).x[0],
        "robust TLS": rc.robust_tls(a, y, scale=NOISE).x[0],
        "TLS without the outliers": rc.tls(a, clean).x[0],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("-o", "--output", default="fuchs_tls.png")
    arguments, rng = parser.parse_args(), np.random.default_rng(3)

    slope, a, y, clean, spoilt = draw(rng, 0.3582)
    problem = rc.Problem(a, y, rc.Huber(), sigma=NOISE)
    print(rc.crosscheck(problem, ["osqp", "alternating", "irls", "newton"]))

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes, ends = figure.subplots(), np.array([0.0, a.max()])
    axes.plot(a[~spoilt], y[~spoilt], "o", color="0.3", fillstyle="none", label="points")
    axes.plot(a[spoilt], y[spoilt], "P", color="0.3", label="outliers")
    axes.plot(ends, slope * ends, ":", color="black", label=f"true slope: {slope:.3f}")
    for name, value in slopes(a, y, clean).items():
        axes.plot(ends, value * ends, label=f"{name}: {value:.3f}")
    axes.set(xlabel="a", ylabel="y", title="One draw, as in Fuchs' Figure 1")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(arguments.output, dpi=120)

    draws = [draw(rng) for _ in range(arguments.draws)]
    found = [slopes(*one[1:4]) for one in draws]
    print(f"\nRMSE of the slope over {len(draws)} draws")
    for name in found[0]:
        errors = [fits[name] - one[0] for fits, one in zip(found, draws, strict=True)]
        print(f"  {name:<26}{np.sqrt(np.mean(np.square(errors))):.3f}")
    print(f"The figure is in {arguments.output}")


if __name__ == "__main__":
    main()
