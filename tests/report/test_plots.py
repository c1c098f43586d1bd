import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import sparse

import robustcvx as rc
from robustcvx.report import (
    plot_convergence,
    plot_crosscheck,
    plot_fit,
    plot_loss,
    plot_residuals,
)
from robustcvx.report.page import facts, page, paragraph, section, table

# Older Matplotlib calls pyparsing by names that it has since deprecated.
pytestmark = pytest.mark.filterwarnings("error", "ignore::pyparsing.PyparsingDeprecationWarning")

X = np.arange(9.0)
A = np.c_[np.ones(9), X]
NOISE = np.array([0, 0.1, -0.1, 0.1, 0, -0.1, 0.1, -0.1, 0])


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure


def dots(ax):
    return np.concatenate([np.asarray(layer.get_offsets()) for layer in ax.collections])


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_a_gross_outlier_sits_on_the_edge_and_flattens_nothing(store):
    y = 1 + 2 * X + NOISE
    y[3] = 1e20
    (ax,) = drawn(plot_fit(rc.fit(store(A), y, rc.L1()))).axes
    low, high = ax.get_ylim()
    assert -2 < low < 1 and 17 < high < 20
    assert sorted(map(tuple, dots(ax))) == list(zip(X, np.minimum(y, high), strict=True))
    np.testing.assert_allclose(line(ax, "fit").get_ydata(), 1 + 2 * X, atol=0.11)
    assert "row 3 (1e+20)" in [text.get_text() for text in ax.texts]


def test_limits_lie_on_the_side_of_their_residuals():
    fit = rc.fit(A, 1 + 2 * X, rc.L2(), constraints=[rc.MaxShift(lower=-1, upper=3)])
    (ax,) = plot_fit(fit).axes
    curves = [curve.get_ydata() - (1 + 2 * X) for curve in ax.lines]
    np.testing.assert_allclose(curves, np.outer([0, -1, 3], np.ones(9)), atol=1e-6)


def test_several_columns_are_drawn_against_the_fit_unless_x_is_given():
    fit = rc.fit(np.c_[A, X**2], X**2, rc.L2())
    assert plot_fit(fit).axes[0].get_xlabel() == "fitted y"
    curve = line(plot_fit(fit, x=X).axes[0], "fit")
    np.testing.assert_allclose(curve.get_xydata(), np.c_[X, X**2], atol=1e-9)


def test_residuals_are_standardised_and_rows_of_no_weight_left_out():
    fit = rc.fit([1] * 4, [1, 2, 9, 500], rc.L1(), sigma=2, weights=[1, 1, 1, 0])
    by_row = drawn(plot_residuals(fit)).axes[1]
    np.testing.assert_allclose(dots(by_row), [[0, -0.5], [1, 0], [2, 3.5]], atol=1e-9)


@pytest.mark.parametrize("y", [[5.0], [5.0, 5.0, 5.0], [0.0, 0.0, 0.0, 7.0]])
def test_degenerate_fits_can_be_drawn(y):
    fit = rc.fit(np.ones(len(y)), y, rc.L1())
    assert len(dots(drawn(plot_fit(fit)).axes[0])) == len(y)
    assert len(dots(drawn(plot_residuals(fit)).axes[0])) == len(y)


def test_a_crowd_is_thinned_but_keeps_its_stragglers():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=200_000)
    y = 100 * x + rng.normal(size=len(x))
    y[7] += 30
    shown = dots(plot_fit(rc.fit(np.c_[np.ones(len(x)), x], y, rc.L2())).axes[0])
    assert len(shown) < 20_000 and [x[7], y[7]] in shown.tolist()


def test_huber_s_three_curves():
    value, influence, weight = (ax.lines[0] for ax in drawn(plot_loss(rc.Huber(2))).axes)
    t = value.get_xdata()
    np.testing.assert_allclose(value.get_ydata(), np.where(abs(t) < 2, t**2 / 2, 2 * abs(t) - 2))
    np.testing.assert_allclose(influence.get_ydata(), np.clip(t, -2, 2))
    np.testing.assert_allclose(weight.get_ydata(), np.minimum(1, 2 / abs(t)))


def test_convergence_falls():
    fit = rc.fit(A, np.exp(X), rc.Quantile(0.8), solver="interior-point")
    steps = drawn(plot_convergence(fit)).axes[0].lines[0].get_ydata()
    assert len(steps) == len(fit.history.objective) and steps[-2] < 0.1 * steps[0]


def test_a_failed_solver_is_a_row_of_the_crosscheck():
    solvers = {"auto": "auto", "$mean$": lambda p: [p.y.mean()], "broken": lambda p: 1 / 0}
    comparison = rc.crosscheck(rc.Problem([1, 1, 1], [1, 2, 9], rc.L1()), solvers)
    ax = drawn(plot_crosscheck(comparison)).axes[0]
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels == ["auto", r"\$mean\$ (inaccurate)", "broken (failed)"]


def test_drawing_into_given_axes():
    figure = Figure()
    assert plot_loss(rc.L1(), ax=figure.subplots(3)) is figure
    with pytest.raises(rc.InputError, match="3 axes"):
        plot_loss(rc.L1(), ax=figure.axes[0])


def test_every_part_of_a_page_escapes_text():
    evil = '<x a="1">'
    parts = paragraph(evil), facts({evil: evil}), table([evil], [[evil]]), evil
    html = page(evil, section(evil, *parts), evil)
    assert "<x" not in html and html.count("&lt;x a=&#34;1&#34;&gt;") == 10


def test_the_command_starts_without_the_heavy_packages():
    check = (
        "import sys; from robustcvx.cli import build_app; build_app();"
        "print([m for m in ('matplotlib', 'pandas', 'cvxpy', 'dask') if m in sys.modules])"
    )
    root = Path(__file__).resolve().parents[2]
    assert subprocess.check_output([sys.executable, "-c", check], cwd=root, text=True) == "[]\n"


def test_total_least_squares_and_several_quantiles_are_drawn():
    t = np.arange(20.0)
    A, y = np.c_[np.ones(20), t], t / 2 + np.sin(t) / 9 + 5 * (t == 7)
    fit = rc.robust_tls(A, y, exact_columns=[0], sigma=0.2)
    assert plot_fit(fit).axes[0].get_title(loc="left") == "Robust TLS fit of 20 rows"
    assert len(plot_residuals(fit).axes) == 4
    fits = rc.fit_quantiles(A, y, [0.8, 0.2])
    curves = {line.get_label(): line.get_ydata() for line in plot_fit(fits).axes[0].lines}
    np.testing.assert_allclose(curves["τ = 0.8"], A @ fits[0.8].x)
    with pytest.raises(rc.InputError, match="give x"):
        plot_fit(rc.fit_quantiles(np.c_[A, t**2], y, [0.2, 0.8]))
