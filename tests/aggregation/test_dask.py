"""Fits of Dask collections: the same answers as in memory, and clear refusals."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import robustcvx as rc

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")

UNEVEN = (3, 0, 9000, 1, 0, 2996, 0)
LOSSES = [rc.L2(), rc.L1(), rc.Quantile(0.2), rc.Huber(), rc.Power(4), rc.Minimax()]


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def data(count=12_000, size=4):
    rng = np.random.default_rng(1)
    A = np.c_[np.ones(count), rng.standard_normal((count, size - 1))]
    return A, A @ np.arange(1.0, size + 1) + rng.standard_t(3, count)


def lazy(values, chunks=UNEVEN):
    return da.from_array(values, chunks=(chunks, *values.shape[1:]))


def assert_same(fit, expected):
    assert fit.status == "optimal"
    assert fit.objective == pytest.approx(expected.objective, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_sorted_uneven_and_empty_partitions_give_the_in_memory_fit(loss):
    A, y = data()
    order = np.argsort(y)
    A, y = A[order], y[order]
    fit, expected = rc.fit(lazy(A), lazy(y), loss), rc.fit(A, y, loss, solver="interior-point")
    assert_same(fit, expected)
    assert isinstance(fit.residuals, da.Array)
    np.testing.assert_allclose(fit.residuals.compute(), y - A @ fit.x, atol=1e-12)
    assert fit.scale == pytest.approx(expected.scale, rel=1e-6)
    np.testing.assert_array_equal(fit.outliers, expected.outliers)
    np.testing.assert_allclose(fit.outlier_sizes, expected.outlier_sizes, atol=1e-5)
    assert "optimal" in fit.summary()


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_sigma_weights_limits_and_a_penalty(loss):
    A, y = data()
    rng = np.random.default_rng(2)
    sigma, weights = rng.uniform(0.5, 2, len(y)), rng.integers(0, 3, len(y))
    limit = 1.1 * rc.fit(A, y, rc.Minimax(), weights=weights).objective
    shared = {
        "constraints": [rc.MaxShift(limit), rc.Bounds(upper=9), rc.Linear([0, 1, 1, 0], upper=4.9)],
        "penalty": rc.Ridge(0.01),
    }
    fit = rc.fit(lazy(A), lazy(y, 5000), loss, sigma=lazy(sigma), weights=weights, **shared)
    expected = rc.fit(A, y, loss, sigma=sigma, weights=weights, solver="interior-point", **shared)
    assert_same(fit, expected)


@pytest.mark.parametrize("count", [1, 4, 9, 300])
@pytest.mark.parametrize("loss", LOSSES, ids=repr)
@pytest.mark.filterwarnings("ignore::robustcvx.errors.RankWarning")
def test_few_rows(loss, count):
    A, y = data(count)
    assert_same(rc.fit(lazy(A, 100), lazy(y, 100), loss), rc.fit(A, y, loss))


def test_a_filtered_parquet_frame_keeps_its_names(tmp_path):
    A, y = data()
    frame = pd.DataFrame(A, columns=list("abcd")).assign(a=1, y=y, note="text")
    dd.from_pandas(frame, npartitions=5).to_parquet(tmp_path)
    table = dd.read_parquet(tmp_path)
    table, frame = table[table.b > -1], frame[frame.b > -1]
    fit = rc.fit(table[list("abcd")], table.y, rc.L1(), sigma=2)
    assert_same(fit, rc.fit(frame[list("abcd")], frame.y, rc.L1(), sigma=2))
    assert list(fit.coefficients) == list("abcd")
    np.testing.assert_allclose(fit.predict(table).compute(), fit.predict(frame))


def test_each_pass_reads_a_partition_once_and_residuals_read_nothing():
    A, y = data()
    reads = []

    def read(start):
        reads.append(start)
        return np.c_[A, y][start : start + 6000]

    table = da.vstack([da.from_delayed(dask.delayed(read)(k), (6000, 5), float) for k in (0, 6000)])
    fit = rc.fit(table[:, :4], table[:, 4], rc.Huber())
    assert len(reads) == 2 * int(fit.message.split()[0]) <= 2 * 12


def test_certify_judges_any_x_over_all_partitions():
    A, y = data()
    fit = rc.fit(lazy(A), lazy(y), rc.L1())
    assert rc.certify(fit.problem, fit.x).ok
    assert not rc.certify(fit.problem, fit.x + 0.01).ok


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("A", np.nan, r"A has NaN in partition 5, row 6, column 0 \(row 9010 of all\)"),
        ("y", np.inf, "y has infinity in partition 5, row 6"),
        ("sigma", 0.0, "sigma must be positive, but is 0 in partition 5, row 6"),
        ("weights", -1.0, "weights must be zero or more, but is -1 in partition 5, row 6"),
    ],
)
def test_a_bad_value_is_named_with_its_partition(name, value, message):
    A, y = data()
    columns = {"A": A, "y": y, "sigma": np.ones(len(y)), "weights": np.ones(len(y))}
    columns[name][9010] = value
    with pytest.raises(rc.InputError, match=message):
        rc.fit(loss=rc.L1(), **{key: lazy(values) for key, values in columns.items()})


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"cov": np.eye(2)}, "cov"),
        ({"solver": "highs"}, "'highs'"),
        ({"loss": rc.Custom(lambda t: cp.sum_largest(cp.abs(t), 500))}, "Custom"),
        ({"loss": rc.Custom(lambda t: cp.abs(t[:6000]))}, "Custom"),
        ({"loss": rc.Custom(lambda t: cp.abs(t - (np.arange(t.size) > 6000)))}, "Custom"),
        ({"loss": rc.L1() + rc.CVaR(0.01)}, "CVaR"),
        ({"loss": rc.Blocks([(slice(5000), rc.L2()), (slice(5000, None), rc.L1())])}, "Blocks"),
        ({"constraints": [lambda x, r: [r >= 0]]}, "a callable constraint"),
        ({"constraints": [rc.MaxShift(1, rows=[0])]}, "MaxShift with rows"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(options, named):
    A, y = data()
    with pytest.raises(rc.InputError, match=f"{named}.* not supported on Dask"):
        rc.fit(lazy(A), lazy(y), **{"loss": rc.L1(), **options})


@pytest.mark.parametrize("is_frame", [False, True])
def test_a_declaration_sees_the_true_number_of_rows(is_frame):
    A, y = data()
    frame = dd.from_pandas(pd.DataFrame(np.c_[A, y], columns=list("abcdy")), npartitions=3)
    given = (frame[list("abcd")], frame.y) if is_frame else (lazy(A), lazy(y))
    declared = {
        "loss": rc.Custom(lambda t: cp.huber(t, t.size / 6000) / t.size),
        "constraints": [lambda x, r: [x[0] <= -r.size / 6000]],
    }
    fit = rc.fit(*given, **declared)
    assert_same(fit, rc.fit(A, y, **declared, solver="interior-point"))
    assert fit.x[0] == pytest.approx(-2) and rc.certify(fit.problem, fit.x).ok


def test_nothing_else_loads_the_rows():
    A, y = data()
    fit = rc.fit(lazy(A), lazy(y), rc.L2())
    for action in (rc.to_cvxpy, rc.crosscheck, lambda _: fit.leverage):
        with pytest.raises(rc.InputError, match="not supported on Dask"):
            action(fit.problem)


def test_mismatched_and_empty_input():
    A, y = data()
    frame = dd.from_pandas(pd.DataFrame({"a": A[:, 1], "y": y, "t": "text"}), npartitions=3)
    cases = [
        (lazy(A), lazy(y[:-1], 5000), "y has 11999 entries, but there are 12000 rows"),
        (frame[["a"]], frame.y.repartition(npartitions=2), "3 partitions but y has 2"),
        (frame[["a"]], frame.y[frame.y > 0], "partition . has 4000 rows of A but"),
        (frame[["a"]], y, "y is in memory"),
        (frame[["a", "t"]], frame.y, "column 't' of partition . of A is not numeric"),
        (A, lazy(y), "A must be one too"),
        (lazy(A)[:0], lazy(y)[:0], "A is empty"),
    ]
    for design, response, message in cases:
        with pytest.raises(rc.InputError, match=message):
            rc.fit(design, response, rc.L1())


def test_an_infeasible_limit_names_rows_and_the_smallest_limit():
    A, y = data()
    minimax = rc.fit(A, y, rc.Minimax(), solver="interior-point")
    with pytest.raises(rc.InfeasibleError) as caught:
        rc.fit(lazy(A), lazy(y), rc.L1(), sigma=3, constraints=[rc.MaxShift(1)])
    assert caught.value.smallest_limit == pytest.approx(minimax.objective, rel=1e-9)
    assert set(caught.value.rows) == set(np.argsort(-np.abs(minimax.residuals))[:5])


def test_closing_a_worker_during_a_fit_changes_nothing():
    distributed = pytest.importorskip("distributed")
    A, y = data()
    expected = rc.fit(lazy(A, 1000), lazy(y, 1000), rc.Huber())
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}

    class Closer(distributed.SchedulerPlugin):
        """Drops a worker that holds results, in the middle of the third pass."""

        done = 0

        def transition(self, key, start, finish, *args, worker=None, **kwargs):
            if finish == "memory" and "_scan" in str(key):
                self.done += 1
                if self.done == 17:
                    cluster.scheduler.close_worker(worker)

    with (
        dask.config.set(scheduler=None),
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=False, **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        cluster.scheduler.add_plugin(Closer(), name="closer")
        fit = rc.fit(lazy(A, 1000), lazy(y, 1000), rc.Huber())
        assert len(client.nthreads()) == 1
    assert fit.status == "optimal"
    np.testing.assert_allclose(fit.x, expected.x, rtol=1e-13)
