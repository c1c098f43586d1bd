"""Plots and HTML pages."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from robustcvx.report.fit_plots import plot_fit, plot_residuals
    from robustcvx.report.method_plots import plot_convergence, plot_crosscheck, plot_loss
    from robustcvx.report.outlier_map import plot_outlier_map

__all__ = [
    "plot_convergence",
    "plot_crosscheck",
    "plot_fit",
    "plot_loss",
    "plot_outlier_map",
    "plot_residuals",
]


def __getattr__(name: str) -> Any:
    # The command uses this package's text helpers on every run, and matplotlib is slow to load.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "fit_plots" if name in ("plot_fit", "plot_residuals") else "method_plots"
    module = "outlier_map" if name == "plot_outlier_map" else module
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)
