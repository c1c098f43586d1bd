"""Plots and HTML pages."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from robustcvx.report.alignment import plot_alignment
    from robustcvx.report.benchmark_plot import plot_benchmark
    from robustcvx.report.comparison import plot_comparison
    from robustcvx.report.fit_plots import plot_fit, plot_residuals
    from robustcvx.report.method_plots import plot_convergence, plot_crosscheck, plot_loss
    from robustcvx.report.network import network_report
    from robustcvx.report.outlier_map import plot_outlier_map
    from robustcvx.report.path_plot import plot_path
    from robustcvx.report.quantile_plot import plot_quantiles
    from robustcvx.report.track import plot_track

__all__ = [
    "network_report",
    "plot_alignment",
    "plot_benchmark",
    "plot_comparison",
    "plot_convergence",
    "plot_crosscheck",
    "plot_fit",
    "plot_loss",
    "plot_outlier_map",
    "plot_path",
    "plot_quantiles",
    "plot_residuals",
    "plot_track",
]
_MODULES = {
    "plot_benchmark": "benchmark_plot",
    "network_report": "network",
    "plot_alignment": "alignment",
    "plot_comparison": "comparison",
    "plot_fit": "fit_plots",
    "plot_outlier_map": "outlier_map",
    "plot_path": "path_plot",
    "plot_quantiles": "quantile_plot",
    "plot_residuals": "fit_plots",
    "plot_track": "track",
}


def __getattr__(name: str) -> Any:
    # The command uses this package's text helpers on every run, and matplotlib is slow to load.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _MODULES.get(name, "method_plots")
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)
