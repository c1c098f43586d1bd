"""Plots about the method: a loss, a solver's progress, and solvers side by side."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from robustcvx.arrays import EPS
from robustcvx.errors import InputError
from robustcvx.model.loss import as_loss
from robustcvx.report.canvas import BLUE, GREY, ORANGE, PALETTE, panels
from robustcvx.report.points import loss_name, solver_name
from robustcvx.report.text import plot_label

_DASHES = ("-", "--", "-.", ":")
_FLOOR = EPS / 2  # where an exact zero is drawn on a logarithmic axis


def plot_loss(*losses: Any, limit: float = 5.0, ax: Any = None) -> Figure:
    """Draw each loss ρ(t), its influence ψ(t) = ρ′(t) and its weight ψ(t)/t.

    Parameters
    ----------
    *losses : Loss
        One or more. A scale that is still to be estimated counts as 1.
    limit : float
        t runs from −limit to limit.
    ax : three matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> import robustcvx as rc
    >>> influence = plot_loss(rc.Huber(2.0), rc.L1()).axes[1]
    >>> float(influence.lines[0].get_ydata().max())
    2.0
    """
    if not losses:
        raise InputError("plot_loss needs at least one loss, such as Huber()")
    if not 0 < limit < np.inf:
        raise InputError(f"limit must be positive and finite, but it is {limit}")
    figure, axes = panels(ax, 1, 3, (10, 3.6))
    t = np.linspace(-limit, limit, 800)  # an even count, so that t is never 0
    highest = 0.0
    for k, loss in enumerate(map(as_loss, losses)):
        influence = loss.influence(t)
        style = {"color": PALETTE[k % len(PALETTE)], "linestyle": _DASHES[k % len(_DASHES)]}
        for panel, values in zip(axes, (loss.value(t), influence, influence / t), strict=True):
            panel.plot(t, values, label=plot_label(loss_name(loss)), **style)
        # A kink at zero gives an infinite weight there.
        highest = max(highest, (influence / t)[np.abs(t) > limit / 10].max())
    axes[2].set_ylim(-0.03 * highest, 1.1 * highest or 1)
    for panel, title in zip(axes, ("Loss ρ(t)", "Influence ψ(t)", "Weight ψ(t)/t"), strict=True):
        panel.set_title(title, loc="left", fontsize="medium")
        panel.set_xlabel("t, the scaled residual")
    axes[0].legend(frameon=False, loc="upper center", fontsize="small")
    return figure


def plot_convergence(*fits: Any, ax: Any = None) -> Figure:
    """Draw, step by step, how far each solver's objective was from its final value.

    Parameters
    ----------
    *fits : Fit
        One or more. A reference records only its answer, so it is a single point.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> import robustcvx as rc
    >>> fit = rc.fit([1, 1, 1], [1, 2, 9], rc.L1(), solver="interior-point")
    >>> plot_convergence(fit).axes[0].get_xlabel()
    'step'
    """
    if not fits:
        raise InputError("plot_convergence needs at least one fit")
    for fit in fits:
        if not has_steps(fit):
            raise InputError(f"the solver {solver_name(fit)!r} recorded no steps to draw")
    figure, (panel,) = panels(ax, 1, 1, (7, 4))
    for k, fit in enumerate(fits):
        steps = np.asarray(fit.history.objective, dtype=float)
        # Under limits an early step can be infeasible, and so lie below the optimum.
        distance = np.abs(steps - steps[-1]) / (abs(steps[-1]) or 1.0)
        style = {"color": PALETTE[k % len(PALETTE)], "marker": "o" if len(steps) <= 60 else ""}
        label = plot_label(f"{solver_name(fit)} ({fit.status})")
        panel.semilogy(np.maximum(distance, _FLOOR), markersize=4, label=label, **style)
    panel.set(xlabel="step", ylabel="relative distance from the final objective")
    panel.locator_params(axis="x", integer=True)
    panel.legend(frameon=False)
    return figure


def has_steps(fit: Any) -> bool:
    """Whether a fit's solver recorded its progress."""
    steps: Any = getattr(getattr(fit, "history", None), "objective", ())
    return len(steps) > 0 and bool(np.isfinite(steps[-1]))


def plot_crosscheck(comparison: Any, *, ax: Any = None) -> Figure:
    """Draw each solver's objective excess, certified gap and time.

    Parameters
    ----------
    comparison : Comparison
        The result of `crosscheck`.
    ax : three matplotlib Axes, optional
        Where to draw. By default, a new figure.

    Examples
    --------
    >>> import robustcvx as rc
    >>> problem = rc.Problem([1, 1, 1], [1, 2, 9], rc.L1())
    >>> figure = plot_crosscheck(rc.crosscheck(problem, ["interior-point", "highs"]))
    >>> [label.get_text() for label in figure.axes[0].get_yticklabels()]
    ['interior-point', 'highs']
    """
    rows = list(comparison.rows)
    figure, axes = panels(ax, 1, 3, (10, 1.3 + 0.36 * len(rows)))
    titles = ("Objective excess over the best", "Certified gap", "Seconds")
    for panel, field, title in zip(axes, ("excess", "gap", "seconds"), titles, strict=True):
        panel.set_xscale("log")
        largest = 1e-4
        for place, row in enumerate(rows):
            value = getattr(row, field)
            if value is None or not np.isfinite(value):
                word = "none" if field == "gap" and row.x is not None else row.status
                at = {"transform": panel.get_yaxis_transform(), "va": "center"}
                panel.text(0.03, place, plot_label(word, most=30), color=GREY, **at)
                continue
            colour = BLUE if row.status in ("optimal", "stationary") else ORANGE
            face = "white" if value < _FLOOR else colour
            panel.plot(max(value, _FLOOR), place, "o", color=colour, markerfacecolor=face)
            largest = max(largest, value)
        if field != "seconds":
            panel.set_xlim(_FLOOR / 5, largest * 10)
            panel.axvline(1e-6, color=GREY, linestyle="--", linewidth=1)
        elif panel.lines:
            least = min(line.get_xdata()[0] for line in panel.lines)
            panel.set_xlim(
                10 ** np.floor(np.log10(least / 1.3)), 10 ** np.ceil(np.log10(largest * 1.3))
            )
        panel.set_title(title, loc="left", fontsize="medium")
        panel.set_ylim(len(rows) - 0.5, -0.5)
        panel.set_yticks(range(len(rows)), [""] * len(rows))
    names = [r.solver if r.status == "optimal" else f"{r.solver} ({r.status})" for r in rows]
    axes[0].set_yticklabels([plot_label(name, most=40) for name in names])
    axes[0].set_xlabel("hollow: under 10⁻¹⁶; dashed: 10⁻⁶", color=GREY, fontsize="small")
    return figure
