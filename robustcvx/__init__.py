"""Robust estimation: declare it once, get it fast, with proof that it is optimal."""

from robustcvx.errors import ConvergenceWarning, InfeasibleError, InputError, RankWarning

__all__ = ["ConvergenceWarning", "InfeasibleError", "InputError", "RankWarning"]
