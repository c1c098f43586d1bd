"""Call each back end on a cone programme.

They are called directly, since cvxpy's wrappers raise warnings that could only be silenced for the
whole process, and report Ctrl-C as a failure.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Matrix
from robustcvx.solvers.base import Stop
from robustcvx.solvers.reference.interrupts import interruptibly

if TYPE_CHECKING:
    from robustcvx.solvers.reference.programme import Programme

# Clarabel's own threshold takes a very costly variable for a ray along which the objective falls.
_VERDICT = 1e-13


@dataclass(frozen=True, eq=False)
class Point:
    """A back end's answer: the variables v, the multipliers z, and how it ended."""

    v: Array
    z: Array
    iterations: int
    stop: Stop
    word: str
    #: Where it says "unbounded", the direction in which the objective is to fall.
    ray: Array | None = None


def _point(programme: Programme, v: Any, z: Any, iterations: int, word: str) -> Point:
    """An answer. The back ends' words for how they ended are alike enough to share one reading."""
    said = word.lower().replace(" ", "").replace("_", "")
    if "interrupt" in said:
        raise KeyboardInterrupt
    stop: Stop = "stalled"
    if "dualinfeasible" in said or ("unbounded" in said and "infeasible" not in said):
        stop = "unbounded"
    elif "infeasible" in said:
        stop = "infeasible"
    elif any(part in said for part in ("maxiter", "maximumiter", "maximumnumber", "limit")):
        stop = "iteration_limit"
    elif said in ("solved", "optimal", "optimalsolutionfound"):
        stop = "converged"
    v, z = (np.array([] if values is None else values, dtype=float) for values in (v, z))
    ray = v if stop == "unbounded" and len(v) == len(programme.c) and _is_finite(v) else None
    if stop in ("infeasible", "unbounded") or len(v) != len(programme.c) or not _is_finite(v):
        v = np.zeros(len(programme.c))
    if len(z) != len(programme.b) or not _is_finite(z):
        z = np.zeros(len(programme.b))
    return Point(v, z, int(iterations), stop, word, ray)


def _is_finite(values: Array) -> bool:
    return bool(np.abs(values).max(initial=0.0) < 1e100)


def _csc(matrix: Matrix) -> Any:
    converted = sp.csc_matrix(matrix)
    converted.sum_duplicates()
    return converted


