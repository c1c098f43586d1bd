"""A declaration, stated in cvxpy by its own formulas, and cvxpy's cone programme of it.

The statement is in free vectors t, x and r and holds no data, so it is compiled once for all
restarts, and again only in part when a parameter changes. `programme` puts the data in.
"""

from __future__ import annotations

import copy
import itertools
import threading
import weakref
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import PowCone3D, PowConeND
from cvxpy.problems.problem_form import ProblemForm
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

from robustcvx.arrays import Array, Matrix
from robustcvx.errors import SolverError
from robustcvx.model.expressions import is_opaque
from robustcvx.model.problem import Problem
from robustcvx.model.term import Term
from robustcvx.solvers.reference.cones import ConeProduct
from robustcvx.solvers.reference.trees import domain, is_same_tree, nodes

_latest: weakref.WeakKeyDictionary[Problem, dict[bool, Statement]] = weakref.WeakKeyDictionary()


class _WithoutPowerCones(CLARABEL):
    """Where power cones are on offer, cvxpy warns of each power that does not use them."""

    SUPPORTED_CONSTRAINTS: ClassVar[list[Any]] = [
        cone for cone in CLARABEL.SUPPORTED_CONSTRAINTS if cone not in (PowCone3D, PowConeND)
    ]

    def name(self) -> str:
        return "CLARABEL_WITHOUT_POWER_CONES"


_PLAIN_TARGET = _WithoutPowerCones()


@dataclass(frozen=True, eq=False)
class Compiled:
    """Minimise ½ wᵀP w + cᵀw + constant with b − A w in the cones.

    `columns` has the first column of each variable that is in use, by its id.
    """

    P: Matrix
    c: Array
    constant: float
    A: Matrix
    b: Array
    cones: ConeProduct
    columns: dict[int, int]
    chain: Any
    inverse: Any

    def invert(self, w: Array, z: Array) -> Any:
        """cvxpy's solution, which has the values of the variables and the duals by their ids."""
        duals = {"eq_dual": z[: self.cones.zero], "ineq_dual": z[self.cones.zero :]}
        found = {"status": cp.OPTIMAL, "value": 0.0, "primal": w, **duals}
        solution = ConicSolver.invert(self.chain.solver, found, self.inverse[-1])
        for reduction, inverse in zip(
            self.chain.reductions[-2::-1], self.inverse[-2::-1], strict=True
        ):
            solution = reduction.invert(solution, inverse)
        return solution


def rows_seen(problem: Problem) -> Term:
    """The rows t that the loss's formula is in."""
    return problem.standardised if _is_correlated(problem) else problem.loss.rows_seen(problem)


def _is_correlated(problem: Problem) -> bool:
    return problem.cov is not None and problem.loss.takes_covariance


