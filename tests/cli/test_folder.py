from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from robustcvx.tables import folder

MODEL = "y ~ x + I(x^2) + site"


@pytest.fixture
def data(run, monkeypatch):
    """Three files under name=value folders, one empty, and the same rows as one CSV."""
    monkeypatch.setattr(folder, "_PART_ROWS", 250)
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 5, 900), "s": rng.uniform(1, 2, 900)})
    data["y"] = 1 + 2 * data.x + rng.normal(size=900)
    data.loc[[3, 610], "x"] = np.nan
    data.loc[700, "y"] += 90
    for name, rows in {"a/2": data[:500], "a/10": data[500:600], "b/0": data[600:]}.items():
        Path(f"d/site={name[0]}").mkdir(parents=True, exist_ok=True)
        rows.to_parquet(f"d/site={name}.parquet", row_group_size=120)
    data[:0].to_parquet("d/site=a/0.parquet")
    Path("d/_SUCCESS").touch()
    data["site"] = ["a"] * 600 + ["b"] * 300
    data.to_csv("whole.csv", index=False)
    return data


@pytest.mark.parametrize("options", [["--loss", "l1"], ["--sigma", "s", "--bound", "x<=1.5"]])
def test_a_folder_gives_the_fit_of_the_whole_table(run, data, options):
    whole = run("fit", "whole.csv", MODEL, "--json", "-o", "whole.parquet", *options).json
    ran = run("fit", "d", MODEL, "--json", "-o", "r.parquet", "--plot", "p.png", *options)
    result = ran.json
    assert result["status"] == "optimal" and "dropped 2 of 900 rows" in ran.err
    assert result["objective"] == pytest.approx(whole["objective"], rel=1e-9)
    assert result["coefficients"] == pytest.approx(whole["coefficients"], rel=1e-5, abs=1e-6)
    assert result["outliers"] == [line - 1 for line in whole["outliers"]]
    assert result["outlier_ids"][result["outliers"].index(701)] == "site=b/0.parquet:101"
    ours, theirs = pd.read_parquet("r.parquet"), pd.read_parquet("whole.parquet")
    assert ours.row.tolist() == (theirs.line - 1).tolist()
    np.testing.assert_allclose(ours.residual, theirs.residual, atol=1e-4)


def test_on_a_cluster(run, data):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        options = ["--loss", "l2", "--json", "--scheduler", cluster.scheduler_address]
        result = run("fit", "d", "y ~ x", *options).json
        assert cluster.workers[0].state.executed_count > 0
    complete = data.dropna()
    expected = np.polyfit(complete.x, complete.y, 1)[::-1]
    assert list(result["coefficients"].values()) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["y ~ xx"], "did you mean 'x'"),
        (["y ~ poly(x, 2)"], "poly() needs a whole column"),
        (["y ~ x", "--tls"], "--tls cannot be used on a folder"),
        (["y ~ x", "--loss", "mm"], "is not supported on a folder"),
        (["y ~ x", "--max-shift", "3"], "site=b/0.parquet:101"),
        (["y ~ x", "-o", "d/new.parquet"], "input"),
        (["y ~ x", "--scheduler", "nonsense://"], "--scheduler"),
    ],
)
def test_refusals(run, data, arguments, cause):
    ran = run("fit", "d", *arguments)
    assert ran.code == 1 and cause in ran.err.splitlines()[-1]


def test_a_bad_scheduler_address_does_not_outlive_its_command(run, data):
    import dask

    with dask.config.set(scheduler="threads"):
        assert run("fit", "d", "y ~ x", "--scheduler", "nonsense://").code == 1
        assert dask.config.get("scheduler") == "threads"


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda rows: rows.assign(y=[1, np.inf]), "z.parquet, row 2: 'inf' in column 'y'"),
        (lambda rows: rows.assign(s=[1, -1]), "z.parquet, row 2: column 's' has -1"),
        (lambda rows: rows.assign(x=["1", "one"]), "z.parquet, row 2: 'one'"),
        (lambda rows: rows.drop(columns="x"), "z.parquet has no column 'x'"),
    ],
)
def test_a_fault_in_one_file_names_it(run, data, spoil, cause):
    spoil(data[:2]).to_parquet("d/z.parquet")
    ran = run("fit", "d", "y ~ x", "--sigma", "s")
    assert ran.code == 1 and cause in ran.err


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ("--errors classical", 1e-6),
        ("--errors a-priori --loss l2 --sigma s", 1e-6),
        ("--errors sandwich --loss power:4 --weights s", 1e-6),
        ("--errors sandwich --loss l1", 0.1),  # the kernel's width comes from a sample
    ],
)
def test_a_folder_gives_the_intervals_of_the_whole_table(run, data, options, tolerance):
    ends = (
        run("fit", source, MODEL, "--json", *options.split()).json["uncertainty"]["intervals"]
        for source in ("d", "whole.csv")
    )
    ours, theirs = (np.diff(list(intervals.values())) for intervals in ends)
    np.testing.assert_allclose(ours, theirs, rtol=tolerance)


def test_a_folder_refuses_the_bootstrap_in_the_commands_terms(run, data):
    error = run("fit", "d", "y ~ x", "--errors", "bootstrap").err
    assert "not supported on a folder" in error and "compute()" not in error
