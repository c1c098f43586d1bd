"""Run solvers over the catalogue, and judge each answer by its certificate.

The performance profile is that of E. D. Dolan and J. J. Moré, "Benchmarking optimization software
with performance profiles", Math. Program. 91 (2002), 201–213.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.driver.driver import Driver
from robustcvx.errors import InputError, listing
from robustcvx.fitting.solve import CERTIFY_TOL
from robustcvx.model.checks import as_positive
from robustcvx.model.problem import Problem
from robustcvx.progress import progress, report_step
from robustcvx.standardise.layout import Layout
from robustcvx.text import Text, printable, table
from robustcvx.tools.catalogue import Case, catalogue
from robustcvx.tools.crosscheck import as_entries, run_solver

_RIVALS = ("auto", "clarabel", "ecos", "highs")
_LISTED_FAILURES = 8


@dataclass(frozen=True, eq=False, repr=False)
class Trial:
    """One solver on one problem.

    Attributes
    ----------
    solver : str
        Its label.
    case : Case
        The problem, with its kind and name.
    status : str
        "optimal" if the certificate holds within the benchmark's `tol`, and else "inaccurate";
        "refused", "infeasible" or "failed" where there is no answer, with the cause in `message`.
    gap, violation : float
        As in `Certificate`, and NaN without an answer.
    seconds : float
        The wall time.
    x : array or None
        The answer.
    message : str
        Why there is no answer.
    """

    solver: str
    case: Case
    status: str
    gap: float
    violation: float
    seconds: float
    x: Array | None
    message: str

    @property
    def problem(self) -> Problem:
        """The problem, to run again."""
        return self.case.problem

    @property
    def is_solved(self) -> bool:
        """Whether the answer is certified."""
        return self.status == "optimal"

    def __repr__(self) -> str:
        cause = self.message if self.x is None else f"gap {self.gap:.1e}"
        cause += f", violation {self.violation:.1e}" if self.violation > 0 else ""
        return printable(f"{self.solver} on {self.case!r}: {self.status}, {cause}")


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark:
    """The result of `benchmark`. It prints as a table, and `report.plot_benchmark` draws it.

    Attributes
    ----------
    trials : tuple of Trial
        Each solver on each problem.
    own : tuple of str
        The labels of the solvers under test.
    tol : float
        What a certificate had to meet.
    """

    trials: tuple[Trial, ...]
    own: tuple[str, ...]
    tol: float

    @property
    def solvers(self) -> tuple[str, ...]:
        """The labels of all solvers, those under test first."""
        return tuple(dict.fromkeys(trial.solver for trial in self.trials))

    @property
    def failures(self) -> list[Trial]:
        """Where a solver under test raised or was not certified. A refusal is no failure."""
        failed = (t for t in self.trials if t.status not in ("optimal", "refused"))
        return [trial for trial in failed if trial.solver in self.own]

    def of(self, solver: str) -> list[Trial]:
        """One solver's trials, in the order of the problems."""
        if solver not in self.solvers:
            raise InputError(f"no solver {solver!r} here, only {listing(map(repr, self.solvers))}")
        return [trial for trial in self.trials if trial.solver == solver]

    def time_ratios(self) -> dict[str, Array]:
        """Each solver's times, divided by the fastest certified one. A failure's is infinite."""
        times = np.array(
            [[t.seconds if t.is_solved else math.inf for t in self.of(s)] for s in self.solvers]
        )
        best = np.maximum(times.min(axis=0), 1e-9)
        ratios = np.divide(times, best, out=np.full(times.shape, math.inf), where=times < math.inf)
        return dict(zip(self.solvers, np.maximum(ratios, 1.0), strict=True))

    def __repr__(self) -> str:
        kinds = list(dict.fromkeys(trial.case.kind for trial in self.trials))
        cells = [["solver", *kinds, "refused", "raised", "worst gap", "median time"]]
        cells += [[solver, *_figures(self.of(solver), kinds)] for solver in self.solvers]
        lines = [f"Problems solved, certified to {self.tol:g}:", *table(cells)]
        failures = self.failures
        if failures:
            lines += [f"{len(failures)} failure{'s' * (len(failures) > 1)}:"]
            lines += [f"  {trial!r}" for trial in failures[:_LISTED_FAILURES]]
        if len(failures) > _LISTED_FAILURES:
            lines += [f"  and {len(failures) - _LISTED_FAILURES} more, in .failures"]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return Text(repr(self))._repr_html_()