class Statement:
    """The objective and the constraints as cvxpy expressions.

    Attributes
    ----------
    t, x : cvxpy.Variable
        What the loss and the penalties see.
    limited_x, r : cvxpy.Variable
        What the constraints see. With an x of their own, their multipliers stay apart from the
        penalties' slopes.
    limits : list
        The cvxpy constraints of each of the problem's constraints.
    """

    def __init__(self, problem: Problem, any_equivalent: bool, like: Statement | None) -> None:
        count, size = problem.A.shape
        names = ("t", count), ("x", size), ("x", size), ("r", count)
        self.inputs: list[Any] = (
            like.inputs if like else [cp.Variable(length, name=name) for name, length in names]
        )
        self.t, self.x, self.limited_x, self.r = self.inputs
        self.ties: list[Any] = []
        self.is_equivalent = any_equivalent
        if _is_correlated(problem):
            cost, self.ties = problem.loss.correlated(self.t, problem)
        elif self.is_equivalent:
            cost = problem.loss.equivalent(self.t, problem.row_weights)
        else:
            cost = problem.loss.expression(self.t, problem.row_weights)
        self.objective = sum((penalty.expression(self.x) for penalty in problem.penalties), cost)
        self.limits = [c.statement(problem, self.limited_x, self.r) for c in problem.constraints]
        self._lock = threading.Lock()
        self._problems: dict[bool, Any] = {}
        self._compiled: dict[bool, tuple[list[Any], Compiled]] = {}

    @staticmethod
    def of(problem: Problem, *, any_equivalent: bool = False) -> Statement:
        """The statement as it stands; the last one, if the callables still give the same.

        With `any_equivalent`, a loss that stands alone may give any objective with its minimisers.
        """
        any_equivalent = any_equivalent and problem.loss.has_equivalent and not problem.penalties
        kept = _latest.setdefault(problem, {})
        last = kept.get(any_equivalent)
        fresh = Statement(problem, any_equivalent, last)
        if last is None or not is_same_tree(last._trees, fresh._trees):
            kept[any_equivalent] = last = fresh
        return last

    @property
    def _trees(self) -> list[Any]:
        return [self.objective, self.ties, self.limits]

    @property
    def constraints(self) -> list[Any]:
        return [*self.ties, *itertools.chain(*self.limits)]

    @cached_property
    def own_variables(self) -> list[Any]:
        """The variables beside t, x and r."""
        found = {v.id: v for tree in (self.objective, *self.constraints) for v in tree.variables()}
        return [v for v in found.values() if not any(v is given for given in self.inputs)]

    @cached_property
    def domain(self) -> list[Any]:
        """The constraints that atoms such as log impose from within the objective or a limit."""
        return domain([self.objective, *self.constraints])

    @property
    def with_domains(self) -> list[Any]:
        return [*self.constraints, *self.domain]

    @property
    def domain_comparisons(self) -> list[Any]:
        return [limit for limit in self.domain if isinstance(limit, cp.constraints.Inequality)]

    def compiled(self, *, quadratic: bool = True) -> Compiled:
        """The cone programme at the parameters' values. Without `quadratic`, P is zero."""
        with self._lock:
            if quadratic not in self._problems:
                has_variables = self.objective.variables() or self.constraints
                objective = self.objective if has_variables else self.objective + 0 * self.t[0]
                self._problems[quadratic] = cp.Problem(cp.Minimize(objective), self.constraints)
            stated = self._problems[quadratic]
            values = [parameter.value for parameter in stated.parameters()]
            before = self._compiled.get(quadratic)
            if before is None or not is_same_tree(before[0], values):
                before = copy.deepcopy(values), _compile(stated, quadratic)
                self._compiled[quadratic] = before
            return before[1]


def _compile(stated: Any, quadratic: bool) -> Compiled:
    options = {
        "ignore_dpp": bool(stated.parameters()) and not stated.is_dpp(),
        "solver_opts": {"use_quad_obj": quadratic},
    }
    try:
        data, chain, inverse = stated.get_problem_data(_target_for(stated), **options)
    except (cp.SolverError, ValueError) as error:
        raise SolverError(f"cvxpy failed: {' '.join(str(error).split())}") from error
    dims, c = data["dims"], np.asarray(data["c"], dtype=float)
    exponents = [*([alpha, 1 - alpha] for alpha in dims.p3d), *dims.pnd]
    powers = tuple(np.array(list(run)) for _, run in itertools.groupby(exponents, len))
    soc = np.array(dims.soc, dtype=np.intp)
    return Compiled(
        sp.csr_array(data["P"] if "P" in data else (len(c), len(c))),
        c,
        float(np.ravel(inverse[-1][cp.settings.OFFSET])[0]),
        sp.csr_array(data["A"]),
        np.asarray(data["b"], dtype=float)[: data["A"].shape[0]],
        ConeProduct(dims.zero, dims.nonneg, soc, tuple(dims.psd), dims.exp, powers),
        data[cp.settings.PARAM_PROB].var_id_to_col,
        chain,
        inverse,
    )


def _target_for(stated: Any) -> Any:
    """Clarabel's form, with power cones only where the declaration may ask for them by name."""
    is_closed = any(map(is_opaque, nodes([stated.objective, *stated.constraints])))
    needed = set(ProblemForm(stated).cones(quad_obj=False))
    return cp.CLARABEL if is_closed or {PowCone3D, PowConeND} & needed else _PLAIN_TARGET
