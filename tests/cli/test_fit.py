import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import linprog, lsq_linear

MODEL = "stack_loss ~ air_flow + water_temp + acid_conc"
# y = 1 + 2x, but for the blunder on line 6.
LINE = "# a line\nid,x,y,s\n007,0,1,1\n008,1,3,1\n\n009,2,50,1\n010,3,7,1\n011,4,9,1\n012,5,11,1\n"


def values(result):
    return list(result["coefficients"].values())


def arrays(stackloss):
    data = np.loadtxt(stackloss, delimiter=",", skiprows=1)
    return np.c_[np.ones(21), data[:, :3]], data[:, 3]


def test_l1_on_stack_loss(run, stackloss):
    result = run("fit", stackloss, MODEL, "--loss", "l1", "--json").json
    assert (result["format"], result["status"]) == (1, "optimal")
    assert result["objective"] == pytest.approx(42.08116, abs=5e-6)
    assert list(result["coefficients"]) == ["Intercept", "air_flow", "water_temp", "acid_conc"]
    assert result["certificate"]["ok"] is True


def test_the_default_is_huber_as_in_statsmodels(run, stackloss):
    peer = smf.rlm(MODEL, pd.read_csv(stackloss)).fit(maxiter=500, tol=1e-13, conv="coefs")
    result = run("fit", stackloss, MODEL, "--json").json
    np.testing.assert_allclose(values(result), peer.params, rtol=1e-6)
    assert result["outliers"] == list(np.flatnonzero(peer.weights < 1) + 2)


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (["l2"], 4),
        (["L1"], 2),
        (["quantile:0.9"], 9),
        (["minimax"], 5),
        (["power:2"], 4),
        (["huber:3", "--sigma", "1"], 3),
        (["huber:1,5", "--scale", "2"], 3),
        (["l2", "--max-shift", "4.5"], 4.5),
        (["l2", "--max-shift", "w"], 7),
        (["l2", "--weights", "W"], (7 + 12 + 18) / 15),
        (["l2", "--sigma", "w"], (1 / 49 + 2 / 36 + 9 / 4) / (1 / 49 + 1 / 36 + 1 / 4)),
        (["l1", "--solver", "highs"], 2),
    ],
)
def test_options_on_a_location_problem(run, loss, expected):
    Path("t.csv").write_text("y,w\n1,7\n2,6\n9,2\n")
    result = run("fit", "t.csv", "y ~ 1", "--json", "--loss", *loss).json
    assert values(result) == pytest.approx([expected], rel=1e-6)


def test_bounds_on_named_coefficients(run, stackloss):
    limits = ["--bound", "ACID_CONC >= 0", "--bound", "0<=water_temp<=1"]
    result = run("fit", stackloss, MODEL, "--loss", "l2", "--json", *limits).json
    box = [-np.inf, -np.inf, 0, 0], [np.inf, np.inf, 1, np.inf]
    peer = lsq_linear(*arrays(stackloss), box, method="bvls")
    np.testing.assert_allclose(values(result), peer.x, atol=1e-5)


def test_rows_are_named_by_line_and_id(run):
    Path("t.csv").write_text(LINE)
    ran = run("fit", "t.csv", "y ~ x", "--loss", "l1", "--sigma", "s", "-o", "r.csv")
    assert (ran.code, ran.err) == (0, "")
    assert ["6", "009", "50", "5", "45", "45"] in [line.split() for line in ran.out.splitlines()]
    assert "certificate" in ran.out and "Proved optimal" in ran.out
    written = pd.read_csv("r.csv", dtype={"id": str})
    assert list(written) == ["line", "id", "observed", "fitted", "residual", "outlier"]
    assert written.line.tolist() == [3, 4, 6, 7, 8, 9] and written.id[0] == "007"
    np.testing.assert_allclose(written.residual, [0, 0, 45, 0, 0, 0], atol=1e-9)
    assert written.outlier.tolist() == [0, 0, 1, 0, 0, 0]


def test_dropped_rows_do_not_shift_the_lines(run):
    Path("t.csv").write_text(LINE.replace("008,1,3", "008,1,NA"))
    ran = run("fit", "t.csv", "y ~ x", "--loss", "l1", "--sigma", "1", "--json")
    assert "dropped 1 of 6 rows" in ran.err and "dropped 1 of 6" in ran.json["warnings"][0]
    assert (ran.json["outliers"], ran.json["rows"], ran.json["dropped_rows"]) == ([6], 5, 1)


def test_an_impossible_limit_names_lines_and_a_limit_that_works(run, stackloss):
    A, y = arrays(stackloss)
    sides = np.block([[A, -np.ones((21, 1))], [-A, -np.ones((21, 1))]])
    peer = linprog(np.eye(5)[4], sides, np.r_[y, -y], bounds=(None, None))
    lines = np.flatnonzero(np.abs(y - A @ peer.x[:4]) > peer.fun - 1e-7) + 2
    for command in ("fit", "crosscheck"):
        ran = run(command, stackloss, MODEL, "--max-shift", "2")
        assert ran.code == 1 and f"lines {', '.join(map(str, lines))} of" in ran.err
    limit = ran.err.split()[-1]
    assert float(limit) == pytest.approx(peer.fun, rel=1e-5)
    assert run("fit", stackloss, MODEL, "--loss", "l1", "--max-shift", limit).code == 0


