"""Hand a problem over to cvxpy, for the user to extend."""

from __future__ import annotations

from typing import Any

from robustcvx.driver.driver import Driver
from robustcvx.engine.convex import find_answer
from robustcvx.engine.request import check_problem
from robustcvx.model.problem import Problem
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.scale import value_of


def to_cvxpy(problem: Problem) -> tuple[Any, Any]:
    """State a problem in cvxpy, to extend by hand.

    The statement is standardised: it is a cone programme in well-scaled corrections to a rough
    fit, and its objective is a rescaling of yours with the same minimiser. So add constraints
    here, and declare penalties with ``penalty=``. An estimated scale is first found by solving
    the problem.

    Parameters
    ----------
    problem : Problem
        A convex one, in memory.

    Returns
    -------
    problem : cvxpy.Problem
        The statement, not yet solved.
    x : cvxpy.Expression
        The coefficients, in your units.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import robustcvx as rc
    >>> stated, x = rc.to_cvxpy(rc.Problem([1, 1, 1], [1, 2, 9], rc.L1()))
    >>> _ = cp.Problem(stated.objective, [*stated.constraints, x >= 3]).solve()
    >>> x.value.round(5)
    array([3.])
    """
    from robustcvx.solvers.reference.restatement import restated

    check_problem(problem)
    layout = Layout(problem, keep_all_unknowns=True)
    driver = Driver(layout)
    scale = find_answer(driver, "auto").evaluation.scale if problem.estimates_scale else None
    task = layout.task(driver.start, value_of(scale), least_unit=0.0)
    if task.unit <= 1e3 * layout.residuals(driver.start)[1][layout.observed].mean():
        # After a perfect fit, the residuals say nothing of how far an added constraint may move it.
        unit = layout.y_spread if layout.y_spread < float("inf") else 1.0
        task = layout.task(driver.start, value_of(scale), least_unit=unit)
    return restated(task)
