import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import robustcvx as rc
from robustcvx import kernels
from robustcvx.methods import many
from tests.cases import awkward_inputs

needs_kernels = pytest.mark.skipif(not kernels.available(), reason="the kernels are not built")
AWKWARD = awkward_inputs()
LOSSES = [
    rc.L1(),
    rc.Quantile(0.2),
    rc.L2(),
    rc.Huber(),
    rc.Huber(scale=0.5),
    rc.Power(1.5),
    rc.Power(8),
    rc.Minimax(),
]


def problems(count=12, m=30):
    rng = np.random.default_rng(0)
    A = np.concatenate([np.ones((count, m, 1)), rng.normal(size=(count, m, 3))], axis=2)
    return A, A.sum(axis=2) + rng.standard_t(2, (count, m))


@pytest.mark.parametrize("loss", [*LOSSES, rc.Power(1), rc.Power(2), rc.Huber(np.inf)], ids=repr)
@pytest.mark.parametrize("kind", ["stack", "shared", "sigma", "weights", "ties"])
def test_the_stack_equals_the_single_fits(loss, kind):
    (A, Y), rng = problems(), np.random.default_rng(1)
    if kind == "ties":
        A, Y = A.round(), Y.round()
    if kind == "shared":
        A = np.broadcast_to(A[0], A.shape)
    extra = {"sigma": rng.uniform(0.5, 2, Y.shape), "weights": rng.integers(0, 4, Y.shape)}
    extra = {name: value for name, value in extra.items() if name == kind}
    fits = rc.fit_many(A[0] if kind == "shared" else A, Y, loss, **extra)
    assert set(fits.status) == {"optimal"}
    if kernels.available():
        assert np.char.startswith(fits.solver, "stacked").sum() >= len(fits) - (kind == "ties")
    for k, fit in enumerate(fits):
        own = {name: value[k] for name, value in extra.items()}
        # A limit on the steps keeps a fit with the general engine.
        alone = rc.fit(A[k], Y[k], loss, max_iter=1000, **own)
        assert fit.objective == fits.objective[k] == pytest.approx(alone.objective, rel=1e-8)
        assert fit.residuals == pytest.approx(Y[k] - A[k] @ fits.x[k])
        if kind == "stack":
            assert fit.x == pytest.approx(alone.x, abs=1e-6)
            assert fit.scale == pytest.approx(alone.scale, rel=1e-6)


@pytest.mark.filterwarnings("ignore::robustcvx.errors.RankWarning")
@pytest.mark.parametrize("name", [name for name in AWKWARD if "sparse" not in name])
def test_awkward_inputs(name):
    A, y, options = AWKWARD[name]
    for loss in (rc.L1(), rc.Huber(), rc.Power(8), rc.Minimax()):
        (fit,) = rc.fit_many(A, np.reshape(y, (1, -1)), loss, **options)
        assert fit.status == "optimal", loss
        assert rc.certify(fit.problem, fit.x).ok, loss


@pytest.mark.parametrize("loss", [rc.L1(), rc.Huber()], ids=repr)
def test_a_gross_outlier_counts_as_a_moderate_one(loss):
    A, Y = problems()
    first = np.arange(30) == 0
    moderate, gross = (rc.fit_many(A, np.where(first, size, Y), loss) for size in (1e3, 1e20))
    assert gross.x == pytest.approx(moderate.x, abs=1e-9)


@needs_kernels
def test_odd_problems_go_alone_and_leave_the_rest_be():
    A, Y = problems(1200)
    A[5, :, 2], A[1100, :, 1], Y[7] = A[5, :, 1], 0, A[7].sum(axis=1)
    with pytest.warns(rc.RankWarning, match="problems 5, 1100") as caught:
        fits = rc.fit_many(A, Y, rc.Huber())
    assert len(caught) == 1 and set(fits.status) == {"optimal"}
    assert np.flatnonzero(~np.char.startswith(fits.solver, "stacked")).tolist() == [5, 7, 1100]
    assert fits.scale[7] == fits[7].scale == 0
    assert fits[-1].x == pytest.approx(rc.fit(A[-1], Y[-1], rc.Huber()).x)


