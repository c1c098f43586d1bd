"""A loss that a user adds gets everything that a built-in one has, with no other edit."""

import pickle
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import robustcvx as rc
from tests.aggregation.tall_data import draw, passes


@dataclass(frozen=True)
class Lopsided(rc.Loss):
    """Huber's loss with a threshold for each side, and a kink at 1."""

    def curve(self):
        return rc.Curve.of(rc.Piece(-2, 0.7, softness=1), rc.Piece(0, 0.2, knot=1))

    def formula(self, t):
        return (cp.huber(cp.pos(t), 0.7) + cp.huber(cp.neg(t), 2)) / 2 + 0.2 * cp.pos(t - 1)


def fair(t):
    return np.abs(t) - np.log(1 + np.abs(t))


def fair_slope(t):
    return t / (1 + np.abs(t))


FAIR = rc.SmoothLoss(fair, fair_slope)


def plain_cvxpy(A, y, loss):
    x = cp.Variable(A.shape[1])
    return cp.Problem(cp.Minimize(cp.sum(loss.formula(y - A @ x)))).solve("CLARABEL"), x.value


def test_one_class_has_the_native_solver_the_references_and_the_certificate(data):
    fit, (objective, x) = rc.fit(*data, Lopsided()), plain_cvxpy(*data, Lopsided())
    assert fit.status == "optimal" and fit.solver in ("interior-point", "newton", "simplex")
    assert fit.objective == pytest.approx(objective, rel=1e-7)
    assert rc.certify(fit.problem, x).ok and not rc.certify(fit.problem, x + 0.05).ok
    assert rc.crosscheck(fit.problem).agree


@pytest.mark.parametrize("loss", [Lopsided(), FAIR], ids=repr)
def test_it_runs_in_passes_and_on_dask_with_standard_errors(loss):
    da = pytest.importorskip("dask.array")
    A, y, _ = draw()
    expected = rc.fit(A, y, loss, solver="interior-point")
    for given in ((A, y), (da.from_array(A, (5000, 5)), da.from_array(y, 5000))):
        fit = rc.fit(*given, loss)
        assert fit.status == "optimal" and passes(fit) <= 7
        assert fit.objective == pytest.approx(expected.objective, rel=1e-9)
        errors = (one.inference().standard_errors for one in (fit, expected))
        np.testing.assert_allclose(*errors, rtol=0.02)


def test_its_standard_errors_are_hubers_sandwich():
    A, y, _ = draw()
    fit = rc.fit(A, y, FAIR)
    psi, curvature = fair_slope(fit.residuals), 1 / (1 + np.abs(fit.residuals)) ** 2
    variances = np.mean(psi**2) / np.mean(curvature) ** 2 * np.linalg.inv(A.T @ A).diagonal()
    np.testing.assert_allclose(fit.inference().standard_errors, np.sqrt(variances), rtol=0.01)


def test_a_curve_that_differs_from_its_formula_fails_the_crosscheck(data):
    class Mistyped(Lopsided):
        def curve(self):
            return rc.Curve.of(rc.Piece(-2, 0.7, softness=1))

    assert not rc.crosscheck(rc.Problem(*data, Mistyped())).agree


