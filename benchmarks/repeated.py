"""Batches, bootstraps and many quantiles, against R's quantreg where it is installed.

python -m benchmarks.repeated [--quick]
"""

import warnings
from contextlib import suppress

import numpy as np

import robustcvx as rc
from benchmarks import rivals
from benchmarks.common import dense, is_quick, print_table, timed

CAP = 90
TAUS = np.arange(1, 100) / 100


def many(count):
    A, Y = dense((count, 50, 5))
    seconds, fits = timed(lambda: rc.fit_many(A, Y, rc.L1()), 5)
    peer = """
    rows <- split(seq_along(y), (seq_along(y) - 1) %/% 50)
    parts <- lapply(rows, function(own) list(X[own, ], y[own]))
    one <- function(part) rq.fit.br(part[[1]], part[[2]])$coefficients
    solve <- function() vapply(parts, one, numeric(5))
    """

    def compare(x):
        sums = np.abs(Y - np.einsum("kmn,kn->km", A, x.reshape(count, 5))).sum(axis=1)
        return f"{(sums / fits.objective - 1).max():.0e}"

    return seconds, peer, A, Y, compare


def bootstrap(shape, method, draws):
    A, y = dense(shape)

    def errors():
        return rc.fit(A, y, rc.L1()).inference("bootstrap", draws=draws).standard_errors

    seconds, ours = timed(errors, 5)
    # With "pwxy", boot.rq ignores R and takes 200 draws.
    calls = {"xy": "boot.rq(X, y", "pwxy": "boot.rq.pwxy(X, y, 0.5, rq.fit.fnb(X, y)$coefficients"}
    peer = f"solve <- function() apply({calls[method]}, R = {draws})$B, 2, sd)"
    return seconds, peer, A, y, lambda theirs: f"{np.mean(theirs / ours):.2f}"


def quantiles(shape):
    A, y = dense(shape)
    seconds, fits = timed(lambda: rc.fit_quantiles(A, y, TAUS), 5)
    peer = "solve <- function() rq.fit.pfnb(X, y, 1:99 / 100)$coefficients"

    def compare(x):
        pairs = zip(fits, x.reshape(len(TAUS), -1), strict=True)
        ratios = [fit.problem.loss.value(y - A @ own).sum() / fit.objective for fit, own in pairs]
        return f"{max(ratios) - 1:.0e}"

    return seconds, peer, A, y, compare


def in_r(peer, A, y):
    """On some of its random samples rq.fit.pfnb never ends, so take the first seed that does."""
    for seed in range(1, 6):
        seeded = (
            f"{peer}\nunseeded <- solve\nsolve <- function() {{ set.seed({seed}); unseeded() }}"
        )
        with suppress(TimeoutError):
            return rivals.run_r(rivals.R_DENSE + seeded, A, y, CAP)
    raise TimeoutError


def rows(quick):
    count, draws, tall = (500, 50, 5_000) if quick else (5_000, 500, 50_000)
    works = [
        (f"`fit_many`, {count:,} of 50 × 5", "a loop of `rq.fit.br`", many, (count,)),
        (
            f"{draws} bootstrap draws, 300 × 4",
            "`boot.rq`, xy",
            bootstrap,
            ((300, 4), "xy", draws),
        ),
        (
            f"{draws} bootstrap draws, 10,000 × 10",
            "`boot.rq.pwxy`",
            bootstrap,
            ((10_000, 10), "pwxy", draws),
        ),
        ("99 quantiles, 2,000 × 10", "`rq.fit.pfnb`", quantiles, ((2_000, 10),)),
        (f"99 quantiles, {tall:,} × 20", "`rq.fit.pfnb`", quantiles, ((tall, 20),)),
    ]
    has_peer = rivals.has_quantreg()
    for title, name, work, arguments in works:
        ours, peer, A, y, compare = work(*arguments)
        if not has_peer:
            yield title, f"{ours:.3g} s", f"{name}: not installed", "", ""
            continue
        theirs, x = in_r(peer, A, y)
        speed = f"{theirs / ours:.1f} ×"
        yield title, f"{ours:.3g} s", f"{name}, {theirs:.3g} s", speed, compare(x)


def main():
    quick = is_quick(__doc__)
    warnings.simplefilter("error", rc.ConvergenceWarning)
    print_table(["L1 or quantiles", "robustcvx", "R", "Speed-up", "Answers"], rows(quick))


if __name__ == "__main__":
    main()
