"""The arguments that declare a model, which fit and crosscheck share."""

from __future__ import annotations

from typing import Annotated

from typer import Argument, Option

from robustcvx.cli.losses import loss_forms

File = Annotated[
    str, Argument(metavar="FILE", help="CSV, text, xlsx or Parquet; - for standard input.")
]
Formula = Annotated[str, Argument(metavar="FORMULA", help='In quotes, as in "y ~ x1 + log(x2)".')]
Loss = Annotated[str, Option("--loss", metavar="LOSS", help=f"One of {loss_forms()}.")]
Sigma = Annotated[
    str | None,
    Option("--sigma", metavar="COLUMN|NUMBER", help="Known standard deviations of the response."),
]
Weights = Annotated[
    str | None,
    Option("--weights", metavar="COLUMN", help="A weight of 2 counts a row twice, 0 not at all."),
]
Scale = Annotated[
    str | None,
    Option(
        "--scale",
        metavar="NUMBER|estimate",
        help="Fix the loss's scale; or estimate it, where --sigma is known only up to a factor.",
    ),
]
MaxShift = Annotated[
    str | None,
    Option("--max-shift", metavar="NUMBER|COLUMN", help="The most that any |residual| may be."),
]
Bounds = Annotated[
    list[str] | None,
    Option(
        "--bound",
        "--bounds",
        metavar="LIMIT",
        help='On a coefficient: "x1>=0", "0<=x1<=5" or "x1=2". May be repeated.',
    ),
]
Tolerance = Annotated[
    float | None, Option("--tol", metavar="NUMBER", help="What the certificate must meet.")
]
Plot = Annotated[
    str | None, Option("--plot", metavar="FILE", help="Draw the result as .png, .svg or .pdf.")
]
Report = Annotated[
    str | None, Option("--report", metavar="FILE.html", help="Write a self-contained report.")
]
Tls = Annotated[
    bool,
    Option(
        "--tls",
        "--robust-tls",
        help="Total least squares: the predictors have errors too. --sigma is then a number "
        'or like "x=0.1,y=0.2", where a column may stand for a number. --loss mm resists '
        "outliers in any column.",
    ),
]
Exact = Annotated[
    list[str] | None,
    Option(
        "--exact", metavar="NAME", help="With --tls, a predictor free of error. May be repeated."
    ),
]