def _figures(trials: list[Trial], kinds: list[str]) -> list[str]:
    by_kind = ([t.is_solved for t in trials if t.case.kind == kind] for kind in kinds)
    refused = sum(trial.status == "refused" for trial in trials)
    answered = [trial for trial in trials if trial.x is not None]
    gaps = [trial.gap for trial in answered if not math.isnan(trial.gap)]
    return [
        *(f"{sum(solved)}/{len(solved)}" for solved in by_kind),
        str(refused),
        str(len(trials) - len(answered) - refused),
        f"{max(gaps):.0e}" if gaps else "-",
        f"{1e3 * np.median([t.seconds for t in answered]):.1f} ms" if answered else "-",
    ]


def benchmark(
    solvers: Any,
    losses: Any = None,
    *,
    rivals: Any = _RIVALS,
    problems: Any = None,
    tol: float | None = None,
    **options: Any,
) -> Benchmark:
    """Run your solvers beside ours and the references, on problems that solvers get wrong.

    No solver is trusted: an answer counts only if its certificate holds. A solver that raises is
    recorded as "failed", and one that raises `NotImplementedError` as "refused".

    Parameters
    ----------
    solvers : callable, name, solver object, or a list or dict of those
        As in `crosscheck`. A callable maps a `Problem` to x.
    losses : Loss or list of them, optional
        As in `catalogue`.
    rivals : list or dict
        The solvers to compare with.
    problems : list of Case, or dict of Problem by name, optional
        Problems of your own, in place of the catalogue.
    tol : float, optional
        What the gap and the violation must meet; 1e-6 by default.
    **options
        `kinds`, `rows` and `seed`, as in `catalogue`.

    Examples
    --------
    >>> import numpy as np
    >>> import robustcvx as rc
    >>> def least_squares(problem):
    ...     return np.linalg.lstsq(problem.A, problem.y)[0]
    >>> result = rc.benchmark(least_squares, rc.L2(), kinds="weighted", rivals=["auto"])
    >>> [trial.case.name for trial in result.failures]
    ['sigma over 4 decades', 'weights from 0 to 3']
    """
    if unknown := sorted(options.keys() - {"kinds", "rows", "seed"}):
        raise TypeError(f"benchmark() got an unexpected keyword argument {unknown[0]!r}")
    tol = CERTIFY_TOL if tol is None else as_positive(tol, "tol")
    own = as_entries(solvers)
    labels = [label for label, _ in own]
    if len(set(labels)) < len(labels):
        raise InputError(f"solvers has the same label twice, in {listing(labels)}; use a dict")
    entries = own + [
        entry for entry in (as_entries(rivals) if rivals else []) if entry[0] not in labels
    ]
    if problems is not None and (losses is not None or options):
        raise InputError("give problems, or losses and the catalogue's options, but not both")
    cases = catalogue(losses, **options) if problems is None else _as_cases(problems)
    trials = []
    with progress():
        for place, case in enumerate(cases):
            report_step(f"benchmark of {len(cases)} problems", place + 1)
            driver = Driver(Layout(case.problem))
            for label, solver in entries:
                if not place:
                    # A solver's first run pays for its imports.
                    run_solver(driver, label, solver, tol)
                row = run_solver(driver, label, solver, tol)
                is_solved = row.gap <= tol and row.violation <= tol
                status = row.status if row.x is None else "optimal" if is_solved else "inaccurate"
                figures = row.gap, row.violation, row.seconds
                trials.append(Trial(label, case, status, *figures, row.x, row.message))
    return Benchmark(tuple(trials), tuple(labels), tol)


def _as_cases(problems: Any) -> list[Case]:
    items = problems.items() if isinstance(problems, dict) else enumerate(np.ravel(problems))
    cases = [p if isinstance(p, Case) else Case("own", str(name), p) for name, p in items]
    if not cases or not all(isinstance(case.problem, Problem) for case in cases):
        raise InputError("problems must be a list of the catalogue's cases, or a dict of Problems")
    return cases
