"""The catalogue holds our own solvers to their proof, and catches solvers that are wrong."""

import numpy as np
import pytest

import robustcvx as rc
from robustcvx.report import plot_benchmark

HUBER = rc.Huber(scale=1)


def naive(problem):
    """Reweighted least squares on the normal equations, for a fixed number of steps."""
    if problem.constraints or problem.sigma is not None or problem.weights is not None:
        raise NotImplementedError("plain fits only")
    A, y, w = problem.A, problem.y, np.ones(len(problem.y))
    for _ in range(30):
        x = np.linalg.solve(A.T @ (w[:, None] * A), A.T @ (w * y))
        w = 1.345 / np.maximum(np.abs(y - A @ x), 1.345)
    return x


@pytest.fixture(scope="module")
def result():
    return rc.benchmark(naive, HUBER, rivals=["auto", "clarabel"])


@pytest.mark.parametrize(
    "loss",
    [None, rc.Huber(), rc.DeadZone(0.5), rc.Berhu(1), rc.LogCosh(), rc.L1() + 0.1 * rc.L2()],
    ids=repr,
)
def test_our_solvers_prove_every_problem_of_the_catalogue(loss):
    assert not rc.benchmark(["auto", "interior-point"], loss, rivals=[], tol=1e-9).failures


def test_a_naive_solver_passes_the_clean_problems_and_is_caught_on_others(result):
    by_kind = {trial.case.kind for trial in result.failures}
    assert by_kind >= {"ill-scaled", "degenerate"} and "clean" not in by_kind
    assert {trial.solver for trial in result.failures} == {"naive"}
    refused = {trial.case.kind for trial in result.of("naive") if trial.status == "refused"}
    assert refused == {"weighted", "constrained"}


def test_each_failure_can_be_run_again(result):
    for trial in result.failures:
        if trial.x is not None:
            np.testing.assert_array_equal(naive(trial.problem), trial.x)
            assert not rc.certify(trial.problem, trial.x).ok


def test_the_profile_ends_at_the_share_that_is_solved(result):
    lines = plot_benchmark(result).axes[0].get_lines()
    for line, solver in zip(lines, result.solvers, strict=True):
        share = np.mean([trial.is_solved for trial in result.of(solver)])
        assert line.get_ydata()[-1] == pytest.approx(share)
    assert lines[0].get_ydata()[-1] < 0.7 and lines[1].get_ydata()[-1] == 1


def test_a_solver_that_raises_or_spoils_the_data_is_a_row():
    def spoiler(problem):
        problem.y[:] = 0
        return np.zeros(problem.A.shape[1])

    solvers = {"a\x1b[2J": lambda problem: 1 / 0, "spoiler": spoiler, "nan": lambda p: p.y * np.nan}
    result = rc.benchmark(solvers, rc.L1(), kinds="clean", rivals=["auto"])
    statuses = [{trial.status for trial in result.of(name)} for name in result.solvers]
    assert statuses == [{"failed"}, {"inaccurate"}, {"failed"}, {"optimal"}]
    assert "ZeroDivisionError" in repr(result) and "\x1b" not in repr(result)


def test_a_problem_depends_on_the_seed_and_not_on_its_company():
    whole = {case.name: case.problem.y for case in rc.catalogue(rc.L1())}
    for same, other in zip(
        *(rc.catalogue(HUBER, kinds="weighted", seed=k) for k in (0, 1)), strict=True
    ):
        np.testing.assert_array_equal(same.problem.y, whole[same.name])
        assert (other.problem.y != same.problem.y).all()


def test_problems_of_ones_own():
    problems = {"three rows": rc.Problem([1, 1, 1], [1, 2, 9], rc.L1())}
    result = rc.benchmark(lambda problem: [problem.y.mean()], problems=problems)
    assert [trial.case.name for trial in result.failures] == ["three rows"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinds": "dirty"}, "the kinds are clean"),
        ({"rows": 3}, "rows must be"),
        ({"problems": [1]}, "problems must be"),
        ({"problems": [], "seed": 1}, "not both"),
        ({"losses": rc.Tukey()}, "not convex"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(rc.InputError, match=message):
        rc.benchmark(naive, **options)


def test_a_function_as_solver_is_certified_and_never_altered(data):
    fit = rc.fit(*data, HUBER, solver=naive)
    assert (fit.status, fit.solver) == ("optimal", "naive") and len(fit.outliers) >= 4
    with pytest.warns(rc.ConvergenceWarning, match="lambda"):
        outside = rc.fit(*data, HUBER, constraints=[rc.Bounds(lower=0)], solver=lambda p: fit.x)
    assert outside.status == "inaccurate" and outside.certificate.violation > 0.1
    np.testing.assert_array_equal(outside.x, fit.x)


def test_a_function_as_solver_of_a_redescending_loss(data):
    x = rc.fit(*data, rc.Tukey()).x
    assert rc.fit(*data, rc.Tukey(), solver=lambda problem: x).status == "stationary"
    with pytest.warns(rc.ConvergenceWarning):
        assert rc.fit(*data, rc.Tukey(), solver=lambda problem: x + 0.1).status == "inaccurate"
    with pytest.warns(rc.RankWarning, match="every row is rejected"):
        rc.fit(*data, rc.Tukey(scale=1), solver=lambda problem: x + 1e6)
