"""Whatever is a sum over rows runs in passes, and ends where the solvers on all rows do."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import robustcvx as rc
from tests.aggregation.tall_data import COUNT, SIZE, by_all_rows, draw, passes

THIRD = np.arange(COUNT) % 3 == 0
SLOPES, SHIFTS = np.cos(np.arange(COUNT)) + 1.5, np.sin(np.arange(COUNT))
NESTED = rc.Custom(lambda t: cp.huber(cp.pos(cp.abs(t) - 0.2), 1))
UNIFORM = {
    "dead zone": {"loss": rc.DeadZone(0.5)},
    "berhu": {"loss": rc.Berhu(1)},
    "log cosh": {"loss": rc.LogCosh()},
    "expectile": {"loss": rc.Expectile(0.9)},
    "quantile and square": {"loss": rc.Quantile(0.3) + 0.05 * rc.L2()},
    "scaled and fixed parts": {"loss": rc.Huber() + 0.3 * rc.L1()},
    "a total": {"loss": rc.Custom(lambda t: cp.norm1(t))},
    "a constant": {"loss": rc.Custom(lambda t: cp.abs(t - 0.3) - 5)},
    "a multiple of minimax": {"loss": 3 * rc.Minimax()},
    "total variation": {"loss": NESTED, "penalty": lambda x: 300 * cp.norm1(cp.diff(x))},
    "largest coefficient": {"loss": rc.L1(), "penalty": lambda x: 900 * cp.norm_inf(x)},
    "ordered": {"loss": rc.Berhu(1), "constraints": [lambda x, r: [cp.diff(x) >= 0]]},
}
BY_ROW = {
    "blocks": {"loss": rc.Blocks([(THIRD, 2 * rc.L1()), (~THIRD, rc.Huber())])},
    "slices": {"loss": rc.Blocks([(slice(99), rc.L2()), (slice(99, None), rc.DeadZone(1))])},
    "constants": {"loss": rc.Custom(lambda t: cp.huber(cp.multiply(SLOPES, t) - SHIFTS))},
    "reversed": {"loss": rc.Custom(lambda t: cp.pos(SHIFTS - cp.multiply(SLOPES, t)) + t**2)},
}
HARD = ["heavy tails", "rare dummy", "tied groups", "ties in a subspace", "mostly perfect"]
HARD += ["timestamps", "tiny", "weights", "limits"]


@pytest.fixture(autouse=True)
def _in_passes_from_few_rows(monkeypatch):
    monkeypatch.setattr("robustcvx.engine.passes._LEAST_ROWS_FOR_MANY_PARTS", 10_000)


@pytest.mark.parametrize("name", UNIFORM | BY_ROW)
def test_the_objective_is_that_of_the_interior_point_on_all_rows(name):
    (A, y, _), declared = draw(), (UNIFORM | BY_ROW)[name]
    fit, expected = rc.fit(A, y, **declared), rc.fit(A, y, **declared, solver="interior-point")
    assert fit.status == "optimal" and passes(fit) <= 6
    assert fit.objective == pytest.approx(expected.objective, rel=1e-9)
    assert rc.certify(fit.problem, expected.x).ok
    assert not rc.certify(fit.problem, fit.x + 0.02 * np.arange(1, SIZE + 1)).ok


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize("name", ["dead zone", "berhu", "log cosh", "scaled and fixed parts"])
def test_the_general_certificate_accepts_the_fit_of_hard_data(name, kind):
    A, y, options = draw(kind)
    fit = rc.fit(A, y, **UNIFORM[name], **options)
    assert fit.status == "optimal" and passes(fit) <= 12
    assert by_all_rows(fit.problem, fit.x).ok


@pytest.mark.parametrize("name", UNIFORM)
def test_dask_gives_the_fit_in_memory(name):
    da = pytest.importorskip("dask.array")
    A, y, _ = draw()
    fit = rc.fit(da.from_array(A, (5000, SIZE)), da.from_array(y, 5000), **UNIFORM[name])
    expected = rc.fit(A, y, **UNIFORM[name])
    assert fit.status == "optimal"
    assert fit.objective == pytest.approx(expected.objective, rel=1e-9)
    assert fit.scale == pytest.approx(expected.scale, rel=1e-4)


REDESCENDING = {
    "tukey": {"loss": rc.Tukey()},
    "fixed scale": {"loss": rc.Hampel(scale=0.8)},
    "bounded": {"loss": rc.Cauchy(), "constraints": [rc.Bounds(upper=0.2)]},
    "with a convex part": {"loss": rc.Tukey(scale=1) + 0.1 * rc.L1()},
    "blocks": {"loss": rc.Blocks([(THIRD, rc.L2()), (~THIRD, rc.Tukey(scale=1))])},
}


@pytest.mark.parametrize("name", REDESCENDING)
def test_a_redescending_fit_is_a_fixed_point_of_reweighting_on_all_rows(name):
    A, y, _ = draw()
    y[::10] += 8
    fit = rc.fit(A, y, **REDESCENDING[name])
    assert fit.status == "stationary" and passes(fit) <= 10
    loss = fit.problem.loss.at_scale(fit.scale)
    assert by_all_rows(fit.problem.with_loss(loss.majorant(fit.residuals)), fit.x).ok
    assert fit.objective == pytest.approx(loss.value(fit.residuals).sum(), rel=1e-9)


@pytest.mark.parametrize("kind", ["plain", "rare dummy", "unequal groups", "mostly perfect"])
def test_tukey_ends_where_reweighting_all_rows_does(kind):
    da = pytest.importorskip("dask.array")
    A, y, _ = draw(kind)
    expected = rc.fit(A, y, rc.Tukey(), solver="irls")
    for data in ((A, y), (da.from_array(A, (5000, SIZE)), da.from_array(y, 5000))):
        fit = rc.fit(*data, rc.Tukey())
        assert fit.status == "stationary" and passes(fit) <= 14
        np.testing.assert_allclose(fit.x, expected.x, atol=1e-6)
        assert fit.scale == pytest.approx(expected.scale, rel=1e-7)


def test_a_redescending_fit_starts_where_it_is_told_to():
    A, y, _ = draw()
    y[THIRD] += 30
    start = rc.fit(A[THIRD], y[THIRD], rc.L1()).x
    fit = rc.fit(A, y, rc.Tukey(scale=1), x0=start)
    assert passes(fit) and np.abs(fit.x - start).max() < 0.1


def test_columns_that_only_rejected_rows_determine_are_named():
    A, y, _ = draw()
    A[:, -1] = np.arange(COUNT) < 2
    y[:2] += [-1e3, 1e3]
    with pytest.warns(rc.RankWarning, match="not rejected do not determine x4"):
        assert passes(rc.fit(A, y, rc.Tukey(), x0=np.r_[rc.fit(A, y, rc.L1()).x[:-1], 0.0]))


def test_a_redescending_loss_has_no_certificate_however_tall_the_data():
    A, y, _ = draw()
    with pytest.raises(rc.InputError, match="Tukey is not convex"):
        rc.certify(rc.Problem(A, y, rc.Tukey()), np.zeros(SIZE))


@pytest.mark.parametrize("name", ["berhu", "total variation"])
def test_no_copy_of_the_design_is_made(name):
    A, y, _ = draw(count=400_000, size=10)
    tracemalloc.start()
    rc.fit(A, y, **UNIFORM[name])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * A.nbytes


@pytest.mark.parametrize("count", [200, COUNT])
@pytest.mark.parametrize(
    "losses",
    [
        (rc.L1(), rc.Power(1), rc.Custom(cp.abs), 2 * rc.Quantile(0.5), rc.DeadZone(0)),
        (rc.Quantile(0.2), rc.Custom(lambda t: cp.maximum(0.2 * t, -0.8 * t))),
        (rc.Huber(1.5, scale=1), rc.Custom(lambda t: cp.huber(t, 1.5) / 2)),
    ],
    ids=["absolute", "quantile", "huber"],
)
def test_one_objective_gives_one_scale_and_one_set_of_outliers(losses, count):
    A, y, _ = draw(count=count)
    first, *others = (rc.fit(A, y, loss) for loss in losses)
    for fit in others:
        assert fit.scale == pytest.approx(first.scale, rel=1e-9)
        np.testing.assert_array_equal(fit.outliers, first.outliers)
        np.testing.assert_allclose(fit.outlier_sizes, first.outlier_sizes, atol=1e-8)
        np.testing.assert_allclose(
            fit.inference().standard_errors, first.inference().standard_errors, 1e-6
        )
