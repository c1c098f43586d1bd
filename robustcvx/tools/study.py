"""Compare criteria by simulation: efficiency on clean data, bias and error on dirty data."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from robustcvx.arrays import Array
from robustcvx.engine.small import kernel_criterion, solve_variants, warn_if_slow
from robustcvx.errors import ConvergenceWarning, InputError, warn
from robustcvx.fitting.solve import solve_quietly
from robustcvx.model.checks import as_matrix, as_number, as_vector
from robustcvx.model.loss import Loss
from robustcvx.model.losses import L2
from robustcvx.model.problem import Problem
from robustcvx.text import Text, printable, table

Contaminant: TypeAlias = Callable[[np.random.Generator, int], Any]
# Runs are fitted in blocks: large enough for compiled code, small enough for the progress bar.
_BLOCK_CELLS = 1 << 18
_MOST_BLOCK_RUNS = 50


@dataclass(frozen=True)
class StudyRow:
    """One loss's figures. Errors are those of the fitted values A x, in units of the noise.

    Attributes
    ----------
    efficiency, efficiency_error : float
        Least squares' mean squared error divided by this loss's on clean data, and the standard
        error of that.
    bias, rmse : dict of str to float
        For each contamination, the root mean square of the mean error, and of the error.
    unproved : int
        How many fits ended "inaccurate" or at their iteration limit. They are counted in.
    name : str
        The loss's name.
    """

    name: str
    efficiency: float
    efficiency_error: float
    bias: dict[str, float]
    rmse: dict[str, float]
    unproved: int


@dataclass(frozen=True, repr=False)
class Study:
    """The result of `study`. It prints as a table, and ``study[name]`` is one of its `rows`.

    Attributes
    ----------
    rows : tuple of StudyRow
        One for each loss.
    runs : int
        How many data sets were simulated.
    """

    rows: tuple[StudyRow, ...]
    runs: int

    def __getitem__(self, name: object) -> StudyRow:
        return {row.name: row for row in self.rows}[str(name)]

    def __iter__(self) -> Iterator[StudyRow]:
        return iter(self.rows)

    def __repr__(self) -> str:
        cases = list(self.rows[0].bias)
        cells = [["loss", "efficiency", *(f"{w} {c}" for c in cases for w in ("bias", "RMSE"))]]
        for row in self.rows:
            figures = (f"{values[case]:.3f}" for case in cases for values in (row.bias, row.rmse))
            cells.append([row.name, f"{row.efficiency:.3f} ± {row.efficiency_error:.3f}", *figures])
        note = f"{self.runs} runs; errors of the fitted values, in units of the noise."
        return "\n".join([*table(cells), note])

    def _repr_html_(self) -> str:
        return Text(repr(self))._repr_html_()


def study(
    losses: Any,
    A: Any,
    *,
    contamination: Any = 0.1,
    shift: float = 10.0,
    runs: int = 200,
    seed: Any = 0,
) -> Study:
    """Compare losses on a design by Monte Carlo. All see the same standard normal noise.

    With e the error of the fitted values and means over the runs and the rows, efficiency is
    mean(e²) under least squares over mean(e²) under the loss. Under contamination, RMSE is
    √mean(e²), and bias is the root mean square over the rows of each row's mean e, corrected so
    that chance does not show as bias. A terminal or a notebook shows a progress bar.

    Parameters
    ----------
    losses : dict of str to Loss, or list of Loss
        The criteria to compare. A dictionary gives their names.
    A : array, sparse matrix or DataFrame
        The design.
    contamination : float or callable, or a list or dict of those
        The share of the rows, drawn anew in each run, that are moved by `shift`. Or your own
        ``(generator, count) -> array`` of gross errors, which are added to the noise.
    shift : float
        The gross error, in units of the noise.
    runs : int
        How many data sets to simulate.
    seed : int, Generator or None
        None draws fresh numbers.

    Examples
    --------
    >>> import numpy as np
    >>> import robustcvx as rc
    >>> result = rc.study({"mean": rc.L2(), "median": rc.L1()}, np.ones(20), runs=50)
    >>> round(result["mean"].efficiency, 6), result["median"].bias["10%"] < 0.3
    (1.0, True)
    """
    if isinstance(runs, bool) or not isinstance(runs, numbers.Integral) or runs < 2:
        raise InputError(f"runs must be a whole number from 2 up, not {runs!r}")
    A = as_matrix(A, "A")
    count = A.shape[0]
    plain = Problem(A, np.zeros(count), L2())
    named = _named(losses, repr, "losses")
    problems = {name: replace(plain, loss=loss) for name, loss in named.items()}
    cases = {
        name: _contaminant(case, as_number(shift, "shift"), count)
        for name, case in _named(contamination, _case_name, "contamination", empty=True).items()
    }
    try:
        generator = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}") from None
    # The truth is x = 0, which loses nothing: a loss sees only the residuals.
    least_squares = _Tally(plain)
    tallies = {n: [_Tally(p) for _ in range(1 + len(cases))] for n, p in problems.items()}
    warn_if_slow(
        runs * sum(tally.criterion is not None for own in tallies.values() for tally in own)
    )
    with _progress_bar(runs) as advance:
        block = min(max(_BLOCK_CELLS // count, 1), _MOST_BLOCK_RUNS)
        for first in range(0, runs, block):
            drawn = [_samples(cases, generator, count) for _ in range(min(block, runs - first))]
            samples = np.stack(drawn, axis=1)
            least_squares.add(samples[0])
            for own in tallies.values():
                for tally, Y in zip(own, samples, strict=True):
                    tally.add(Y)
            advance(len(drawn))
    rows = tuple(_row(name, own, least_squares, list(cases)) for name, own in tallies.items())
    for row in rows:
        if row.unproved:
            warn(ConvergenceWarning(f"{row.unproved} fits of {printable(row.name)} fell short"))
    return Study(rows, int(runs))


class _Tally:
    """The errors of one loss on one kind of data."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.unproved = problem, 0
        self.criterion = kernel_criterion(problem)
        self.total = np.zeros(len(problem.y))
        self.squares: list[float] = []

    def add(self, Y: Array) -> None:
        """Fit each row of Y."""
        problem = self.problem
        X = np.full((len(Y), problem.A.shape[1]), np.nan)
        if self.criterion is not None:
            X = solve_variants(problem, [self.criterion], Y=Y, keep_residuals=False).x
        for k in np.flatnonzero(np.isnan(X[:, 0])):
            fit = solve_quietly(replace(problem, y=Y[k]))[0]
            X[k] = fit.x
            self.unproved += fit.status in ("inaccurate", "iteration_limit")
        errors = problem.A @ X.T
        self.total += errors.sum(axis=1)
        self.squares += np.mean(errors**2, axis=0).tolist()

    @property
    def bias(self) -> float:
        runs = len(self.squares)
        # Products of two different runs estimate the squared mean without the variance's share.
        products = float(np.mean(self.total**2)) - sum(self.squares)
        return math.sqrt(max(products, 0.0) / (runs * (runs - 1)))


