import dataclasses
import importlib
import json
from pathlib import Path

import pandas as pd
import pytest


def test_solvers_agree_on_stack_loss(run, stackloss):
    outputs = ["-o", "c.csv", "--plot", "c.png", "--report", "c.html"]
    result = run("crosscheck", stackloss, "stack_loss ~ .", "--loss", "l1", "--json", *outputs).json
    rows = {row["solver"]: row for row in result["solvers"]}
    assert result["format"] == 1 and result["agree"] is True
    for solver in ("interior-point", "highs", "clarabel"):
        assert rows[solver]["objective"] == pytest.approx(42.08116, abs=5e-5)
    assert pd.read_csv("c.csv").solver.tolist() == list(rows)
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")
    assert "The solvers agree" in Path("c.html").read_text(encoding="utf-8")


def test_one_named_solver_gets_company(run, stackloss):
    ran = run("crosscheck", stackloss, "stack_loss ~ .", "--solver", "ecos")
    assert ran.code == 0
    assert [line.split()[0] for line in ran.out.splitlines()[2:5]] == ["ecos", "auto", "cvxpy"]


def test_a_wrong_answer_exits_with_3(run, stackloss, monkeypatch):
    module = importlib.import_module("robustcvx.tools.crosscheck")
    honest = module.crosscheck

    def with_a_rogue(problem, solvers, tol):
        other = dataclasses.replace(problem, y=problem.y + 1)
        return honest(problem, {"auto": "auto", "off": lambda _: honest(other, "auto").rows[0].x})

    monkeypatch.setattr(module, "crosscheck", with_a_rogue)
    ran = run("crosscheck", stackloss, "stack_loss ~ .", "--loss", "l1", "--json")
    assert ran.code == 3 and json.loads(ran.out)["agree"] is False


@pytest.mark.parametrize("loss", ["huber", "l2"])
@pytest.mark.parametrize("y", [[3, 5, 7, 9, 11, 13], [3.1, 4.8, 7.1, 11, 11.2, 12.9]])
def test_total_least_squares_is_checked_by_cvxpy(run, loss, y):
    table = pd.DataFrame({"x": range(1, 7), "y": y, "w": [1, 2, 1, 1, 0, 3]})
    table.to_csv("t.csv", index=False)
    table.loc[table.index.repeat(table.w)].to_csv("repeated.csv", index=False)
    options = ["y ~ x", "--tls", "--loss", loss, "--sigma", "x=0.1,y=0.2", "--json"]
    result = run("crosscheck", "t.csv", *options, "--weights", "w", "--report", "c.html").json
    own, reference = result["solvers"]
    assert result["agree"] and reference["solver"] == "cvxpy"
    assert own["objective"] == pytest.approx(reference["objective"], abs=1e-7)
    repeated = run("fit", "repeated.csv", *options).json
    assert own["coefficients"] == pytest.approx(repeated["coefficients"])


def test_a_wrong_total_least_squares_fit_is_caught(run, stackloss, monkeypatch):
    module = importlib.import_module("robustcvx.cli.fit_tls")

    def nudged(*arguments, real=module.robust_tls, **options):
        fit = real(*arguments, **options)
        return dataclasses.replace(fit, x=fit.x * 1.01)

    monkeypatch.setattr(module, "robust_tls", nudged)
    ran = run("crosscheck", stackloss, "stack_loss ~ air_flow", "--tls")
    assert ran.code == 3 and "do not agree" in ran.out
