"""The references leave the process as they found it, and pass Ctrl-C on."""

import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import pytest

import robustcvx as rc
from tests.data import regression

BACK_ENDS = ["clarabel", "ecos", "highs", "osqp", "scs"]
# The signal comes from another process, as the terminal's would, while the back end is running.
INTERRUPTED = """
import os, signal, subprocess, sys, time
import numpy as np
import robustcvx as rc
from robustcvx.solvers.registry import SOLVERS

signal.signal(signal.SIGINT, signal.default_int_handler)
rng = np.random.default_rng(0)
problem = rc.Problem(rng.normal(size=(1000, 20)), rng.normal(size=1000), rc.L1())
for name in sys.argv[1:]:
    kind = type(SOLVERS[name])

    def call(*arguments, real=kind.call):
        subprocess.Popen(["sh", "-c", f"sleep 0.1; kill -INT {os.getpid()}"])
        until = time.monotonic() + 10
        while time.monotonic() < until:
            real(*arguments)

    kind.call = call
    try:
        rc.crosscheck(problem, [name])
    except KeyboardInterrupt:
        print("stopped", name)
"""


def test_fits_in_threads_swap_no_state_and_say_nothing(capfd):
    def fit(solver):
        before = sys.stdout, list(warnings.filters)

        def penalty(x):
            assert (sys.stdout, warnings.filters) == before
            return cp.norm1(x)

        return rc.fit(*regression(), rc.Huber(scale=1), penalty=penalty, solver=solver).status

    for solver in BACK_ENDS:
        fit(solver)
    state = sys.stdout, list(warnings.filters), signal.getsignal(signal.SIGINT)
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(fit, BACK_ENDS * 2)) == {"optimal"}
    assert (sys.stdout, warnings.filters, signal.getsignal(signal.SIGINT)) == state
    assert capfd.readouterr() == ("", "")


def test_no_library_code_swaps_the_filters_or_the_streams():
    root = Path(rc.__file__).parent
    swaps = "with warnings.catch_warnings", "redirect_std", "np.seterr(", "random.seed("
    found = [
        f"{path.name}: {line.strip()}"
        for path in root.rglob("*.py")
        if path.relative_to(root).parts[0] != "cli"
        for line in path.read_text("utf-8").splitlines()
        if any(swap in line for swap in swaps) and ">>>" not in line
    ]
    assert not found


@pytest.mark.filterwarnings("error")
def test_a_high_power_raises_no_warning_of_cvxpys():
    assert rc.fit(*regression(), rc.Power(7.3), solver="clarabel").status == "optimal"


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_in_any_back_end_is_a_keyboard_interrupt():
    command = [sys.executable, "-c", INTERRUPTED, *BACK_ENDS]
    root = Path(rc.__file__).parents[1]
    result = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=150)
    assert all(f"stopped {name}" in result.stdout for name in BACK_ENDS), result.stderr
