"""Where the formulas for standard errors fail, and where they are in doubt."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import chdtrc

from robustcvx.engine.precision import precision_notices
from robustcvx.errors import InputError, listing
from robustcvx.inference.curves import BOOTSTRAP
from robustcvx.inference.sample import Sample
from robustcvx.inference.scores import Scores
from robustcvx.inference.weighting import weight_doubts
from robustcvx.model.problem import Problem


def is_penalised(problem: Problem) -> bool:
    """Whether a penalty has any strength."""
    return any(np.any(getattr(penalty, "alpha", 1.0)) for penalty in problem.penalties)


def check_formulas_hold(sample: Sample) -> None:
    """Refuse a fit that is not the plain minimum of its loss."""
    if is_penalised(sample.problem):
        raise InputError(
            f"a penalty biases the coefficients, so the formulas for standard errors do not hold; "
            f"{BOOTSTRAP} for their spread"
        )
    if sample.has_opaque_limits:
        raise InputError(
            "a constraint is a cvxpy expression that may be active, and then the formulas for "
            f"standard errors do not hold; {BOOTSTRAP}"
        )
    if active := sample.active_limits():
        raise InputError(
            f"the fit rests on an active constraint ({listing(active)}), so the formulas for "
            f"standard errors do not hold; {BOOTSTRAP}"
        )


def check_spare_rows(sample: Sample) -> None:
    """Refuse data that leave nothing to estimate the noise from."""
    design = sample.design
    if design.spare >= 1 - 1e-9:
        return
    if len(sample.rows) > design.rank:
        raise InputError(
            f"weights count rows, and they add up to {design.count:.4g} for {design.rank} "
            "unknowns, which leaves no degree of freedom; scale them to add up to the number of "
            "observations, or say weights='sampling', or give precisions as sigma"
        )
    remedy = "use kind='a-priori'" if sample.problem.has_known_precision else "give sigma"
    raise InputError(
        f"there are no more rows than unknowns ({design.rank}), which leaves no degree of freedom "
        f"to estimate the noise from; {remedy}"
    )


def general_doubts(sample: Sample) -> list[str]:
    """Doubts about every kind of standard error."""
    doubts = status_doubts(sample.fit.status)
    problem, residuals = sample.problem, sample.fit.residuals
    doubts += map(str, precision_notices(problem, residuals))
    if problem.weights is not None and sample.weighting is None:
        y = problem.y[sample.rows]
        doubts += weight_doubts(sample.weights, y, y - residuals[sample.rows])
    return doubts


def status_doubts(status: str) -> list[str]:
    """The doubt about a fit that is not at its minimum."""
    if status not in ("inaccurate", "iteration_limit"):
        return []
    return ["The fit did not converge, and the standard errors assume that it did."]


def loss_doubts(group: Scores) -> list[str]:
    """Doubts about a fit that rests on few rows. A quantile beyond the data is refused."""
    doubts, tau = [], group.curve.quantile
    if group.curve.exponent > 2 and group.curvatures.any():
        share = group.mean(group.curvatures) ** 2 / group.mean(group.curvatures**2)
        if share * group.count < max(10.0, 5 * group.rank):
            doubts.append(
                f"This steep loss rests on about {share * group.count:.0f} rows, too few for "
                "reliable standard errors. Use a lower power, or with sigma kind='a-priori'."
            )
    if group.has_ties:
        doubts.append(
            f"{group.mean(group.on_kink):.0%} of the rows lie exactly on the fit. The standard "
            "errors assume a continuous y, and are only a guide where it has ties."
        )
    if tau is None or math.isclose(tau, 0.5):
        return doubts
    beyond, needed = group.count * min(tau, 1 - tau), max(10.0, 5 * group.rank)
    cause = f"about {beyond:.2g} of the {group.count:g} rows lie beyond the {tau:.6g} quantile"
    remedy = (
        f"a less extreme quantile, or {math.ceil(needed / min(tau, 1 - tau) - 1e-6)} rows or more"
    )
    if beyond < 1:
        raise InputError(f"only {cause}, too few for any standard error; use {remedy}")
    if beyond < needed - 1e-6:
        doubts.append(
            f"Only {cause}, too few for a formula or the bootstrap to be reliable. Use {remedy}."
        )
    return doubts


def leverage_doubts(sample: Sample) -> list[str]:
    """The doubt about errors from each row's own residual, where the fit follows the row."""
    followed = sample.rows[sample.own_leverage > 0.95]
    if not len(followed):
        return []
    rows = listing(sample.fit._row_names(followed), 6)
    return [
        f"The fit follows rows {rows} closely (leverage above 0.95), so their "
        "residuals hide their noise and some standard errors are too small. kind='classical' "
        "does not have this fault."
    ]


def precision_doubts(squares: float, spare: float, *, robust: bool) -> list[str]:
    """The doubt about standard deviations that the residuals' sum of `squares` contradicts."""
    if spare < 1:
        return []
    ratio, tail = math.sqrt(squares / spare), chdtrc(spare, squares)
    tolerated = 1.6 if robust else 1.2
    if 1e-4 < tail < 1 - 1e-4 or 1 / tolerated < ratio < tolerated:
        return []
    size = f"{ratio:.3g} times as large as" if not robust or ratio < 1 else "much larger than"
    return [
        f"The residuals are {size} sigma or cov predicts, and these standard errors take that "
        "as known. kind='classical' estimates the noise from the residuals."
    ]
