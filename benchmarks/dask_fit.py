"""L1 and Huber on 6.4 GB of rows, on two Dask workers with 1 GB each.

Every pass makes each partition afresh: a block of Gaussian columns under a rotation of its own, and
its own noise. So the rows are all different, and no disk is timed.
"""

import logging
import tempfile
from pathlib import Path

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import robustcvx as rc
from benchmarks.common import dense, is_quick, print_table, timed

ROWS, COLUMNS = 250_000, 20
TRUTH = np.linspace(-1, 1, COLUMNS)


def read(folder, index):
    """One partition's A and y. A mark is left in a file, by which the reads are counted."""
    with open(folder / f"{index}.reads", "a") as marks:
        marks.write(".")
    rng, turn = np.random.default_rng(index), np.eye(COLUMNS)
    turn[1:, 1:] = np.linalg.qr(rng.standard_normal((COLUMNS - 1, COLUMNS - 1)))[0]
    A = np.load(folder / "columns.npy", mmap_mode="r") @ turn
    y = rng.standard_normal(ROWS)
    y[rng.integers(0, ROWS, ROWS // 10)] += rng.normal(10, 20, ROWS // 10)
    y += A @ TRUTH
    return A, y


def lazy_data(folder, partitions):
    np.save(folder / "columns", dense((ROWS, COLUMNS))[0])
    parts = [dask.delayed(read)(folder, index) for index in range(partitions)]
    for item, shape in enumerate([(ROWS, COLUMNS), (ROWS,)]):
        yield da.concatenate([da.from_delayed(part[item], shape, float) for part in parts])


def peak_megabytes():
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if "VmHWM" in line), np.nan)


def fits(client, folder, partitions):
    A, y = lazy_data(folder, partitions)
    one_read = timed(lambda: (A.sum() + y.sum()).compute())[0]
    for name, loss in {"L1": rc.L1(), "Huber": rc.Huber()}.items():
        marks = list(folder.glob("*.reads"))
        for mark in marks:
            mark.unlink()
        seconds, fit = timed(lambda loss=loss: rc.fit(A, y, loss))
        yield [
            f"{name}, {len(y):,} × {COLUMNS}",
            fit.status,
            f"{fit.certificate.gap:.0e}",
            max(mark.stat().st_size for mark in marks),
            f"{seconds:.1f} s",
            f"{seconds / one_read:.1f}×",
            f"{max(client.run(peak_megabytes).values()):.0f} MB",
        ]


if __name__ == "__main__":
    partitions = 8 if is_quick(__doc__) else 160
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="1GB",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=folder,
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        header = ["Fit", "Status", "Gap", "Passes", "Time", "Time ÷ one read's", "Worker's peak"]
        print_table(header, fits(client, Path(folder), partitions))