def _row(name: str, tallies: list[_Tally], least_squares: _Tally, cases: list[str]) -> StudyRow:
    best, own = np.array(least_squares.squares), np.array(tallies[0].squares)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = best.mean() / own.mean()
        error = np.std(best - ratio * own, ddof=1) / own.mean() / math.sqrt(len(own))
    dirty = dict(zip(cases, tallies[1:], strict=True))
    return StudyRow(
        name,
        float(ratio),
        float(error),
        {case: tally.bias for case, tally in dirty.items()},
        {case: math.sqrt(np.mean(tally.squares)) for case, tally in dirty.items()},
        sum(tally.unproved for tally in tallies),
    )


def _named(
    given: Any, label: Callable[[Any], str], what: str, *, empty: bool = False
) -> dict[str, Any]:
    if isinstance(given, Mapping):
        pairs = [(str(name), item) for name, item in given.items()]
    else:
        many = isinstance(given, Iterable) and not isinstance(given, str | Loss)
        pairs = [(label(item), item) for item in (given if many else [given])]
    if not (pairs or empty):
        raise InputError(f"{what} is empty")
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"{what} has two entries of one name; give a dict to name them")
    return dict(pairs)


def _case_name(case: Any) -> str:
    if callable(case):
        return str(getattr(case, "__name__", type(case).__name__)).strip("<>")
    return f"{100 * as_number(case, 'contamination'):g}%"


def _contaminant(case: Any, shift: float, count: int) -> Contaminant:
    if callable(case):
        return case
    share = as_number(case, "contamination")
    if not 0 <= share <= 1:
        raise InputError(f"contamination must be a share between 0 and 1, but it is {share:g}")

    def shifted(generator: np.random.Generator, _: int) -> Array:
        # A share that is no whole number of rows is met on average.
        moved = math.floor(share * count + generator.random())
        return np.where(generator.permutation(count) < moved, shift, 0.0)

    return shifted


def _samples(cases: dict[str, Contaminant], generator: np.random.Generator, count: int) -> Array:
    """One run's y: the noise alone, then with each contamination."""
    noise = generator.standard_normal(count)
    return np.array([noise, *(noise + _drawn(case, generator, count) for case in cases.values())])


def _drawn(case: Contaminant, generator: np.random.Generator, count: int) -> Array:
    return as_vector(case(generator, count), "the result of contamination", count)


@contextmanager
def _progress_bar(runs: int) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    wanted = os.environ.get("ROBUSTCVX_PROGRESS") != "0"
    if not (wanted and (console.is_terminal or console.is_jupyter)):
        yield lambda done: None
        return
    with Progress(console=console, transient=True) as bar:
        task = bar.add_task("study", total=runs)
        yield lambda done: bar.advance(task, done)
