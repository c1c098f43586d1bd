"""The performance profile of a benchmark, and the accuracy of every answer."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from robustcvx.errors import InputError
from robustcvx.report.canvas import GREY, PALETTE, panels
from robustcvx.text import printable
from robustcvx.tools.benchmark import Benchmark

# Errors are drawn between these, so that 0 and infinity have a place.
_LEAST_ERROR, _MOST_ERROR = 1e-16, 1e2


def plot_benchmark(result: Benchmark, *, ax: Any = None) -> Figure:
    """Draw a benchmark's performance profile, and beside it the profile of accuracy.

    On the left, each line is the share of the problems that a solver has solved, with a
    certificate, within some multiple of the fastest solver's time. It ends at the share that the
    solver gets right at all. On the right is the share whose gap and violation are below a bound.

    Parameters
    ----------
    result : Benchmark
        From `benchmark`.
    ax : pair of matplotlib axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> import robustcvx as rc
    >>> from robustcvx.report import plot_benchmark
    >>> result = rc.benchmark("irls", rc.Huber(scale=1), kinds="clean", rivals=["auto"])
    >>> plot_benchmark(result).axes[0].get_title()
    'Performance profile'
    """
    if not isinstance(result, Benchmark):
        raise InputError(f"result must come from benchmark, not be a {type(result).__name__}")
    figure, (speed, accuracy) = panels(ax, 1, 2, (10, 4.2))
    ratios = result.time_ratios()
    longest = 2 * max(own[np.isfinite(own)].max(initial=2.0) for own in ratios.values())
    for solver, colour in zip(result.solvers, cycle(PALETTE)):
        trials, is_own = result.of(solver), solver in result.own
        style = {"color": colour, "linewidth": 2.8 if is_own else 1.4, "zorder": 2 + is_own}
        count = f"{sum(trial.is_solved for trial in trials)} of {len(trials)}"
        # A leading underscore would hide a label, and a dollar sign would start a formula.
        label = " " + printable(solver).replace("$", r"\$") + f" ({count})"
        _draw_shares(speed, ratios[solver], 1.0, longest, label=label, **style)
        errors = np.array([np.maximum(trial.gap, trial.violation) for trial in trials])
        errors = np.where(np.isnan(errors), np.inf, errors.clip(_LEAST_ERROR, _MOST_ERROR))
        _draw_shares(accuracy, errors, _LEAST_ERROR, _MOST_ERROR, **style)
    accuracy.axvline(result.tol, color=GREY, linestyle="--", linewidth=1)
    speed.set(title="Performance profile", xlabel="time ÷ the fastest solver's")
    speed.set(ylabel="share of the problems")
    accuracy.set(title="Accuracy", xlabel="certified gap or violation, at most (dashed: tol)")
    accuracy.legend(*speed.get_legend_handles_labels(), loc="lower right")
    return figure


def _draw_shares(ax: Any, values: Any, low: float, high: float, **style: Any) -> None:
    edges = np.r_[low, np.sort(values[values <= high]), high]
    ax.step(edges, (values <= edges[:, None]).mean(axis=1), where="post", **style)
    ax.set(xscale="log", xlim=(low, high), ylim=(0, 1.03))
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
