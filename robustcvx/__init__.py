"""Robust estimation: declare it once, get it fast, with proof that it is optimal."""

from robustcvx import moved as moved
from robustcvx import solvers
from robustcvx.errors import (
    ConvergenceWarning,
    InfeasibleError,
    InferenceWarning,
    InputError,
    RankWarning,
    SolverError,
    SpeedWarning,
)
from robustcvx.fitting.result import Fit
from robustcvx.fitting.solve import certify, fit, solve
from robustcvx.inference.result import Inference
from robustcvx.methods.many import Fits, fit_many
from robustcvx.methods.nonlinear.fit import fit_nonlinear
from robustcvx.methods.path import Path, fit_path
from robustcvx.methods.quantiles import QuantileFits, fit_quantiles
from robustcvx.methods.recursive import RecursiveL1
from robustcvx.methods.tls.fit import robust_tls, tls
from robustcvx.methods.tls.result import TLSFit
from robustcvx.model.breakdown import LTS, MM, S
from robustcvx.model.combined import Blocks
from robustcvx.model.constraints import Bounds, Linear, MaxShift
from robustcvx.model.curve import Curve
from robustcvx.model.custom import Custom
from robustcvx.model.functions import RedescendingLoss, SmoothLoss
from robustcvx.model.joint import CVaR, Grouped
from robustcvx.model.loss import Loss
from robustcvx.model.losses import L1, L2, Huber, Minimax, Power, Quantile
from robustcvx.model.parts import Piece, PowerPiece
from robustcvx.model.penalties import GroupLasso, Lasso, Ridge
from robustcvx.model.problem import Problem
from robustcvx.model.redescending import IGG3, Cauchy, Danish, Hampel, Tukey
from robustcvx.model.shapes import Berhu, DeadZone, Expectile, LogCosh
from robustcvx.proof.certificate import Certificate
from robustcvx.tables.fit import fit_formula
from robustcvx.tables.options import TableWarning
from robustcvx.tools.benchmark import Benchmark, benchmark
from robustcvx.tools.catalogue import catalogue
from robustcvx.tools.crosscheck import Comparison, crosscheck
from robustcvx.tools.explain import explain
from robustcvx.tools.handover import to_cvxpy
from robustcvx.tools.study import study

__version__ = "0.1.0"

__all__ = [
    "IGG3",
    "L1",
    "L2",
    "LTS",
    "MM",
    "Benchmark",
    "Berhu",
    "Blocks",
    "Bounds",
    "CVaR",
    "Cauchy",
    "Certificate",
    "Comparison",
    "ConvergenceWarning",
    "Curve",
    "Custom",
    "Danish",
    "DeadZone",
    "Expectile",
    "Fit",
    "Fits",
    "GroupLasso",
    "Grouped",
    "Hampel",
    "Huber",
    "InfeasibleError",
    "Inference",
    "InferenceWarning",
    "InputError",
    "Lasso",
    "Linear",
    "LogCosh",
    "Loss",
    "MaxShift",
    "Minimax",
    "Path",
    "Piece",
    "Power",
    "PowerPiece",
    "Problem",
    "Quantile",
    "QuantileFits",
    "RankWarning",
    "RecursiveL1",
    "RedescendingLoss",
    "Ridge",
    "S",
    "SmoothLoss",
    "SolverError",
    "SpeedWarning",
    "TLSFit",
    "TableWarning",
    "Tukey",
    "benchmark",
    "catalogue",
    "certify",
    "crosscheck",
    "explain",
    "fit",
    "fit_formula",
    "fit_many",
    "fit_nonlinear",
    "fit_path",
    "fit_quantiles",
    "robust_tls",
    "solve",
    "solvers",
    "study",
    "tls",
    "to_cvxpy",
]