def clarabel(programme: Programme, accuracy: float, steps: int | None = None) -> Point:
    import clarabel

    cones = programme.cones
    kinds = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonneg)]
    kinds += map(clarabel.SecondOrderConeT, cones.soc.tolist())
    kinds += [
        *map(clarabel.PSDTriangleConeT, cones.psd),
        *[clarabel.ExponentialConeT()] * cones.exp,
    ]
    kinds += [
        clarabel.PowerConeT(line[0]) if len(line) == 2 else clarabel.GenPowerConeT(line, 1)
        for alpha in cones.powers
        for line in alpha.tolist()
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter = False, steps or 300
    # The programme is scaled already, and equilibration would bring the far slacks back.
    settings.equilibrate_enable = False
    settings.tol_infeas_abs = settings.tol_infeas_rel = _VERDICT
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
    P, A = _csc(sp.triu(programme.P) if programme.P.nnz else programme.P), _csc(programme.A)
    solver = clarabel.DefaultSolver(P, programme.c, A, programme.b, kinds, settings)
    caught: list[BaseException] = []
    watch = _watch(caught)
    next(watch)
    solver.set_termination_callback(watch.send)
    found = solver.solve()
    if caught:
        raise caught[0]
    return _point(programme, found.x, found.z, found.iterations, str(found.status))


def _watch(caught: list[BaseException]) -> Generator[bool, Any, None]:
    """Tells Clarabel at each step whether to stop, and keeps what a signal has raised.

    Clarabel drops any exception from a callback. A function would meet the pending Ctrl-C before
    its `try`; a generator resumes inside it.
    """
    try:
        while True:
            yield False
    except GeneratorExit:
        raise
    except BaseException as error:
        caught.append(error)
    yield True


def ecos(programme: Programme, accuracy: float, steps: int | None = None) -> Point:
    import ecos

    cones, order = programme.cones, np.arange(len(programme.b))
    order[cones.exp_rows[1:]] = cones.exp_rows[:0:-1]
    A, b, zero = programme.A[order], programme.b[order], cones.zero
    dims = {"l": cones.nonneg, "q": cones.soc.tolist(), "e": cones.exp}
    conic = (_csc(A[zero:]), b[zero:]) if zero < len(b) else (None, None)
    equalities = (_csc(A[:zero]), b[:zero]) if zero else ()
    options = dict.fromkeys(("abstol", "reltol", "feastol"), accuracy)
    found = interruptibly(
        lambda: ecos.solve(
            programme.c, *conic, dims, *equalities, verbose=False, max_iters=steps or 300, **options
        )
    )
    info, z = found["info"], np.r_[found["y"], found["z"]][order]
    return _point(programme, found["x"], z, info["iter"], info["infostring"])


def _first_order_steps(programme: Programme) -> int:
    """Many cheap steps for a small problem, and a few seconds' worth for a large one."""
    return int(np.clip(1e9 / (programme.A.nnz + 3 * len(programme.b)), 4_000, 200_000))


def scs(programme: Programme, accuracy: float, steps: int | None = None) -> Point:
    import scs

    cones, order = programme.cones, np.arange(len(programme.b))
    for rows, i, j in cones.matrices:
        order[rows] = rows[np.lexsort((j, i))]
    data = {"A": _csc(programme.A[order]), "b": programme.b[order], "c": programme.c}
    dims = {"z": cones.zero, "l": cones.nonneg, "q": cones.soc.tolist(), "s": list(cones.psd)}
    dims |= {"ep": cones.exp, "p": [line[0] for alpha in cones.powers for line in alpha.tolist()]}
    steps = steps or _first_order_steps(programme) // 4
    found = interruptibly(
        lambda: scs.solve(
            data | {"P": _csc(sp.triu(programme.P))},
            dims,
            verbose=False,
            max_iters=steps,
            eps_abs=accuracy,
            eps_rel=accuracy,
        )
    )
    info, z = found["info"], found["y"][np.argsort(order)]
    return _point(programme, found["x"], z, info["iter"], info["status"])


def _row_lower(programme: Programme) -> Array:
    return np.where(np.arange(len(programme.b)) < programme.cones.zero, programme.b, -np.inf)


def osqp(programme: Programme, accuracy: float, steps: int | None = None) -> Point:
    import osqp

    solver = osqp.OSQP()
    solver.setup(
        _csc(sp.triu(programme.P)),
        programme.c,
        _csc(programme.A),
        _row_lower(programme),
        programme.b,
        verbose=False,
        max_iter=steps or _first_order_steps(programme),
        eps_abs=accuracy,
        eps_rel=accuracy,
        polishing=True,
        # On a linear programme the adaptive step size never settles.
        adaptive_rho=bool(programme.P.nnz),
    )
    found = interruptibly(lambda: solver.solve(raise_error=False))
    return _point(programme, found.x, found.y, found.info.iter, found.info.status)


def highs(programme: Programme, accuracy: float, steps: int | None = None) -> Point:
    import highspy

    model, A, width = highspy.HighsModel(), _csc(programme.A), len(programme.c)
    lp = model.lp_
    (lp.num_row_, lp.num_col_), lp.col_cost_ = A.shape, programme.c
    lp.col_lower_, lp.col_upper_ = np.full(width, -np.inf), np.full(width, np.inf)
    lp.row_lower_, lp.row_upper_ = _row_lower(programme), programme.b
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    if programme.P.nnz:
        P, hessian = _csc(sp.tril(programme.P)), model.hessian_
        hessian.dim_, hessian.start_, hessian.index_ = width, P.indptr, P.indices
        hessian.value_ = P.data
    solver = highspy.Highs()
    options = {
        "output_flag": False,
        "primal_feasibility_tolerance": accuracy,
        "dual_feasibility_tolerance": accuracy,
        # Its active-set method for quadratic programmes can cycle.
        "qp_iteration_limit": steps or 200 + 3 * sum(A.shape),
    }
    for name, value in (options | ({"simplex_iteration_limit": steps} if steps else {})).items():
        solver.setOptionValue(name, value)
    solver.passModel(model)
    solver.run()
    found, info = solver.getSolution(), solver.getInfo()
    iterations = max(info.simplex_iteration_count, info.qp_iteration_count, 0)
    word = solver.modelStatusToString(solver.getModelStatus())
    return _point(programme, found.col_value, -np.array(found.row_dual), iterations, word)
