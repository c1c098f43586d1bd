"""MM against R's lmrob with 30% of the rows in a cluster of bad leverage, and MM's intervals.

python -m benchmarks.high_breakdown [--quick]
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import robustcvx as rc
from benchmarks.common import is_quick, print_table, timed

# lmrob.fit is lmrob without the model frame. Prints its least time, scale and coefficients.
LMROB = """
suppressMessages(library(robustbase)); given <- commandArgs(TRUE); set.seed(0)
table <- matrix(readBin(given[1], "double", file.size(given[1]) / 8), ncol = as.integer(given[2]))
A <- table[, -1]; y <- table[, 1]; least <- Inf
for (run in seq_len(as.integer(given[3]))) {
    start <- Sys.time(); fit <- lmrob.fit(A, y, lmrob.control())
    least <- min(least, as.numeric(Sys.time() - start, units = "secs"))
}
cat(format(c(least, fit$scale, fit$coefficients), digits = 15))
"""


def sample(count, size, share, rng):
    """All coefficients are 1 and the noise is 1. A share of the rows lies near x₁ = 10, y = −50."""
    A, bad = np.c_[np.ones(count), rng.normal(size=(count, size - 1))], int(share * count)
    y = A.sum(axis=1) + rng.normal(size=count)
    A[:bad, 1], y[:bad] = rng.normal([[10], [-50]], 0.1, (2, bad))
    return A, y


def lmrob(A, y, repeats):
    """R's time, scale and coefficients, or None without R and robustbase."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "fit.R"), Path(folder, "data")
        script.write_text(LMROB)
        np.vstack([y, A.T]).ravel().tofile(data)
        command = ["Rscript", script, data, str(A.shape[1] + 1), str(repeats)]
        ran = subprocess.run(command, capture_output=True, text=True, check=False)
    return None if ran.returncode else np.array(ran.stdout.split(), dtype=float)


def speed(count, size, repeats):
    A, y = sample(count, size, 0.3, np.random.default_rng(0))

    def ours():
        fit = rc.fit(A, y, rc.MM())
        return fit, fit.standard_errors  # as lmrob.fit has them

    seconds, (fit, _) = timed(ours, repeats)
    cells = [f"{count:,} × {size}", f"{1e3 * seconds:,.0f} ms", f"{np.abs(fit.x - 1).max():.3f}"]
    if (peer := lmrob(A, y, repeats)) is None:
        return [*cells, "no R", "", "", ""]
    theirs = f"{1e3 * peer[0]:,.0f} ms", f"{np.abs(peer[2:] - 1).max():.3f}"
    return [*cells, *theirs, f"{peer[0] / seconds:.1f} ×", f"{fit.scale / peer[1]:.6f}"]


def coverage(share, runs):
    rng, covered = np.random.default_rng(0), []
    for _ in range(runs):
        fit = rc.fit(*sample(100, 4, share, rng), rc.MM())
        ends = np.array([fit.confidence_intervals(kind=kind) for kind in (None, "bootstrap")])
        covered.append(((ends[..., 0] < 1) & (ends[..., 1] > 1)).mean(axis=1))
    return [f"{share:.0%}", *(f"{value:.1%}" for value in np.mean(covered, axis=0))]


def main():
    quick = is_quick(__doc__)
    shapes = [(200, 5, 20), (10_000, 10, 5), (200_000, 10, 3)][: 2 if quick else 3]
    header = ["Size", "`MM()`", "Largest error", "`lmrob`", "Largest error", "Speed-up"]
    print_table([*header, "Our scale ÷ R's"], (speed(*shape) for shape in shapes))
    print()
    rows = (coverage(share, 10 if quick else 1000) for share in (0, 0.1, 0.3))
    print_table(["Bad rows of 100 × 4", "Coverage, default", "Coverage, bootstrap"], rows)


if __name__ == "__main__":
    main()
