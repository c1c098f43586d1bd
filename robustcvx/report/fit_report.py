"""The HTML reports of the fit and crosscheck commands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from robustcvx.errors import InputError
from robustcvx.report.account import Account, Grid
from robustcvx.report.fit_plots import draw_fit, draw_residuals
from robustcvx.report.method_plots import has_steps, plot_convergence, plot_crosscheck, plot_loss
from robustcvx.report.outlier_map import draw_outlier_map
from robustcvx.report.page import facts, page, paragraph, picture, section, table

_MOST_OUTLIERS = 200
_OUTLIER_MAP = (
    "Rows to the right of the dashed line lie far out in the predictors. Only a high-breakdown fit "
    "(--loss mm) withstands the wrong ones among them; another is pulled until they look good."
)
_CERTIFICATE = (
    "The certificate is recomputed from the data, apart from the solver. Its gap bounds how much "
    "lower any other coefficients could bring the objective, relative to the objective's size."
)


def fit_page(account: Account, loss: Any, warnings: Sequence[str] = ()) -> str:
    """One self-contained page: verdict, coefficients, plots, flagged rows and method."""
    points, count = account.points, len(account.points.observed)
    sampled = f" A random sample of {count:,} rows is shown." if count < account.rows else ""
    about = {"data": f"{account.source}, {account.extent}", "method": account.method}
    estimates = [table(*account.coefficient_table())]
    estimates += [paragraph(remark, tone="quiet") for remark in account.remarks]
    header, flagged = account.outlier_table(_MOST_OUTLIERS)
    left = () if account.outliers.ids is None else (1,)
    method = [picture(plot_loss(loss), "The loss, and the influence and weight of a residual.")]
    if has_steps(account.fit) and len(account.fit.history) > 2:
        method.append(picture(plot_convergence(account.fit), "The solver's progress."))
    if "certificate" in account.facts():
        method.append(paragraph(_CERTIFICATE, tone="quiet"))
    return page(
        account.formula,
        paragraph(f"{account.verdict}.", tone="good" if account.succeeded else "alert"),
        *(paragraph(f"Warning: {warning}", tone="alert") for warning in warnings),
        facts(about | account.facts()),
        section("Coefficients", *estimates),
        section(
            "Fit",
            picture(draw_fit(points), f"A triangle marks a point beyond the axis.{sampled}"),
        ),
        section(
            account.outlier_heading(_MOST_OUTLIERS),
            table(header, flagged, left=left) if flagged else "",
        ),
        section(
            "Residuals",
            picture(draw_residuals(points), f"Flagged rows are orange.{sampled}"),
        ),
        *_leverage(account),
        section("Method", *method),
    )


def _leverage(account: Account) -> list[str]:
    """The section with the outlier map, where the predictors have robust distances."""
    if account.points.is_sample:
        return []
    try:
        figure = draw_outlier_map(account.fit, account.points)
    except InputError:
        return []
    return [section("Leverage", picture(figure, _OUTLIER_MAP))]


def crosscheck_page(
    formula: str,
    about: dict[str, str],
    comparison: Any,
    grid: Grid,
    warnings: Sequence[str] = (),
    remark: str = "",
) -> str:
    """One self-contained page with a comparison's verdict, table and plot."""
    apart = [k for k, row in enumerate(comparison.rows) if not row.agrees]
    notes = [comparison.rows[k] for k in apart if comparison.rows[k].message]
    return page(
        formula,
        paragraph(comparison.verdict, tone="good" if comparison.agree else "alert"),
        *(paragraph(f"Warning: {warning}", tone="alert") for warning in warnings),
        facts(about),
        section(
            "Solvers",
            table(*grid, left=(0, 1), marked=apart),
            *(paragraph(f"{row.solver}: {row.message}", tone="quiet") for row in notes),
            picture(plot_crosscheck(comparison), "Orange marks an answer that is not certified."),
            paragraph(remark or _CERTIFICATE, tone="quiet"),
        ),
    )
