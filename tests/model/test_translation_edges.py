"""Narrow windows at a large offset, and squares that cvxpy reports a domain for."""

import cvxpy as cp
import numpy as np
import pytest

import robustcvx as rc

WINDOWS = {
    "nested": lambda s, w: 1e3 * cp.pos(cp.abs(s) - w),
    "two hinges": lambda s, w: 1e3 * (cp.pos(s - w) + cp.pos(-s - w)),
    "maximum": lambda s, w: 1e3 * cp.maximum(s - w, -s - w, 0),
    "smooth": lambda s, w: w * cp.logistic(1e3 * (cp.abs(s) / w - 1)),
}


@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize(("centre", "width"), [(1.7e9, 5e-3), (6.4e6, 1e-6), (-1.7e12, 0.1)])
def test_data_above_a_window_pull_x_to_its_upper_end(window, centre, width):
    y = centre + width * (5 + np.random.default_rng(0).normal(size=21))

    def penalty(x):
        return WINDOWS[window](x - centre, width) + 1e-3 * cp.abs(x)

    fit = rc.fit(np.ones(21), y, rc.L1(), penalty=penalty)
    assert (fit.x[0] - centre) / width == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("penalty", [None, lambda x: 1e-6 * cp.norm(x, 3)], ids=["native", "cvxpy"])
@pytest.mark.parametrize(
    "square", [lambda t: t**2.0, lambda t: cp.square(t / cp.Parameter(pos=True, value=2))]
)
def test_a_square_holds_for_negative_residuals_too(square, penalty):
    fit = rc.fit([[1, 0], [1, 0], [0, 1]], [1, 9, 2], rc.Custom(square), penalty=penalty)
    assert fit.status == "optimal" and fit.x == pytest.approx([5, 2], abs=1e-4)
