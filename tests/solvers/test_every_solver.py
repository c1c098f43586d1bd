"""The papers' solvers on random and awkward problems, and their common behaviour."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustcvx as rc
from tests.cases import awkward_inputs, random_problem

AWKWARD = awkward_inputs()
PAIRS = [
    ("dikin", rc.L1()),
    ("dikin", rc.Quantile(0.2)),
    ("simplex", rc.L1()),
    ("simplex", rc.Quantile(0.2)),
    ("irls", rc.Huber()),
    ("irls", rc.Power(1.5)),
    ("irls", rc.Power(8)),
    ("alternating", rc.Huber()),
]


@pytest.mark.parametrize("seed", range(200))
def test_random_problems_certify(seed):
    A, y, options = random_problem(seed)
    kink = rc.L1() if seed % 2 else rc.Quantile(0.1 + seed % 7 / 8)
    for loss, solvers in ((kink, ("dikin", "simplex")), (rc.Huber(), ("newton", "alternating"))):
        fits = [rc.fit(A, y, loss, solver=solver, **options) for solver in solvers]
        assert [(fit.solver, fit.status) for fit in fits] == [(s, "optimal") for s in solvers]
        assert fits[0].objective == pytest.approx(fits[1].objective, rel=1e-6, abs=0)


@pytest.mark.filterwarnings("ignore::robustcvx.errors.RankWarning")
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_inputs(name):
    A, y, options = AWKWARD[name]
    for solver, loss in PAIRS:
        fit = rc.fit(A, y, loss, solver=solver, **options)
        assert fit.status == "optimal", (solver, loss)
        assert rc.certify(fit.problem, fit.x).ok, (solver, loss)


@pytest.mark.parametrize(("solver", "loss"), [p for p in PAIRS if not isinstance(p[1], rc.Power)])
def test_a_gross_outlier_counts_as_a_moderate_one(solver, loss):
    A, y, _ = AWKWARD["outlier -1e20"]
    expected = rc.fit(A, np.maximum(y, -100), loss, solver="clarabel").x
    assert rc.fit(A, y, loss, solver=solver).x == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("solver", "loss"), PAIRS)
def test_history_limit_and_start(solver, loss):
    A, y, _ = random_problem(10)
    fit = rc.fit(A, y, loss, solver=solver, keep_iterates=True)
    assert len(fit.history) == len(fit.history.iterates) == fit.iterations
    assert fit.history[-1] == pytest.approx(fit.objective, rel=1e-7)
    assert fit.history.iterates[-1] == pytest.approx(fit.x, abs=1e-7)
    with pytest.warns(rc.ConvergenceWarning):
        stopped = rc.fit(A, y, loss, solver=solver, max_iter=2)
    assert (stopped.status, stopped.iterations) == ("iteration_limit", 2)
    far = rc.fit(A, y, loss, solver=solver, x0=fit.x + 1e3)
    assert far.objective == pytest.approx(fit.objective, rel=1e-7)


@pytest.mark.parametrize(("solver", "loss"), PAIRS)
def test_what_it_cannot_solve_is_refused(solver, loss):
    A, y, _ = random_problem(10)
    for extra in ({"constraints": [rc.MaxShift(99)]}, {"penalty": rc.Ridge(1)}):
        with pytest.raises(rc.InputError, match=r"These can: .*interior-point"):
            rc.fit(A, y, loss, solver=solver, **extra)
    with pytest.raises(rc.InputError, match="cannot solve"):
        rc.fit(A, y, rc.Minimax(), solver=solver)


@pytest.mark.parametrize(
    ("loss", "names"),
    [(rc.L1(), {"dikin", "simplex", "irls"}), (rc.Huber(), {"newton", "irls", "alternating"})],
)
def test_they_are_in_the_crosscheck(loss, names):
    comparison = rc.crosscheck(rc.Problem(*random_problem(10)[:2], loss))
    assert comparison.agree
    assert names <= {row.solver for row in comparison.rows}


@pytest.mark.parametrize(
    ("solver", "option", "value"),
    [
        (rc.solvers.Dikin, "step", 1),
        (rc.solvers.IRLS, "damping", 0),
        (rc.solvers.IRLS, "damping", "half"),
        (rc.solvers.IRLS, "zero_threshold", -1),
    ],
)
def test_bad_options_are_named(solver, option, value):
    with pytest.raises(rc.InputError, match=option):
        solver(**{option: value})


@given(st.lists(st.integers(-3, 3), min_size=1, max_size=15), st.sampled_from([0.1, 0.5, 0.75]))
def test_a_location_is_the_best_observation(y, tau):
    loss = rc.Quantile(tau)
    best = min(loss.value(np.subtract(y, value)).sum() for value in y)
    for solver in ("simplex", "dikin"):
        fit = rc.fit(np.ones(len(y)), y, loss, solver=solver)
        assert fit.objective == pytest.approx(best, abs=1e-9)
