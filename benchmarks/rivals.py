"""How each peer is called on a problem. Every function returns x, and nothing else is computed."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import robustcvx as rc

# R reads the arrays, and times `solve` alone: the least of some runs, for about two seconds.
R_SCRIPT = """
suppressMessages(library(quantreg))
folder <- commandArgs(TRUE)[1]
load <- function(name, kind = "double") {
  path <- file.path(folder, name)
  readBin(path, kind, file.size(path) / ifelse(kind == "double", 8, 4))
}
y <- load("y")
%s
times <- c()
while (sum(times) < 2 && length(times) < 200) {
  began <- Sys.time(); x <- solve()
  times <- c(times, as.numeric(Sys.time() - began, units = "secs"))
}
writeBin(c(min(times), as.vector(x)), file.path(folder, "x"))
"""
R_DENSE = 'X <- matrix(load("A"), length(y), byrow = TRUE)\n'
R_SPARSE_FIT = """
ja <- load("columns", "integer")
X <- new("matrix.csr", ra = load("A"), ja = ja, ia = load("starts", "integer"),
         dimension = c(length(y), max(ja)))
room <- list(tmpmax = 30 * max(ja), nnzlmax = 120 * max(ja), nsubmax = 30 * max(ja))
solve <- function() rq.fit.sfn(X, y, control = room)$coefficients
"""


def has_quantreg():
    command = ["Rscript", "-e", "library(quantreg)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def quantreg(method, A, y, cap):
    """R's time and x for an L1 fit."""
    dense_fit = f"{R_DENSE}solve <- function() rq.fit.{method}(X, y)$coefficients"
    return run_r(R_SPARSE_FIT if method == "sfn" else dense_fit, A, y, cap)


def run_r(definitions, A, y, cap):
    """The time and the numbers of the R function `solve` that these lines define."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        y.tofile(folder / "y")
        if sp.issparse(A):
            A = A.sorted_indices()
            (A.indices + 1).astype(np.int32).tofile(folder / "columns")
            (A.indptr + 1).astype(np.int32).tofile(folder / "starts")
        (A.data if sp.issparse(A) else A).tofile(folder / "A")
        (folder / "fit.R").write_text(R_SCRIPT % definitions)
        try:
            command = ["Rscript", folder / "fit.R", folder]
            subprocess.run(command, capture_output=True, check=True, timeout=cap + 5)
        except subprocess.TimeoutExpired:
            raise TimeoutError from None
        result = np.fromfile(folder / "x")
    return result[0], result[1:]


def pinball(method):
    def solve(A, y, loss, limit):
        from pinball import QuantileRegressor

        return QuantileRegressor(method=method, fit_intercept=False).fit(A, y).coef_

    return solve


def bare_pinball(method):
    """Its solver without the estimator's checks."""

    def solve(A, y, loss, limit):
        from pinball.linear.solvers import get_solver

        return get_solver(method).solve(A, y, 0.5).coefficients

    return solve


def pyqreg(A, y, loss, limit):
    from pyqreg import QuantReg
    from pyqreg.utils import rng_generator

    model = QuantReg(y, A)
    # Its own choice of method, without the covariance that its `fit` would add.
    return model.fit_preproc_ipm(0.5, rng_generator(0)) if len(y) >= 100_000 else model.fit_ipm(0.5)


def statsmodels(A, y, loss, limit):
    import statsmodels.api as sm

    return (sm.RLM(y, A) if isinstance(loss, rc.Huber) else sm.QuantReg(y, A)).fit().params


def scikit_learn(A, y, loss, limit):
    from sklearn.linear_model import HuberRegressor, QuantileRegressor

    huber = isinstance(loss, rc.Huber)
    model = HuberRegressor(epsilon=1.345) if huber else QuantileRegressor()
    return model.set_params(alpha=0, fit_intercept=False).fit(A, y).coef_


def cvxpy(back_end):
    def solve(A, y, loss, limit):
        import cvxpy as cp

        x = cp.Variable(A.shape[1])
        r = y - A @ x
        costs = {
            rc.L1: lambda: cp.norm1(r),
            rc.L2: lambda: cp.sum_squares(r),
            rc.Minimax: lambda: cp.norm_inf(r),
            rc.Power: lambda: cp.pnorm(r, loss.m),
        }
        limits = [] if limit is None else [r <= limit, r >= -limit]
        cp.Problem(cp.Minimize(costs[type(loss)]()), limits).solve(back_end)
        if x.value is None:
            raise RuntimeError("no answer")
        return x.value

    return solve


CVXPY = {f"cvxpy, {name}": cvxpy(name.upper()) for name in ("Clarabel", "ECOS", "OSQP", "HiGHS")}
REGRESSORS = {"statsmodels": statsmodels, "scikit-learn": scikit_learn}
DENSE_L1 = {"pinball-qr pfn": pinball("pfn"), "pyqreg2": pyqreg, **REGRESSORS, **CVXPY}
SMALL_L1 = {
    **{f"pinball-qr {name}, bare": bare_pinball(name) for name in ("br", "fn")},
    "pyqreg2": pyqreg,
    **REGRESSORS,
    **CVXPY,
}
