"""What a solve does to the process around it."""

import io
import subprocess
import sys
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import robustcvx as rc
from robustcvx.driver.history import Recorder
from tests.data import regression

NATIVE_FITS = """
import sys
import robustcvx as rc
for loss in rc.L1(), rc.Huber(), rc.Power(3), rc.Minimax():
    rc.fit([1, 1, 1], [1, 2, 9], loss).summary()
    fit = rc.fit([1, 1, 1], [1, 2, 9], loss, constraints=[rc.MaxShift(5)], penalty=rc.Lasso(1))
    rc.certify(fit.problem, fit.x + 1)
print(*{"cvxpy", "pandas", "matplotlib", "rich", "dask"} & set(sys.modules))
"""


def test_native_fits_load_no_heavy_library():
    root = Path(rc.__file__).parents[1]
    result = subprocess.run(
        [sys.executable, "-c", NATIVE_FITS], cwd=root, capture_output=True, text=True
    )
    assert (result.returncode, result.stdout.strip()) == (0, ""), result.stderr


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]]


def test_blas_threads_rest_during_a_narrow_fit_and_come_back_after_an_error(monkeypatch):
    during = []

    def interrupted(*arguments):
        # A fit inside a fit must not hand the threads back early.
        rc.certify(rc.Problem([1, 1, 1], [1, 2, 3], rc.L2()), [2])
        during.extend(blas_threads())
        raise KeyboardInterrupt

    monkeypatch.setattr("robustcvx.engine.convex.find_answer", interrupted)
    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        if before != [2]:
            pytest.skip("NumPy has no BLAS threads of its own here")
        with pytest.raises(KeyboardInterrupt):
            rc.fit(*regression(), rc.L1(), solver="simplex")
        assert (during, blas_threads()) == ([1], [2])


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_progress_shows_on_a_terminal_only_and_ctrl_c_clears_it(monkeypatch):
    monkeypatch.setattr("robustcvx.progress._QUIET_SECONDS", 0)
    monkeypatch.setattr("robustcvx.progress._REFRESH_SECONDS", 0)
    problem = rc.Problem(*regression(), rc.L1())
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    rc.solve(problem, "interior-point")
    assert sys.stderr.getvalue() == ""
    add = Recorder._add

    def interrupted(*arguments):
        add(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(Recorder, "_add", interrupted)
    with pytest.raises(KeyboardInterrupt):
        rc.solve(problem, "interior-point")
    *_, shown, _, cleared, _ = sys.stderr.getvalue().split("\r")
    assert shown.startswith("interior-point: step 1") and cleared.isspace()


def test_importing_the_package_does_not_load_scipys_optimisers():
    code = "import sys, robustcvx.survey; sys.exit('scipy.optimize' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
