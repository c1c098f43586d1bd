"""robustcvx fit: a formula fitted to a table."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from robustcvx.cli import model_options as given
from robustcvx.cli.guard import UNPROVEN, warnings_so_far
from robustcvx.cli.options import AsJson, reads_tables
from robustcvx.cli.terminal import print_json, print_table, say
from robustcvx.errors import InputError
from robustcvx.tables import ReadOptions
from robustcvx.tables.writers import check_outputs, write_figure, write_table, write_text

if TYPE_CHECKING:
    from robustcvx.report.account import Account

_MOST_OUTLIERS = 20


@reads_tables
def fit(
    file: given.File,
    formula: given.Formula,
    loss: given.Loss = "huber",
    sigma: given.Sigma = None,
    weights: given.Weights = None,
    scale: given.Scale = None,
    max_shift: given.MaxShift = None,
    bound: given.Bounds = None,
    tls: given.Tls = False,
    exact: given.Exact = None,
    errors: Annotated[
        str,
        typer.Option(
            metavar="KIND",
            help="Standard errors: auto, none, classical, a-priori, sandwich, clustered, "
            "bootstrap, nid or ker.",
        ),
    ] = "auto",
    cluster: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN", help="Rows with one label may be correlated. Twice for two ways."
        ),
    ] = None,
    weights_are: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="For the standard errors: frequency or sampling."),
    ] = None,
    level: Annotated[float, typer.Option(metavar="P", help="Of the confidence intervals.")] = 0.95,
    draws: Annotated[int, typer.Option(metavar="N", help="Bootstrap resamples.")] = 500,
    solver: Annotated[
        str, typer.Option(metavar="NAME", help="Such as interior-point, cvxpy or highs.")
    ] = "auto",
    tol: given.Tolerance = None,
    max_iter: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="The most steps to take.")
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="A Dask scheduler, for a folder of Parquet files."),
    ] = None,
    id_column: Annotated[
        str | None, typer.Option("--id", metavar="COLUMN", help="The column that names the rows.")
    ] = None,
    as_json: AsJson = False,
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Write the residuals: .csv, .xlsx or .parquet."
        ),
    ] = None,
    plot: given.Plot = None,
    report: given.Report = None,
    *,
    reading: ReadOptions,
) -> None:
    """Fit a formula to a table, and prove the fit optimal.

    Prints the coefficients, the flagged rows by their line in the file, and the certificate.
    The exit code is 3 if the certificate does not hold. FILE may also be a folder of Parquet
    files, which is never loaded whole.

    \b
      robustcvx fit data.csv "y ~ x1 + x2" --loss l1
      robustcvx fit data.xlsx "log(price) ~ area + C(district)" --report fit.html
    """
    from robustcvx.cli.fit_folder import connected, fit_folder
    from robustcvx.cli.fit_table import fit_table, residual_columns
    from robustcvx.cli.fit_tls import check_tls
    from robustcvx.cli.model import Model
    from robustcvx.cli.uncertainty import Errors
    from robustcvx.solvers.registry import check_choice

    check_outputs([output, report], [file], figures=[plot], printing=as_json)
    model = Model(
        formula=formula,
        loss=loss,
        sigma=sigma,
        weights=weights,
        scale=scale,
        max_shift=max_shift,
        bounds=bound or (),
    )
    criterion = model.criterion()
    solving = {"solver": check_choice(solver), "tol": tol, "max_iter": max_iter}
    uncertainty = Errors(
        kind=errors.lower(), clusters=cluster or (), weights=weights_are, level=level, draws=draws
    )
    if weights is None:
        _refuse({"--weights-are": weights_are}, "needs --weights")
    if tls:
        check_tls(model, solving)
    else:
        _refuse({"--exact": exact}, "needs --tls")

    if file != "-" and Path(file).is_dir():
        unsuited = {"--tls": tls, "--id": id_column, "--cluster": cluster}
        unsuited |= {f"--{key.replace('_', '-')}": value for key, value in vars(reading).items()}
        _refuse(unsuited, "cannot be used on a folder")
        with connected(scheduler):
            account, residuals = fit_folder(model, file, solving, uncertainty)
            if output is not None:
                write_table(output, residuals)
    else:
        _refuse({"--scheduler": scheduler}, f"needs a folder of Parquet files, and {file} is none")
        held = (exact or []) if tls else None
        account = fit_table(
            model, file, reading, solving, uncertainty, id_column=id_column, exact=held
        )
        if output is not None:
            write_table(output, residual_columns(account.points))

    if plot is not None:
        from robustcvx.report.fit_plots import draw_fit

        write_figure(plot, draw_fit(account.points))
    if report is not None:
        from robustcvx.report.fit_report import fit_page

        write_text(report, fit_page(account, criterion, warnings_so_far()))

    if as_json:
        print_json(account.as_json() | {"warnings": warnings_so_far()})
    elif "-" not in (output, report):
        _print(account)
    if not account.succeeded:
        raise typer.Exit(UNPROVEN)


def _refuse(options: dict[str, Any], reason: str) -> None:
    for option, value in options.items():
        if value:
            raise InputError(f"{option} {reason}")


def _print(account: Account) -> None:
    say(f"{account.method} fit of {account.formula}", style="bold")
    say(f"{account.source}: {account.extent}")
    say()
    print_table(*account.coefficient_table())
    for remark in account.remarks:
        say(f"  {remark}", style="dim")
    say()
    say(account.outlier_heading(_MOST_OUTLIERS), style="bold")
    if account.outlier_count:
        left = () if account.outliers.ids is None else (1,)
        print_table(*account.outlier_table(_MOST_OUTLIERS), left=left)
    say()
    say(account.verdict, style="bold green" if account.succeeded else "bold red")
    for name, value in account.facts().items():
        say(f"  {name:<12} {value}")
