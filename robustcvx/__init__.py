"""Robust estimation: declare it once, get it fast, with proof that it is optimal."""

from robustcvx import solvers
from robustcvx.errors import (
    ConvergenceWarning,
    InfeasibleError,
    InferenceWarning,
    InputError,
    RankWarning,
    SolverError,
)
from robustcvx.fitting.certificate import Certificate
from robustcvx.fitting.crosscheck import Comparison, crosscheck
from robustcvx.fitting.explain import explain
from robustcvx.fitting.handover import to_cvxpy
from robustcvx.fitting.inference.result import Inference
from robustcvx.fitting.many import Fits, fit_many
from robustcvx.fitting.nonlinear import fit_nonlinear
from robustcvx.fitting.quantiles import QuantileFits, fit_quantiles
from robustcvx.fitting.recursive import RecursiveL1
from robustcvx.fitting.result import Fit
from robustcvx.fitting.solve import certify, fit, solve
from robustcvx.fitting.study import study
from robustcvx.fitting.tls import robust_tls, tls
from robustcvx.fitting.tls_result import TLSFit
from robustcvx.model.combined import Blocks
from robustcvx.model.constraints import Bounds, Linear, MaxShift
from robustcvx.model.custom import Custom
from robustcvx.model.losses import L1, L2, Huber, Minimax, Power, Quantile
from robustcvx.model.penalties import Lasso, Ridge
from robustcvx.model.problem import Problem
from robustcvx.model.redescending import IGG3, Cauchy, Danish, Hampel, Tukey
from robustcvx.model.shapes import Berhu, DeadZone, Expectile, LogCosh

__version__ = "0.1.0"

__all__ = [
    "IGG3",
    "L1",
    "L2",
    "Berhu",
    "Blocks",
    "Bounds",
    "Cauchy",
    "Certificate",
    "Comparison",
    "ConvergenceWarning",
    "Custom",
    "Danish",
    "DeadZone",
    "Expectile",
    "Fit",
    "Fits",
    "Hampel",
    "Huber",
    "InfeasibleError",
    "Inference",
    "InferenceWarning",
    "InputError",
    "Lasso",
    "Linear",
    "LogCosh",
    "MaxShift",
    "Minimax",
    "Power",
    "Problem",
    "Quantile",
    "QuantileFits",
    "RankWarning",
    "RecursiveL1",
    "Ridge",
    "SolverError",
    "TLSFit",
    "Tukey",
    "certify",
    "crosscheck",
    "explain",
    "fit",
    "fit_many",
    "fit_nonlinear",
    "fit_quantiles",
    "robust_tls",
    "solve",
    "solvers",
    "study",
    "tls",
    "to_cvxpy",
]
