"""Callables, against the same declaration solved in plain cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import robustcvx as rc
from robustcvx.model.translate import separable

EACH = np.linspace(0.1, 0.9, 40)
C = np.array([[1.0, 2, 0, -1], [0, 1, 1, 1]])
LOSSES = {
    "dead zone": lambda t: cp.pos(cp.abs(t) - 0.5) + 0.1 * cp.huber(t, 2),
    "summed": lambda t: cp.norm1(t) + cp.sum_squares(t) / 9 + cp.mean(cp.pos(t)) + 3,
    "squared norm": lambda t: cp.norm(t) ** 2 + cp.pnorm(t, 3) ** 3 / 9,
    "tilted": lambda t: cp.abs(t) / 2 + 0.3 * t,
    "scalene": lambda t: cp.scalene(t, 1, 3),
    "fourth power": lambda t: t**4,
    "linex": lambda t: cp.exp(t / 4) - t / 4 - 1,
    "log cosh": lambda t: cp.log_sum_exp(cp.vstack([t, -t]), axis=0),
    "pseudo-huber": lambda t: cp.norm(cp.vstack([t, np.ones(t.size)]), axis=0) - 1,
    "stacked maximum": lambda t: cp.max(cp.vstack([t, -2 * t, t**2 / 5]), axis=0),
    "minimum": lambda t: -cp.minimum(t, -t, -0.3),
    "slices": lambda t: cp.norm1(t[:15]) + cp.sum_squares(t[15:]) / 20,
    "row weights": lambda t: EACH @ cp.abs(t),
    "row quantiles": lambda t: cp.abs(t) / 2 + cp.multiply(EACH - 0.5, t),
    "row widths": lambda t: cp.pos(cp.abs(t) - EACH) ** 1.5,
    "row shifts": lambda t: cp.logistic(t - EACH) + cp.logistic(EACH - t),
    "differences": lambda t: cp.norm1(t) + cp.tv(t),
    "minimax": lambda t: 2 * cp.max(cp.abs(t)) + cp.norm1(t) / 9,
}
PENALTIES = {
    "fused": lambda x: 9 * cp.norm1(cp.diff(x)),
    "elastic": lambda x: 9 * cp.norm1(x[1:]) + cp.sum_squares(x[1:]),
    "prior": lambda x: cp.quad_form(x - 1, C.T @ C),
    "linear": lambda x: C[0] @ x + 2,
    "larger of two": lambda x: 9 * cp.maximum(x[0], x[3]),
    "huber": lambda x: cp.huber(C @ x - 1) * 4,
    "bridge": lambda x: cp.sum(cp.abs(x) ** 1.5),
    "matrix": lambda x: cp.norm1(C[:, :2] @ cp.reshape(x, (2, 2), order="C").T @ C[:, 1:]),
    "largest": lambda x: 9 * cp.norm_inf(x),
    "squared sum": lambda x: cp.square(cp.norm1(x)),
    "beyond a budget": lambda x: 5 * cp.pos(cp.norm1(x) - 3),
    "range": lambda x: 9 * (cp.max(x) - cp.min(x)),
    "nothing": lambda x: 0 * cp.norm1(x),
}
CONSTRAINTS = {
    "rising": lambda x, r: cp.diff(x) >= 0,
    "held rows": lambda x, r: [cp.abs(r[:3]) <= 0.01],
    "row limits": lambda x, r: [cp.abs(r) <= 25 + EACH],
    "equalities": lambda x, r: [cp.sum(x) == 1, cp.sum(r) + x[0] == 0],
    "largest shift": lambda x, r: [cp.max(cp.abs(r)) <= 25],
    "scaled norm": lambda x, r: [2 * cp.norm_inf(x - 1) + 1 <= 4],
    "maximum": lambda x, r: [cp.maximum(x[0], x[3]) <= 0.5],
    "minimum": lambda x, r: [cp.min(x) >= x[2] - 1],
    "wedge": lambda x, r: [cp.abs(x[1]) <= x[0]],
    "squares": lambda x, r: [cp.square(x) <= [1, 1, 4, 4], cp.max(cp.huber(C @ x)) <= 1],
    "smooth": lambda x, r: [cp.exp(x) + cp.abs(x) ** 1.5 <= 2],
    "cumulative": lambda x, r: [cp.cumsum(x) >= 0, x <= [np.inf, np.inf, 1, 2]],
    "budget": lambda x, r: [cp.norm1(x) <= 3],
    "two budgets": lambda x, r: [cp.tv(x) + cp.norm_inf(x) <= 6, cp.sum(cp.pos(r)) <= 70],
    "nested": lambda x, r: [cp.abs(x[0]) + cp.pos(cp.norm1(x[1:]) - 2) <= 1],
    "spread of shifts": lambda x, r: [cp.max(r) - cp.min(r) <= 36],
    "one point": lambda x, r: [cp.abs(x[0] - 0.3) <= 0, cp.square(x[1] + 1) <= 0.25],
}


def plain(A, y, loss, penalty=lambda x: 0, constraint=lambda x, r: []):
    x = cp.Variable(A.shape[1])
    r = y - A @ x
    limits = constraint(x, r)
    cost = cp.Minimize(cp.sum(loss(r)) + cp.sum(penalty(x)))
    problem = cp.Problem(cost, limits if isinstance(limits, list) else [limits])
    try:
        return problem.solve("CLARABEL")
    except cp.SolverError:
        return problem.solve("ECOS")


def assert_native_and_reference_reach(problem, best):
    native, reference = rc.solve(problem), rc.solve(problem, "cvxpy")
    assert native.solver in ("interior-point", "newton", "simplex")
    assert native.status == reference.status == "optimal"
    assert [native.objective, reference.objective] == pytest.approx([best, best], rel=1e-6)
    assert not rc.certify(problem, native.x + 0.02).ok


@pytest.mark.parametrize("name", LOSSES)
def test_losses(data, name):
    problem = rc.Problem(*data, rc.Custom(LOSSES[name]))
    assert_native_and_reference_reach(problem, plain(*data, LOSSES[name]))


@pytest.mark.parametrize("name", PENALTIES)
def test_penalties(data, name):
    problem = rc.Problem(*data, rc.L1(), penalty=PENALTIES[name])
    assert_native_and_reference_reach(problem, plain(*data, cp.abs, PENALTIES[name]))


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints(data, name):
    problem = rc.Problem(*data, rc.Huber(1, 1), constraints=[CONSTRAINTS[name]])
    best = plain(*data, lambda t: cp.huber(t) / 2, constraint=CONSTRAINTS[name])
    assert best > rc.fit(*data, rc.Huber(1, 1)).objective + 0.01
    assert_native_and_reference_reach(problem, best)


def test_everything_at_once_on_a_sparse_matrix(data):
    (A, y), loss, limit = data, LOSSES["dead zone"], CONSTRAINTS["wedge"]
    problem = rc.Problem(
        sp.csr_array(A),
        y,
        rc.Custom(loss) + rc.L1(),
        sigma=2,
        constraints=[limit, rc.MaxShift(26)],
        penalty=rc.Ridge(2) + PENALTIES["fused"],
    )
    best = plain(
        A,
        y,
        lambda r: loss(r / 2) + cp.abs(r / 2),
        lambda x: cp.sum_squares(x) + PENALTIES["fused"](x),
        lambda x, r: [*limit(x, r), cp.abs(r) <= 26],
    )
    assert_native_and_reference_reach(problem, best)


@pytest.mark.parametrize(
    ("f", "pieces"),
    [
        (lambda t: cp.pos(t) + cp.neg(t) + cp.abs(-2 * t) + t, 1),
        (lambda t: cp.huber(t) + cp.huber(2 * t, 2), 1),
        (lambda t: cp.huber(t) + cp.pos(cp.abs(t) - 1) ** 2, 1),
        (lambda t: cp.abs(t) ** 1.5 + cp.pos(t) ** 1.5, 1),
        (lambda t: cp.pos(t - 1) + cp.pos(-t - 1), 2),
        (LOSSES["dead zone"], 3),
    ],
)
def test_a_loss_is_one_curve_of_few_parts_on_the_problems_own_rows(data, f, pieces):
    problem = rc.Problem(*data, rc.Custom(f))
    (term,) = problem.loss.terms(problem)
    assert term.shares_rows(problem.whitened) and len(term.curve.parts) == pieces


@pytest.mark.parametrize("name", ["dead zone", "squared norm", "linex"])
@pytest.mark.parametrize("summed", [False, True])
def test_a_weight_of_two_is_the_row_twice(data, name, summed):
    (A, y), weights = data, np.arange(40) % 3
    f = (lambda t: cp.sum(LOSSES[name](t)) + cp.norm1(t)) if summed else LOSSES[name]
    best = plain(np.repeat(A, weights, axis=0), np.repeat(y, weights), f)
    assert_native_and_reference_reach(rc.Problem(A, y, rc.Custom(f), weights=weights), best)


def test_weights_need_a_sum_over_rows(data):
    loss = rc.Custom(lambda t: cp.sum_largest(cp.abs(t), 3))
    with pytest.raises(rc.InputError, match="sum_largest ties"):
        rc.fit(*data, loss, weights=EACH)
    without = rc.fit(data[0][5:], data[1][5:], loss).objective
    assert rc.fit(*data, loss, weights=np.arange(40) >= 5).objective == pytest.approx(without)


@pytest.mark.parametrize(
    ("f", "by_row"),
    [
        (
            lambda t: cp.hstack([cp.abs(t[15:]), t[:15] ** 2]),
            lambda t: cp.hstack([t[:15] ** 2, cp.abs(t[15:])]),
        ),
        (lambda t: cp.quad_form(t, np.diag(EACH)), lambda t: cp.multiply(EACH, t**2)),
    ],
)
def test_a_weight_follows_its_row_wherever_that_stands(data, f, by_row):
    weights = np.arange(40) % 3
    best = plain(*data, lambda t: weights @ by_row(t))
    assert_native_and_reference_reach(rc.Problem(*data, rc.Custom(f), weights=weights), best)


@pytest.mark.parametrize(
    "f",
    [
        lambda t: cp.square(t - cp.mean(t)) + cp.abs(t),
        lambda t: -cp.log(40 - t) - cp.log(40 + t),
        lambda t: cp.inv_pos(t) + t,
        lambda t: cp.square(t - (u := cp.Variable(t.size))) + cp.abs(u),
    ],
)
def test_a_row_without_weight_has_no_say_at_all(data, f):
    A, y = data
    fit = rc.fit(A, np.r_[-1e12, y[1:]], rc.Custom(f), weights=np.arange(40) > 0)
    assert fit.objective == pytest.approx(plain(A[1:], y[1:], f), rel=1e-6)


def test_what_cannot_be_translated_goes_to_cvxpy_beside_what_can(data):
    def ball(x, r):
        return [cp.norm(x, 3) <= 2]

    loss, penalty = LOSSES["minimax"], PENALTIES["fused"]
    fit = rc.fit(*data, rc.Custom(loss), penalty=penalty, constraints=[ball])
    assert (fit.solver, fit.status) == ("clarabel", "optimal")
    assert fit.objective == pytest.approx(plain(*data, loss, penalty, ball), rel=1e-6)


@pytest.mark.parametrize("declared", ["loss", "constraint"])
def test_a_wrong_translation_is_caught(data, monkeypatch, declared):
    right = separable.hubered
    monkeypatch.setattr(separable, "hubered", lambda inner, size: right(inner, size * 1.0001))
    loss = rc.Custom(cp.huber) if declared == "loss" else rc.L1()
    limits = [lambda x, r: cp.huber(x) <= 3] * (declared == "constraint")
    with pytest.raises(rc.InputError, match="failed its numerical check"):
        rc.fit(*data, loss, constraints=limits, solver="interior-point")


def test_a_parameter_is_read_at_each_solve(data):
    width = cp.Parameter(nonneg=True, value=0.0)
    problem = rc.Problem(*data, rc.Custom(lambda t: cp.pos(cp.abs(t) - width)))
    for width.value in (0.5, 2.0):
        expected = rc.fit(*data, rc.DeadZone(width.value)).objective
        assert rc.solve(problem).objective == pytest.approx(expected)


def test_a_budget_on_many_shifts_goes_with_a_minimax_loss():
    rng = np.random.default_rng(0)
    A, y = rng.normal(size=(300, 3)), rng.standard_t(3, size=300)
    budget = 1.001 * rc.fit(A, y, rc.L1()).objective

    def limit(x, r):
        return [cp.norm1(r) <= budget]

    problem = rc.Problem(A, y, rc.Minimax(), constraints=[limit])
    assert_native_and_reference_reach(problem, plain(A, y, cp.norm_inf, constraint=limit))


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda t: cp.abs(t - np.nan), "NaN"),
        (lambda t: cp.huber(t, cp.Parameter(name="h", nonneg=True)), "h has no value"),
        (lambda t: cp.abs(t) - cp.square(t), "not convex"),
        (lambda t: t**1.5, "put cp.abs"),
        (lambda t: cp.abs(t) / np.arange(40), "divides by"),
        (lambda t: np.inf * cp.abs(t), "multiplies by"),
    ],
)
def test_mistakes_are_named(data, f, message):
    with pytest.raises(rc.InputError, match=message):
        rc.Problem(*data, rc.Custom(f))


@pytest.mark.parametrize("limit", [lambda x, r: x[0] == np.inf, lambda x, r: x <= -np.inf])
def test_an_infinite_limit_on_the_wrong_side_is_refused(data, limit):
    with pytest.raises(rc.InputError, match="no number can meet"):
        rc.Problem(*data, rc.L1(), constraints=[limit])


def test_a_domain_that_no_fit_keeps_to_is_named(data):
    assert rc.fit(*data, rc.Minimax()).objective > 1
    with pytest.raises(rc.InfeasibleError, match="the objective's domain"):
        rc.fit(*data, rc.Custom(lambda t: -cp.log(1 - t) - cp.log(1 + t)))


def test_free_helpers_do_not_pass_for_a_second_optimum(data):
    assert rc.fit(*data, rc.L1(), constraints=[lambda x, r: cp.norm1(x) <= 99]).unique is not False


def test_a_loss_without_a_minimum_is_refused(data):
    with pytest.raises(rc.InputError, match="no minimum"):
        rc.fit(*data, rc.Custom(lambda t: cp.abs(t) + 2 * t))


@pytest.mark.parametrize(
    "limit",
    [
        lambda x, r: [x >= 1, cp.sum(x) <= 1],
        lambda x, r: [x >= 1, cp.norm1(x) <= 3],
        lambda x, r: x**2 <= -1,
    ],
)
def test_limits_in_conflict_are_named(data, limit):
    with pytest.raises(rc.InfeasibleError, match=r"constraints\[0\]"):
        rc.fit(*data, rc.L1(), constraints=[limit])


@pytest.mark.parametrize(
    ("f", "value", "influence"),
    [
        (lambda t: cp.pos(cp.abs(t) - 1), [2, 0, 0], [-1, 0, 0.5]),
        (lambda t: cp.norm1(t) + cp.sum_squares(t), [12, 0, 2], [-7, 0, 3]),
        (lambda t: cp.sum_largest(cp.abs(t), 5), [3, 0, 1], [-1, 0, 1]),
        (lambda t: EACH @ cp.square(t), [0.9, 0, 0.1], [-0.6, 0, 0.2]),
        (lambda t: cp.inv_pos(t + 4) + t, [-2, 0.25, 1.2], [0, 15 / 16, 0.96]),
    ],
)
def test_value_and_influence(data, f, value, influence):
    loss = rc.Problem(*data, rc.Custom(f)).loss
    np.testing.assert_allclose(loss.value([-3, 0, 1]), value, atol=1e-12)
    np.testing.assert_allclose(loss.influence([-3, 0, 1]), influence, atol=1e-7)


def test_the_value_at_one_number_is_the_first_rows(data):
    loss = rc.Problem(*data, rc.Custom(lambda t: cp.multiply(EACH, cp.abs(t)))).loss
    assert loss.value(2.0) == pytest.approx(2 * EACH[0])