SMOOTH = {
    "fair": (fair, fair_slope),
    "pseudo-huber": (lambda t: np.sqrt(1 + t * t), lambda t: t / np.sqrt(1 + t * t)),
    "overflowing log cosh": (lambda t: np.log(np.cosh(t)), np.tanh),
    "linex": (lambda t: np.exp(t / 9) - t / 9, lambda t: (np.exp(t / 9) - 1) / 9),
    "softplus": (lambda t: np.log(1 + np.exp(t)) - 0.3 * t, lambda t: expit(t) - 0.3),
    "huber": (lambda t: np.where(abs(t) < 2, t * t / 2, 2 * abs(t) - 2), lambda t: t.clip(-2, 2)),
    "power": (lambda t: abs(t) ** 1.5, lambda t: 1.5 * np.sign(t) * abs(t) ** 0.5),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_numpy_functions_reach_the_minimum_that_bfgs_finds(name, data):
    (A, y), (value, slope) = data, SMOOTH[name]
    fit = rc.fit(A, y, rc.SmoothLoss(value, slope))
    peer = minimize(
        lambda x: value(y - A @ x).sum(), np.zeros(4), jac=lambda x: -slope(y - A @ x) @ A
    )
    assert fit.status == "optimal" and fit.objective == pytest.approx(peer.fun, rel=1e-8)
    assert not rc.certify(fit.problem, fit.x + 0.05).ok


@pytest.mark.parametrize("name", ["fair", "pseudo-huber", "overflowing log cosh"])
def test_formulas_that_lose_their_digits_or_overflow_still_prove_the_fit(name, data):
    (A, y), loss = data, rc.SmoothLoss(*SMOOTH[name])
    tiny = rc.fit(A, 1e-9 * y, loss)
    np.testing.assert_allclose(1e9 * tiny.x, np.linalg.lstsq(A, y)[0], rtol=1e-6)
    assert tiny.status == "optimal" and not rc.certify(tiny.problem, 1.02 * tiny.x).ok
    far, further = (rc.fit(A, np.r_[size, y[1:]], loss) for size in (1e9, 1e20))
    assert further.status == "optimal"
    np.testing.assert_allclose(further.x, far.x, atol=1e-7)


def test_an_estimated_scale_follows_the_units_and_the_loss_can_be_pickled(data):
    (A, y), loss = data, rc.SmoothLoss(fair, fair_slope, scale="estimate")
    fit, scaled = rc.fit(A, y, loss), rc.fit(A, 1e6 * y, pickle.loads(pickle.dumps(loss)))
    assert fit.scale == pytest.approx(np.median(np.abs(fit.residuals)) / 0.6744897501960817)
    np.testing.assert_allclose(scaled.x, 1e6 * fit.x, rtol=1e-7)


def test_the_references_refuse_numpy_functions_and_say_why(data):
    problem = rc.Problem(*data, FAIR)
    for action in (lambda: rc.solve(problem, "clarabel"), lambda: rc.to_cvxpy(problem)):
        with pytest.raises(rc.InputError, match="NumPy functions"):
            action()
    assert "It is certified, but has none to agree with" in rc.crosscheck(problem).verdict


def test_a_weight_gives_the_built_in_redescending_loss(data):
    own = rc.RedescendingLoss(lambda u: 3 * np.maximum(1 - (u / 4.685) ** 2, 0) ** 2)
    fit, expected = rc.fit(*data, own), rc.fit(*data, rc.Tukey())
    assert fit.status == "stationary" and fit.objective == pytest.approx(expected.objective, 1e-9)
    np.testing.assert_allclose(fit.x, expected.x, atol=1e-9)


def test_a_weight_may_jump_or_be_undefined_at_zero():
    talwar = rc.RedescendingLoss(lambda u: 1.0 * (u < 2.795))
    np.testing.assert_allclose(talwar.value([1, 50]), [0.5, 2.795**2 / 2], rtol=1e-9)
    andrews = rc.RedescendingLoss(lambda u: np.sin(u) / u * (u < np.pi))
    np.testing.assert_allclose(andrews.value([0, 1, 9]), [0, 1 - np.cos(1), 2], rtol=1e-9)


def test_functions_that_read_a_variable_follow_it_and_an_earlier_fit_refuses_to(data):
    def smooth(c):
        return rc.SmoothLoss(lambda t: fair(t / c[0]), lambda t: fair_slope(t / c[0]) / c[0])

    def redescending(c):
        return rc.RedescendingLoss(lambda u: np.exp(-((u / c[0]) ** 2)), scale=1)

    for make in (smooth, redescending):
        loss = make(constant := [3.0])
        first, constant[0] = rc.fit(*data, loss), 5.0
        second, expected = rc.fit(*data, loss), rc.fit(*data, make([5.0]))
        np.testing.assert_allclose([*second.x, second.objective], [*expected.x, expected.objective])
        with pytest.raises(rc.InputError, match="other values than when it was fitted"):
            first.inference()


class Careless(rc.solvers.Solver):
    name = "careless"

    def refusal(self, task):
        return None

    def run(self, task, control):
        return np.zeros(1)


class NoCurve(rc.Loss):
    def curve(self):
        return rc.Piece(-1, 1)


MISTAKES = {
    "not convex.*RedescendingLoss": lambda: rc.SmoothLoss(
        lambda t: np.log1p(t * t), lambda t: 2 * t / (1 + t * t)
    ),
    "not the derivative of value": lambda: rc.SmoothLoss(fair, lambda t: 1.001 * fair_slope(t)),
    "derivative of value: at t = -1": lambda: rc.SmoothLoss(
        lambda t: np.where(abs(t) < 2, t * t / 4 + t**4 / 16, 2 * abs(t) - 2), SMOOTH["huber"][1]
    ),
    "not the derivative of slope": lambda: rc.SmoothLoss(fair, fair_slope, np.ones_like),
    "jumps at t = 0": lambda: rc.SmoothLoss(np.abs, np.sign),
    "jumps at t = -0.5": lambda: rc.SmoothLoss(
        lambda t: np.maximum(abs(t) - 0.5, 0), lambda t: np.sign(t) * (abs(t) > 0.5)
    ),
    "finite for all t": lambda: rc.SmoothLoss(
        lambda t: -np.log(1 - t * t), lambda t: 2 * t / (1 - t * t)
    ),
    "must work on a NumPy array": lambda: rc.SmoothLoss(lambda t: t if t > 0 else -t, np.sign),
    "one number for each entry": lambda: rc.SmoothLoss(lambda t: (t * t).sum(), lambda t: 2 * t),
    "must not rise": lambda: rc.RedescendingLoss(lambda u: 1 + u),
    "zero or more, but is -": lambda: rc.RedescendingLoss(lambda u: 1 - u),
    "tend to a finite value": lambda: rc.RedescendingLoss(lambda u: 1 / u),
    "write Curve.of": lambda: rc.Curve(rc.Piece(-1, 1)),
    "takes numbers": lambda: rc.Piece(-1, 1, np.zeros(3)),
    "must return Outcome": lambda: rc.fit([1, 1], [0, 1], rc.L1(), solver=Careless()),
    "low ≤ high": lambda: rc.Piece(1, -1),
    "infinite slope": lambda: rc.Piece(0, np.inf),
    "exponent above 1": lambda: rc.PowerPiece(0.5),
    "must return Curve": lambda: rc.fit([1, 1], [0, 1], NoCurve()),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(rc.InputError, match=message):
        MISTAKES[message]()
