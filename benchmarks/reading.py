"""Reading a clean CSV file into numbers, against pandas.read_csv.

python -m benchmarks.reading [--quick]
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import dense, is_quick, print_table, timed
from robustcvx.tables import read_table


def ours(file, names):
    table = read_table(file)
    return [table.numbers(name) for name in names]


def row(label, frame, file, **style):
    frame.to_csv(file, index=False, **style)
    names = list(frame.select_dtypes("number"))
    peer, theirs = timed(lambda: pd.read_csv(file, **style), 3)
    own, columns = timed(lambda: ours(file, names), 3)
    np.testing.assert_allclose(np.column_stack(columns), theirs[names], rtol=1e-9)
    return f"{len(frame):,} × 6, {label}", f"{own:.2f} s", f"{peer:.2f} s", f"{peer / own:.2g} ×"


def main():
    A, y = dense((100_000 if is_quick(__doc__) else 1_000_000, 5))
    frame = pd.DataFrame(A, columns=list("abcde")).assign(y=y)
    mixed = frame.round(3).assign(a=np.resize(["north", "south"], len(y)), b=np.arange(len(y)))
    mixed.loc[::50, "c"] = np.nan
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "table.csv"
        rows = [
            row("all digits", frame, file),
            row("semicolons and decimal commas", frame.round(5), file, sep=";", decimal=","),
            row("labels, gaps and three decimals", mixed, file),
        ]
    print_table(["File", "`read_table`", "`pandas.read_csv`", "Speed-up"], rows)


if __name__ == "__main__":
    main()
