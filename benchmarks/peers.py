"""solver="auto" against the peers, in one run on the same data.

python -m benchmarks.peers [--quick] [--cap SECONDS] [--only TEXT] [--plot FILE]
"""

import argparse
import sys
import warnings
from dataclasses import dataclass, field
from importlib.util import find_spec

import numpy as np

import robustcvx as rc
from benchmarks import rivals
from benchmarks.common import capped, dense, levelling_grid, print_table
from robustcvx.linalg.matrices import scale_rows

OURS, LSTSQ = "robustcvx", "numpy lstsq"


@dataclass
class Work:
    """One row of the table. `size` is a dense shape, or the side of a levelling grid."""

    name: str
    size: tuple[int, int] | int
    loss: object
    peers: dict
    r_method: str = ""
    beside_lstsq: bool = False
    limited: bool = False
    # An answer counts as right up to this excess.
    tolerance: float = 1e-6
    results: dict = field(default_factory=dict)

    @property
    def title(self):
        if isinstance(self.size, int):
            return f"{self.name}, {self.size**2 - 1:,} unknowns"
        return f"{self.name}, {self.size[0]:,} × {self.size[1]}"

    def best_peer(self):
        """The fastest peer with a right answer, and its time; or None and the cap."""
        peers = {name: found for name, found in self.results.items() if name not in (OURS, LSTSQ)}
        right = {
            name: found.seconds for name, found in peers.items() if found.excess <= self.tolerance
        }
        if right:
            return min(right.items(), key=lambda item: item[1])
        return None, max(found.seconds for found in peers.values() if found.note.startswith(">"))


@dataclass
class Result:
    seconds: float = np.nan
    megabytes: float = np.nan
    excess: float = np.nan
    note: str = ""


def works(quick):
    tall, taller = ((20_000, 20), (100_000, 20)) if quick else ((100_000, 20), (1_000_000, 20))
    cones = {
        name: peer for name, peer in rivals.CVXPY.items() if "Clarabel" in name or "ECOS" in name
    }
    sparse = {"scikit-learn": rivals.scikit_learn, **rivals.CVXPY}
    return [
        Work("L1", tall, rc.L1(), rivals.DENSE_L1, "pfn", beside_lstsq=True),
        Work("L1", taller, rc.L1(), rivals.DENSE_L1, "pfn", beside_lstsq=True),
        Work("L1", (5_000, 100) if quick else (20_000, 200), rc.L1(), rivals.DENSE_L1, "fn"),
        # scikit-learn defines the scale in another way, so its answer may differ a little.
        Work(
            "Huber, estimated scale",
            taller,
            rc.Huber(),
            rivals.REGRESSORS,
            beside_lstsq=True,
            tolerance=1e-3,
        ),
        Work("ℓ8", (2_000 if quick else 10_000, 20), rc.Power(8), cones),
        Work("Minimax", tall, rc.Minimax(), rivals.CVXPY),
        Work("L2 with an active MaxShift", tall, rc.L2(), rivals.CVXPY, limited=True),
        Work("Sparse L1", 30 if quick else 100, rc.L1(), sparse, "sfn"),
        Work("Sparse L1", 60 if quick else 316, rc.L1(), sparse, "sfn"),
        Work("L1", (1_000, 10), rc.L1(), rivals.SMALL_L1, "br"),
        Work("L1", (50, 5), rc.L1(), rivals.SMALL_L1, "br"),
    ]


def ours(A, y, loss, limit):
    fit = rc.fit(A, y, loss, constraints=[] if limit is None else [rc.MaxShift(limit)])
    if fit.status != "optimal":
        raise RuntimeError(fit.status)
    return fit.x


def data_for(work):
    if isinstance(work.size, int):
        A, y, sigma = levelling_grid(work.size)
        return scale_rows(A, 1 / sigma), y / sigma, None
    A, y = dense(work.size)
    if not work.limited:
        return A, y, None
    # Halfway between the least possible largest shift and that of the free fit.
    free = np.abs(rc.fit(A, y, work.loss).residuals).max()
    return A, y, (free + rc.fit(A, y, rc.Minimax()).objective) / 2


def judge(work, A, y, limit):
    """The function that gives an x's objective excess above ours, or its excess above the limit."""
    best = rc.fit(A, y, work.loss, constraints=[] if limit is None else [rc.MaxShift(limit)])
    loss, total = (
        work.loss.at_scale(best.scale),
        np.max if isinstance(work.loss, rc.Minimax) else np.sum,
    )

    def excess(x):
        r = y - A @ x
        beyond = -np.inf if limit is None else np.abs(r).max() / limit - 1
        return max(total(loss.value(r)) / total(loss.value(best.residuals)) - 1, beyond)

    return excess