def test_a_breakdown_costs_only_its_own_problem(monkeypatch):
    def break_down(*_, **__):
        raise rc.SolverError("no factor")

    monkeypatch.setattr(many, "solve_quietly", break_down)
    A, Y = problems(3)
    A[1] = 0
    with pytest.warns(rc.ConvergenceWarning, match="problems 1 "):
        fits = rc.fit_many(A, Y, rc.L1())
    assert fits.status.tolist() == ["optimal", "failed", "optimal"]
    assert np.isnan(fits.x[1]).all()


def test_other_losses_and_kinds_of_design():
    import cvxpy as cp

    A, Y = problems(2)
    expected = rc.fit_many(A[0], Y, rc.L1()).x
    assert rc.fit_many(A[0], Y, rc.Custom(cp.abs)).x == pytest.approx(expected, abs=1e-6)
    assert rc.fit_many(sp.csr_array(A[0]), Y.tolist(), rc.L1()).x == pytest.approx(expected)
    named = rc.fit_many(pd.DataFrame(A[0], columns=list("abcd")), pd.DataFrame(Y), rc.L1())
    assert named[1].coefficients == pytest.approx(dict(zip("abcd", expected[1], strict=True)))


def test_bad_input_is_named():
    A, Y = problems(3)
    holed = np.where((np.arange(3) == 2)[:, None] & (np.arange(30) == 4), np.nan, Y)
    for arguments, options, cause in [
        ((A, holed), {}, "Y must be finite, but problem 2, row 4 has NaN"),
        ((A * holed[:, :, None], Y), {}, "problem 2, row 4, column 0"),
        ((A[0], Y.T), {}, "transpose"),
        ((A[:2], Y), {}, "stack of 2"),
        ((A[0], Y[0]), {}, "row for each problem"),
        ((A, Y), {"sigma": [1, 2, 3]}, "sigma must be one number"),
        ((A, Y), {"sigma": 0}, "positive"),
        ((A, Y), {"weights": [[1], [0], [1]]}, "all zero in problem 1"),
    ]:
        with pytest.raises(rc.InputError, match=cause):
            rc.fit_many(*arguments, rc.L1(), **options)


def test_observations_labelled_in_another_order_are_refused():
    A, Y = pd.DataFrame({"t": [1.0, 2, 3]}), pd.DataFrame([[1.0, 2, 3], [2, 4, 6]])
    assert rc.fit_many(A, Y, rc.L1()).x.ravel() == pytest.approx([1, 2])
    with pytest.raises(rc.InputError, match="another order"):
        rc.fit_many(A, Y[[2, 1, 0]], rc.L1())


@pytest.mark.parametrize("loss", [rc.L1(), rc.Quantile(0.55), rc.Huber(scale=0.3)], ids=repr)
@pytest.mark.parametrize(("zeros", "fills"), [(0.7, 50), (0.9, 20), (0.6, 70)])
def test_fill_values_beside_many_zeros_act_as_moderate_outliers(loss, zeros, fills):
    rng = np.random.default_rng(1)
    A = np.c_[np.ones(200), rng.normal(size=200)]
    y = np.where(rng.random(200) < zeros, 0, rng.exponential(1, 200))
    y[:fills] = 1e20
    expected = rc.fit(A, np.minimum(y, 1e3), loss).x
    assert rc.fit_many(A, [y], loss).x[0] == pytest.approx(expected, abs=1e-6)
    if isinstance(loss, rc.Huber):
        total = rc.robust_tls(A, y, scale=0.3, exact_columns=[0, 1])
        assert total.x == pytest.approx(expected, abs=1e-6)
