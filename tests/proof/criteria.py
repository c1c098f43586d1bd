"""Criteria from the literature as users write them in cvxpy, for data in any unit of y."""

import cvxpy as cp
import numpy as np

import robustcvx as rc

ROWS = 40
_rng = np.random.default_rng(0)
A = np.column_stack([np.ones(ROWS), _rng.normal(size=(ROWS, 5))])
Y = A @ [0.1, 0.2, 0, 0, 0.4, 0.3] + _rng.normal(size=ROWS) + 12 * (np.arange(ROWS) < 3)


def _owen(t):
    scale, outliers = cp.Variable(), cp.Variable(ROWS)
    return ROWS * scale / 2 + cp.quad_over_lin(t - outliers, scale) / 2 + 1.345 * cp.norm1(outliers)


def _fuchs(u):
    above, below = cp.Variable(ROWS), cp.Variable(ROWS)
    return {
        "loss": lambda t: cp.sum_squares(t - above + below) / 2 + 1.345 * u * cp.sum(above + below),
        "limits": lambda x, r: [above >= 0, below >= 0],
    }


def _pairs(t):
    return cp.sum(cp.norm(cp.reshape(t, (ROWS // 2, 2), order="C"), axis=1))


def _symmetric(x, shift=0.0):
    return cp.bmat([[x[0], x[2] + shift], [x[2] + shift, x[1]]])


# Each maps the unit u to a declaration whose optimum is u times that for u = 1.
CRITERIA = {
    "CVaR": lambda u: {"loss": lambda t: cp.cvar(cp.abs(t), 0.8)},
    "SLOPE": lambda u: {"penalty": lambda x: cp.dotsort(cp.abs(x), np.linspace(1, 6, 6))},
    "group lasso": lambda u: {
        "loss": lambda t: cp.huber(t, u),
        "penalty": lambda x: 5 * u * (cp.norm(x[1:3]) + cp.norm(x[3:])),
    },
    "square-root lasso": lambda u: {"loss": cp.norm, "penalty": lambda x: cp.norm1(x) / 2},
    "Owen": lambda u: {"loss": _owen},
    "worst case": lambda u: {"loss": cp.norm, "penalty": lambda x: cp.norm(cp.hstack([x, u]))},
    "points": lambda u: {"loss": _pairs},
    "Fuchs": _fuchs,
    "Dantzig": lambda u: {
        "loss": lambda t: 0 * cp.sum(t),
        "penalty": cp.norm1,
        "limits": lambda x, r: [cp.norm_inf(A.T @ r) <= 10 * u],
    },
    "Jaeckel": lambda u: {
        "loss": lambda t: cp.dotsort(t, np.linspace(-1, 1, ROWS)),
        "limits": lambda x, r: [x[0] == 0],
    },
    "nuclear norm": lambda u: {"penalty": lambda x: 4 * cp.normNuc(cp.reshape(x, (2, 3), "C"))},
    "entropy": lambda u: {
        "penalty": lambda x: -3 * u * cp.sum(cp.entr(x / u)),
        "limits": lambda x, r: [cp.sum(x) == u],
    },
    "soft maximum": lambda u: {"loss": lambda t: u * cp.log_sum_exp(cp.hstack([t, -t]) / u)},
    "power cone": lambda u: {"penalty": lambda x: 3 * cp.pnorm(x, 3, approx=False)},
    "log determinant": lambda u: {"penalty": lambda x: -u * cp.log_det(_symmetric(x) / u)},
    "geometric mean": lambda u: {"limits": lambda x, r: [cp.geo_mean(x[:3]) >= u]},
    "matrix inequality": lambda u: {"limits": lambda x, r: [_symmetric(x, u) >> 0]},
}


def declared(name, unit=1.0, outlier=0.0, *, conic=False):
    """The problem. With `conic`, a limit that every x meets keeps it from the native solvers."""
    parts, y = CRITERIA[name](unit), Y.copy()
    y[0] += outlier
    limits = [parts["limits"]] if "limits" in parts else []
    if conic:
        limits.append(lambda x, r: [cp.lambda_max(cp.diag(0 * x[:2])) <= 1])
    loss = rc.Custom(parts.get("loss", cp.abs))
    return rc.Problem(A, unit * y, loss, penalty=parts.get("penalty"), constraints=limits)


def plain(name):
    """The optimum by plain cvxpy, on the well-scaled data."""
    parts, x = CRITERIA[name](1.0), cp.Variable(6)
    objective = cp.sum(parts.get("loss", cp.abs)(Y - A @ x)) + parts.get("penalty", lambda x: 0)(x)
    limits = parts["limits"](x, Y - A @ x) if "limits" in parts else []
    return cp.Problem(cp.Minimize(objective), limits).solve("CLARABEL")
