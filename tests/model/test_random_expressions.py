"""Random convex expressions, solved natively and by a reference that never sees the translation."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import robustcvx as rc

ROWS = 24
SUMS = [lambda e: e, cp.sum, cp.norm1, cp.sum_squares]


class Grower:
    """Grows convex expressions that are nowhere negative. A seed always gives the same one."""

    def __init__(self, seed, t, smooth, by_row):
        self.rng, self.t = np.random.default_rng(seed), t
        self.smooth, self.by_row = smooth, by_row

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def number(self, low, high):
        if self.by_row and self.rng.random() < 0.3:
            return self.rng.uniform(low, high, self.t.size).round(1)
        # Round numbers make knots coincide and curves touch.
        return round(self.rng.uniform(low, high), self.pick(1, 1, 9))

    def line(self):
        scaled = cp.multiply(self.pick(1, -1) * self.number(0.3, 1.5), self.t)
        return self.pick(self.t, -self.t, scaled, self.t - self.number(-1, 1), scaled + 0.5)

    def grow(self, depth):
        def inner():
            return self.grow(depth - 1) if depth else self.line()

        def size():
            return self.grow(depth - 1) if depth else cp.abs(self.line())

        rules = [
            lambda: cp.abs(inner()),
            lambda: cp.pos(inner() - self.number(0, 1)),
            lambda: cp.neg(self.number(0, 1) - inner()),
            lambda: cp.maximum(size(), inner() - self.number(0, 1)),
            lambda: cp.maximum(size(), self.line(), self.number(0, 1)),
            lambda: size() + cp.multiply(self.number(0.1, 2), size()),
            lambda: (size() + self.number(0, 1)) / 2,
        ]
        curved = [
            lambda: cp.square(inner()) / 2,
            lambda: cp.huber(inner(), self.pick(0.5, 1, 1.345)),
        ]
        smooth = [
            lambda: cp.power(size(), self.pick(1.2, 1.5, 2.5, 3)) / 2,
            lambda: cp.logistic(inner()),
            lambda: cp.exp(inner() / 8),
        ]
        # Only a smooth expression may bend twice, which takes it past a quadratic.
        bends = self.smooth or depth == self.bend_at
        return self.pick(*rules, *curved * (2 * bends), *smooth * self.smooth)()

    def loss(self):
        depth = self.rng.integers(3)
        self.bend_at = self.rng.integers(depth + 2)
        summed = self.pick(*SUMS[: 4 if self.bend_at > depth else 3])
        # The second term makes sure that there is a minimum.
        return summed(self.grow(depth)) + summed(self.pick(cp.abs, cp.huber)(self.t)) / 10


def random_problem(seed, smooth, by_row):
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(ROWS), rng.normal(size=(ROWS, 2))]
    y = A @ rng.normal(size=3) + rng.normal(size=ROWS) + 4 * (np.arange(ROWS) < 2)
    return rc.Problem(A, y, rc.Custom(lambda t: Grower(seed, t, smooth, by_row).loss()))


@pytest.mark.parametrize(("smooth", "by_row"), [(False, False), (False, True), (True, False)])
@settings(max_examples=30)
@given(seed=st.integers(0, 10**6))
def test_native_and_reference_objectives_agree(smooth, by_row, seed):
    problem = random_problem(seed, smooth, by_row)
    native, reference = rc.solve(problem, "interior-point"), rc.solve(problem, "cvxpy")
    assert native.status == "optimal"
    at_native, at_reference = (
        cp.sum(problem.loss.f(cp.Constant(fit.residuals))).value for fit in (native, reference)
    )
    assert native.objective == pytest.approx(at_native, rel=1e-9)
    assert native.objective == pytest.approx(at_reference, rel=1e-6)


def random_limited_problem(seed, smooth):
    def cost(x):
        return Grower(seed, x, smooth, by_row=not smooth).loss()

    def size(x):
        grower = Grower(seed + 1, cp.diff(x), smooth, by_row=not smooth)
        grower.bend_at = grower.pick(0, 2)
        gathers = [lambda e: e, cp.max] + [cp.sum] * (grower.bend_at == 2 and not smooth)
        return grower.pick(*gathers)(grower.grow(1))

    def limit(x, r):
        # Equal coefficients meet the limit, with some room.
        return [size(x) <= size(cp.Constant(np.zeros(x.size))).value + 0.3]

    data = random_problem(seed, smooth, False)
    return rc.Problem(data.A, data.y, rc.L1(), penalty=cost, constraints=[limit])


@pytest.mark.parametrize("smooth", [False, True])
@settings(max_examples=12)
@given(seed=st.integers(0, 10**6))
def test_so_do_those_with_a_random_penalty_and_constraint(smooth, seed):
    problem = random_limited_problem(seed, smooth)
    native, reference = rc.solve(problem, "interior-point"), rc.solve(problem, "cvxpy")
    assert native.status == "optimal"
    at_reference = cp.sum(problem.penalty.f(cp.Constant(reference.x))).value
    assert native.objective == pytest.approx(
        np.abs(reference.residuals).sum() + at_reference, rel=1e-6
    )