def run(work, cap, too_slow):
    A, y, limit = data_for(work)
    excess, tiny = judge(work, A, y, limit), dense((300, 3))
    solvers = {OURS: ours, **work.peers}
    if work.beside_lstsq:
        solvers[LSTSQ] = lambda A, y, loss, limit: np.linalg.lstsq(A, y)[0]
    if work.r_method and rivals.has_quantreg():
        solvers[f"R quantreg {work.r_method}"] = None
    for name, solve in solvers.items():
        print(f"{work.title}: {name}", file=sys.stderr)
        # A peer that was too slow on a smaller problem of this kind is not tried again.
        kind = (work.name, name, None if isinstance(work.size, int) else work.size[1])
        try:
            if kind in too_slow:
                raise TimeoutError
            if solve is None:
                (seconds, x), megabytes = rivals.quantreg(work.r_method, A, y, cap), np.nan
            else:
                seconds, megabytes, x = capped(
                    lambda solve=solve: solve(A, y, work.loss, limit),
                    cap,
                    lambda solve=solve: solve(*tiny, work.loss, None),
                )
            work.results[name] = Result(seconds, megabytes, np.nan if name == LSTSQ else excess(x))
        except TimeoutError:
            too_slow.add(kind)
            work.results[name] = Result(cap, note=f"> {cap:g} s")
        except Exception as error:
            work.results[name] = Result(
                note="not installed" if isinstance(error, ImportError) else "failed"
            )


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.1 else f"{1e3 * seconds:.3g} ms"


def summary(work):
    mine, (peer, seconds) = work.results[OURS].seconds, work.best_peer()
    beside = f"{mine / work.results[LSTSQ].seconds:.2f}" if work.beside_lstsq else ""
    best = f"{peer}, {duration(seconds)}" if peer else f"none within {seconds:g} s"
    ratio = f"{'' if peer else '> '}{seconds / mine:.{int(seconds / mine < 20)}f} ×"
    return work.title, duration(mine), best, ratio, beside


def details(work):
    slow = [name for name, found in work.results.items() if found.note.startswith(">")]
    for name, found in work.results.items():
        if name not in slow:
            memory = "" if np.isnan(found.megabytes) else f"{found.megabytes:.0f}"
            excess = (
                "" if np.isnan(found.excess) else f"{found.excess:.0e}" if found.excess else "0"
            )
            wrong = ", wrong" * bool(found.excess > work.tolerance)
            yield (
                work.title * (name == OURS),
                name,
                found.note or duration(found.seconds),
                memory,
                excess + wrong,
            )
    if slow:
        yield "", "; ".join(slow), work.results[slow[0]].note, "", ""


def plot(done, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 4.4), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(done))
    mine = np.array([work.results[OURS].seconds for work in done])
    peers, theirs = zip(*(work.best_peer() for work in done), strict=True)
    plain = [work.results.get(LSTSQ, Result()).seconds for work in done]
    axes.hlines(places, mine, theirs, color="0.8", zorder=1)
    axes.scatter(mine, places, color="#0072B2", label="robustcvx, with its certificate", zorder=3)
    axes.scatter(theirs, places, color="#D55E00", marker="s", label="fastest peer that is right")
    axes.scatter(plain, places, color="0.2", marker="|", s=150, label="least squares (lstsq)")
    for place, peer, seconds in zip(places, peers, theirs, strict=True):
        label = peer or "none within the cap"
        axes.annotate(
            label, (seconds, place), (7, 0), textcoords="offset points", va="center", size=8
        )
    axes.set(xscale="log", xlabel="seconds", xlim=(mine.min() / 2, 30 * max(theirs)))
    axes.set_yticks(places, [work.title for work in done])
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="smaller problems, and a 2 s cap")
    parser.add_argument("--cap", type=float, help="seconds that one solve may take; 10 by default")
    parser.add_argument("--only", default="", help="the rows whose title has this text")
    parser.add_argument("--plot", help="a PNG file to draw the times in")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    chosen, too_slow = [work for work in works(options.quick) if options.only in work.title], set()
    for work in chosen:
        run(work, options.cap or (2 if options.quick else 10), too_slow)
    header = ["Work", "robustcvx", "Fastest peer that is right", "Speed-up", "Our time ÷ `lstsq`'s"]
    print_table(header, map(summary, chosen))
    print(f"\nSparse factors by {'CHOLMOD' if find_spec('cvxopt') else 'QDLDL'}. Every run:\n")
    header = ["Work", "Solver", "Time", "Extra peak MB", "Objective excess"]
    print_table(header, (row for work in chosen for row in details(work)))
    if options.plot:
        plot(chosen, options.plot)


if __name__ == "__main__":
    main()