def test_an_unproven_fit_says_so_and_exits_with_3(run, stackloss):
    ran = run("fit", stackloss, MODEL, "--loss", "power:1.5", "--max-iter", "1")
    assert ran.code == 3 and "NOT proved" in ran.out and ran.err.startswith("warning:")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["tt.csv", "y ~ x"], "did you mean 't.csv'"),
        (["t.csv", "y ~ xx"], "did you mean 'x'"),
        (["t.csv"], "FORMULA"),
        (["t.csv", "y ~ x", "--los", "l1"], "--loss"),
        (["t.csv", "y ~ x", "--loss", "hubber"], "did you mean 'huber'"),
        (["t.csv", "y ~ x", "--loss", "quantile"], "quantile:TAU"),
        (["t.csv", "y ~ x", "--loss", "quantile:2"], "between 0 and 1"),
        (["t.csv", "y ~ x", "--loss", "power:nan"], "power:M"),
        (["t.csv", "y ~ x", "--loss", "l1", "--scale", "2"], "no scale"),
        (["t.csv", "y ~ x", "--sigma", "0"], "--sigma must be"),
        (["t.csv", "y ~ x", "--sigma", "x"], "line 3: column 'x' has 0"),
        (["t.csv", "y ~ x", "--weights", "w"], "--weights: t.csv has no column 'w'"),
        (["t.csv", "y ~ x", "--max-shift", "-1"], "--max-shift must be"),
        (["t.csv", "y ~ x", "--bound", "z>=0"], "no coefficient 'z'"),
        (["t.csv", "y ~ x", "--bound", "x"], "--bound cannot be"),
        (["t.csv", "y ~ x", "--bound", "2<=x<=1"], "at least 2 and at most 1"),
        (["t.csv", "y ~ x", "--solver", "higs"], "did you mean 'highs'"),
        (["t.csv", "y ~ x", "--report", "./t.csv"], "overwrite an input"),
        (["t.csv", "y ~ x", "--report", "no/r.html"], "does not exist"),
        (["t.csv", "y ~ x", "--report", "-", "--json"], "standard output"),
        (["t.csv", "y ~ x", "--plot", "p.doc"], ".png"),
        (["t.csv", "y ~ x", "--encoding", "klingon"], "--encoding"),
    ],
)
@pytest.mark.parametrize("command", ["fit", "crosscheck"])
def test_bad_input_gives_one_line_and_no_file(run, command, arguments, cause):
    Path("t.csv").write_text(LINE)
    ran = run(command, *arguments, "-o", "out.csv")
    assert ran.code in (1, 2) and ran.out == ""
    assert ran.err.startswith("error: ") and ran.err.count("\n") == 1 and cause in ran.err
    assert os.listdir() == ["t.csv"] and Path("t.csv").read_text() == LINE


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_while_writing_leaves_nothing(run, monkeypatch, number):
    Path("t.csv").write_text(LINE)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr("robustcvx.tables.writers.inert", lambda _: signal.raise_signal(number))
    try:
        ran = run("fit", "t.csv", "y ~ x", "-o", "out.csv")
    finally:
        signal.signal(signal.SIGINT, before)
    assert ran.code == 130 and ran.err.strip().endswith("error: interrupted")
    assert os.listdir() == ["t.csv"]


def test_names_and_ids_stay_text_everywhere(run):
    name, point = "[bold]<script>$\\frac$\x1b[2J", "=1+<img src=x>"
    Path("t.csv").write_text(LINE.replace("id,x", f"id,{name}").replace("009", point))
    outputs = ["-o", "r.csv", "--plot", "p.svg", "--report", "r.html"]
    ran = run("fit", "t.csv", f"y ~ '{name}'", "--loss", "l1", "--sigma", "1", *outputs)
    assert (ran.code, ran.err) == (0, "")
    assert "[bold]<script>$\\frac$\\x1b[2J" in ran.out and "\x1b" not in ran.out
    assert pd.read_csv("r.csv").id[2] == "'" + point
    page = Path("r.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page and "&lt;img src=x&gt;" in page
    assert "<script" not in page and "http" not in page.replace("http-equiv", "").split("base64")[0]
    assert "<script" not in Path("p.svg").read_text(encoding="utf-8")


def test_as_a_process_in_a_pipe_with_an_ascii_locale(stackloss):
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run(
        [sys.executable, "-m", "robustcvx", "fit", "-", "höhe ~ 1", "--loss", "l1", "-o", "-"],
        input="Höhe\n1\n2\n9\n".encode(),
        capture_output=True,
        cwd=stackloss.parents[1],
        env=os.environ | ascii_only,
    )
    assert done.returncode == 0, done.stderr
    assert [float(row.split(b",")[2]) for row in done.stdout.split()[1:]] == pytest.approx([2] * 3)
