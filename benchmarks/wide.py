"""A lasso on many columns, against skglm and scikit-learn.

python -m benchmarks.wide [--quick]
"""

import warnings

import numpy as np

import robustcvx as rc
from benchmarks.common import capped, dense, few_effects, is_quick, print_table

HUBER = rc.Huber(scale=1)


def skglm(A, y, alphas):
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    solver = solvers.AndersonCD(tol=1e-9, fit_intercept=False, warm_start=len(alphas) > 1)
    model = GeneralizedLinearEstimator(datafits.Huber(HUBER.threshold), None, solver)
    for alpha in alphas:
        model.penalty = penalties.L1(alpha / len(y))
        model.fit(A, y)
    return model.coef_


def quantile_regressor(A, y, alphas):
    from sklearn.linear_model import QuantileRegressor

    return QuantileRegressor(alpha=alphas[0] / 2 / len(y), fit_intercept=False).fit(A, y).coef_


def ours(A, y, loss, alphas):
    if len(alphas) == 1:
        fits = [rc.fit(A, y, loss, penalty=rc.Lasso(alphas[0]))]
    else:
        fits = rc.fit_path(A, y, loss, rc.Lasso(1), alphas=alphas)
    if any(fit.status != "optimal" for fit in fits):
        raise RuntimeError("a fit is not proved optimal")
    return fits[-1].x


def row(shape, is_dense, loss, count, cap):
    A, y = (dense if is_dense else few_effects)(shape)
    largest = np.abs(loss.influence(y) @ A).max()
    alphas = largest * np.geomspace(0.1, 1, count)[::-1]
    name, peer = ("skglm", skglm) if loss is HUBER else ("QuantileRegressor", quantile_regressor)
    title = f"{type(loss).__name__}, {shape[0]:,} × {shape[1]:,}" + f", path of {count}" * (
        count > 1
    )
    tiny, columns = few_effects((30, 120)), np.asfortranarray(A)
    mine, _, x = capped(lambda: ours(A, y, loss, alphas), cap, lambda: ours(*tiny, loss, [5.0]))
    first = title, "all" if is_dense else "20", np.count_nonzero(x), f"{mine:.3g} s"
    try:
        theirs, _, other = capped(
            lambda: peer(columns, y, alphas), cap, lambda: peer(*tiny, [5.0, 4.0])
        )
    except ImportError:
        return *first, f"{name}: not installed", "", ""
    except TimeoutError:
        return *first, f"{name}, > {cap} s", f"> {cap / mine:.1f} ×", ""
    best, found = (loss.value(y - A @ v).sum() + alphas[-1] * np.abs(v).sum() for v in (x, other))
    speed = f"{theirs / mine:.1f} ×"
    return *first, f"{name}, {theirs:.3g} s", speed, f"{found / best - 1:.0e}"


def main():
    quick = is_quick(__doc__)
    warnings.simplefilter("ignore")
    shapes = (
        [(100, 500), (200, 1_000)] if quick else [(200, 2_000), (1_000, 5_000), (10_000, 1_000)]
    )
    works = [(shape, is_dense, HUBER, 1) for is_dense in (False, True) for shape in shapes]
    works += [(shapes[1], False, HUBER, 100), (shapes[1], False, rc.L1(), 1)]
    header = ["Problem", "Effects", "Nonzeros", "robustcvx", "Peer", "Speed-up"]
    print_table([*header, "Peer's objective excess"], (row(*work, 150) for work in works))


if __name__ == "__main__":
    main()
