"""Time and memory to read and adjust a square grid of distances and directions.

Each case runs in a fresh process and includes the imports, the file and the standard deviations.
"""

from __future__ import annotations

import argparse
import math
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import print_table, timed

# GNU Gama 2.33 on the 50 × 50 grid with one core, for where gama-local is not installed.
GAMA_SECONDS, GAMA_MEGABYTES = 13.0, 1714


def write_grid(path: Path, size: int, *, blunders: float = 0, approximate: bool = True) -> int:
    """Eight directions and four distances from each point. Returns the count of observations."""
    random, cells = np.random.default_rng(0), [(i, j) for i in range(size) for j in range(size)]
    at = {cell: 100 * complex(*cell) + complex(*random.uniform(-15, 15, 2)) for cell in cells}
    lines, count = ['<gama-local><network><parameters sigma-apr="1"/>'], 0
    lines.append('<points-observations distance-stdev="2" direction-stdev="10">')
    for (i, j), true in at.items():
        corner = i in (0, size - 1) and j in (0, size - 1)
        start = true + (0 if corner else complex(*random.normal(0, 0.03, 2)))
        position = f'x="{start.real:.5f}" y="{start.imag:.5f}"' if corner or approximate else ""
        lines.append(f'<point id="{i}-{j}" {position} {"fix" if corner else "adj"}="xy"/>')
    for (i, j), station in at.items():
        lines.append(f'<obs from="{i}-{j}">')
        zero = random.uniform(0, 400)
        for target in ((i + k, j + m) for k in (-1, 0, 1) for m in (-1, 0, 1) if k or m):
            if target not in at:
                continue
            line = at[target] - station
            readings = [("direction", (np.angle(line) * 200 / math.pi - zero) % 400, 1e-3)]
            readings += [("distance", abs(line), 2e-3)] * (target > (i, j))
            for kind, value, sigma in readings:
                value += sigma * (random.normal() + 20 * (random.random() < blunders))
                lines.append(f'<{kind} to="{target[0]}-{target[1]}" val="{value:.5f}"/>')
            count += len(readings)
        lines.append("</obs>")
    path.write_text("\n".join([*lines, "</points-observations></network></gama-local>"]))
    return count


def adjust(path: str, loss: str) -> None:
    import robustcvx as rc
    from robustcvx.survey import read_network

    result = read_network(path).adjust(getattr(rc, loss)())
    usage = resource.getrusage(resource.RUSAGE_SELF)
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(round(megabytes), result.fit.status, len(result.outliers))


def run(command: list[str]) -> tuple[float, list[str]]:
    return timed(lambda: subprocess.check_output(command, text=True).split())


def row(label: str, path: Path, loss: str, gama: float) -> list[str]:
    command = [sys.executable, "-m", "benchmarks.survey_grid", "--adjust", str(path), loss]
    seconds, figures = run(command)
    return [label, f"{seconds:.2f}", "" if math.isnan(gama) else f"{gama / seconds:.1f}", *figures]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--adjust", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.adjust:
        return adjust(*arguments.adjust)
    size = 12 if arguments.quick else 50
    with tempfile.TemporaryDirectory() as folder:
        clean, bare, spoilt = (Path(folder, f"{name}.gkf") for name in ("clean", "bare", "spoilt"))
        count = write_grid(clean, size)
        write_grid(bare, size, approximate=False)
        write_grid(spoilt, size, blunders=0.01)
        gama, source = GAMA_SECONDS if size == 50 else math.nan, "a recorded figure"
        if shutil.which("gama-local"):
            command = ["gama-local", str(clean), "--cov-band", "0", "--xml", f"{folder}/out.xml"]
            gama, source = run(command)[0], "measured in this run"
        print(f"A grid of {size**2:,} points and {count:,} observations.")
        if size == 50:
            print(f"Gama's least squares takes {gama:.1f} s ({source}) and {GAMA_MEGABYTES:,} MB.")
        print()
        cases = (
            ("Least squares", clean, "L2"),
            ("Least squares, no approximate coordinates", bare, "L2"),
            ("Huber, 1% blunders", spoilt, "Huber"),
            ("L1, 1% blunders", spoilt, "L1"),
        )
        header = ["Adjustment", "Seconds", "Speed-up against Gama", "Peak MB", "Status", "Flagged"]
        print_table(header, (row(*case, gama) for case in cases))


if __name__ == "__main__":
    main()
