"""Who finds the blunders: least squares, iterated data snooping, Huber and L1, on real surveys.

Blunders of ±20σ go into 3% of the observations with a redundancy number of at least 0.3. The
surveys are those in GNU Gama's tests; --data names the folder that holds `railway` and `ctu`.
"""

from __future__ import annotations

import argparse
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

import robustcvx as rc
from robustcvx.survey import Adjustment, Network, NetworkWarning, read_network

CRITICAL = 3.2905


def spoil(network: Network, clean: Adjustment, seed: int) -> tuple[Network, set[int]]:
    random, table = np.random.default_rng(seed), clean.observations
    checked = table.index[table["redundancy"] >= 0.3]
    rows = random.choice(checked, max(1, round(0.03 * len(checked))), replace=False)
    spoilt = network._copy()
    for row in rows:
        good = spoilt._observations[row]
        size = 20 * good.sigma * random.choice([-1, 1])
        # A negative length would be noticed without any adjustment.
        size = abs(size) if good.value + size <= 0 else size
        spoilt._observations[row] = replace(good, value=good.value + size)
    return spoilt, set(rows.tolist())


def snoop(network: Network, plain: Adjustment) -> tuple[set[int], Adjustment]:
    """Baarda's procedure: drop the largest w, adjust again, and repeat while one is too large."""
    screening = plain._state.screening
    system = screening.datum.linearise(screening.equations, plain._state.x)
    scores, weights, columns, dropped = (
        system.scores.copy(),
        system.blunder_weights.copy(),
        [],
        set(),
    )
    floor = 1e-3 * system.weights.diagonal()
    while (
        sizes := np.abs(scores) / np.sqrt(np.where(weights > floor, weights, np.inf))
    ).max() > CRITICAL:
        worst = int(sizes.argmax())
        column = system.influence(np.array([worst]))[:, 0] - sum(c * c[worst] for c in columns)
        columns.append(column / np.sqrt(column[worst]))
        scores -= column * scores[worst] / column[worst]
        weights -= columns[-1] ** 2
        dropped.add(int(screening.equations.rows[worst]))
    rest = network._copy()
    rest._observations = [one for row, one in enumerate(rest._observations) if row not in dropped]
    return dropped, rest.adjust(rc.L2())


def errors_mm(result: Adjustment, clean: Adjustment) -> np.ndarray:
    """How far each adjusted point lies from where the survey without blunders puts it."""
    moved = [name for name, point in clean.points.items() if point.sx_mm]
    ours, theirs = (
        np.array([(p.x, p.y, p.z or 0) for p in map(one.points.get, moved)])
        for one in (result, clean)
    )
    return 1e3 * np.linalg.norm(ours - theirs, axis=1)


def compare(paths: list[Path], runs: int) -> dict[str, list[tuple]]:
    scores = defaultdict(list)
    for path in paths:
        network = read_network(path)
        clean = network.adjust(rc.L2())
        # The real surveys have suspects of their own, which are no false alarms.
        old = set(network.adjust(rc.Huber()).outliers.index)
        for seed in range(runs):
            spoilt, truth = spoil(network, clean, seed)
            plain = spoilt.adjust(rc.L2())
            dropped, snooped = snoop(spoilt, plain)
            outcomes = {
                "Least squares": (plain, set(plain.outliers.index), set()),
                "Iterated data snooping": (snooped, dropped, dropped),
            }
            for name, loss, reject in (
                ("Huber", rc.Huber(), False),
                ("L1", rc.L1(), False),
                ("Huber, then least squares", rc.Huber(), True),
            ):
                result = spoilt.adjust(loss, reject=reject)
                flags = result.outliers["flag"]
                outcomes[name] = result, set(flags.index), set(flags.index[flags == "blunder"])
            for name, (result, flagged, named) in outcomes.items():
                counts = len(truth), len(truth & flagged), len(flagged - truth - old)
                scores[name].append(
                    (
                        *counts,
                        len(truth & named),
                        len(named - truth - old),
                        errors_mm(result, clean),
                    )
                )
    return scores


def main() -> None:
    warnings.simplefilter("ignore", NetworkWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    default = Path(__file__).resolve().parents[2] / "shared" / "networks"
    parser.add_argument("--data", type=Path, default=default)
    arguments = parser.parse_args()
    if not (arguments.data / "railway").is_dir():
        print(f"Skipped: no surveys in {arguments.data}; see --help.")
        return
    surveys = {
        "railway": ([arguments.data / "railway/railway-survey-with-aproximate-xy.gkf"], 5),
        "ctu": (sorted(arguments.data.glob("ctu/*.gkf")), 20),
    }
    print(
        "| Survey | Method | Blunders | Flagged | False alarms | Singled out | Wrongly "
        "| Median error, mm | RMS error, mm |"
    )
    print("|---|---|---:|---:|---:|---:|---:|---:|---:|")
    for survey, (paths, runs) in surveys.items():
        for method, rows in compare(paths, 1 if arguments.quick else runs).items():
            *counts, errors = zip(*rows, strict=True)
            total, hits, false, named, wrong = map(sum, counts)
            moved = np.concatenate(errors)
            singled = f"{named / total:.0%} | {wrong}" if named else " | "
            print(
                f"| {survey} | {method} | {total} | {hits / total:.0%} | {false} | {singled} "
                f"| {np.median(moved):.2f} | {np.sqrt(np.mean(moved**2)):.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
