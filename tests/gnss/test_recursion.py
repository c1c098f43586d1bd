from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import robustcvx as rc
from robustcvx import gnss


def batch_baselines(epochs, static=False):
    """Eq. 34 written straight from the epochs, and solved by cvxpy."""
    count = len(epochs)
    baseline, clock = cp.Variable((1 if static else count, 3)), cp.Variable(count)
    residuals, arcs = [], {}
    for k, epoch in enumerate(epochs):
        shift = np.nanmedian(epoch.code)
        model = epoch.directions @ baseline[0 if static else k] + clock[k] + shift
        coded, phased = (np.flatnonzero(np.isfinite(v)) for v in (epoch.code, epoch.phase))
        names = [epoch.satellites[i] for i in phased]
        arcs = {
            name: arcs[name]
            if name in arcs and name not in epoch.slipped
            else cp.Variable() + (epoch.phase[i] - shift)
            for i, name in zip(phased, names, strict=True)
        }
        phase = epoch.phase[phased] - model[phased] - cp.hstack(list(arcs.values()))
        residuals.append((epoch.code[coded] - model[coded]) / epoch.code_sigma[coded])
        residuals.append(phase / epoch.phase_sigma[phased])
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(cp.hstack(residuals), 1.5))))
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-12, tol_feas=1e-11)
    return baseline.value


def only(epoch, keep):
    fields = ("directions", "code", "phase", "code_sigma", "phase_sigma")
    names = [epoch.satellites[i] for i in keep]
    return replace(epoch, satellites=names, **{f: getattr(epoch, f)[list(keep)] for f in fields})


def eventful(speed=100):
    """Satellites that set and rise, code without phase and the reverse, and a loss of lock."""
    epochs = gnss.simulate(100, seed=3, interval=60, speed=speed).epochs
    epochs[0] = only(epochs[0], range(7))
    epochs[4].phase[2] = epochs[6].code[3] = np.nan
    epochs[8] = replace(only(epochs[8], range(1, 8)), slipped=epochs[8].satellites[5:6])
    assert len({name for epoch in epochs for name in epoch.satellites}) > 9
    return epochs


@pytest.mark.parametrize("scenario", ["paper", "eventful", "static"])
def test_the_recursion_reaches_the_batch_optimum(scenario):
    static = scenario == "static"
    epochs = gnss.simulate(100).epochs if scenario == "paper" else eventful(0 if static else 100)
    tracks = [
        gnss.position(epochs, tol=1e-9, static=static, method=method, max_iter=5000)
        for method in ("newton", "frozen")
    ]
    for count in (1, 2, 10, 100):
        expected = batch_baselines(epochs[:count], static)
        for track in tracks:
            assert np.linalg.norm(track.baseline[count - 1] - expected[-1]) < 1e-4
    smoothed = gnss.position(epochs, smoothed=True, static=static)
    assert np.linalg.norm(smoothed.baseline - expected, axis=1).max() < 1e-4


@pytest.mark.parametrize("mode", [{}, {"static": True}, {"code_only": True}])
def test_the_problem_has_the_same_optimum(mode):
    epochs = eventful(speed=0)[:20]
    epochs[12] = only(epochs[12], [])
    problem = gnss.to_problem(epochs, **mode)
    track = gnss.position(epochs, smoothed=True, tol=1e-8, **mode)
    reference = dict(zip(problem.names, rc.solve(problem, "clarabel", tol=1e-9).x, strict=True))
    last = [reference[axis if "static" in mode else f"{axis}[19]"] for axis in "xyz"]
    assert track.baseline[-1] == pytest.approx(last, abs=1e-4)
    assert rc.certify(problem, track.unknowns).ok
    assert not rc.certify(problem, gnss.position(epochs, "l2", smoothed=True, **mode).unknowns).ok


@given(
    seed=st.integers(0, 10**6),
    size=st.sampled_from([10.0, 1e3, 1e6]),
    threshold=st.sampled_from([0.3, 1.5]),
    static=st.booleans(),
)
def test_gross_outliers_and_gaps_still_end_at_zero_gradient(seed, size, threshold, static):
    rng = np.random.default_rng(seed)
    epochs = gnss.simulate(8, seed=seed, interval=120, speed=0).epochs
    for epoch in epochs:
        for values, scale in ((epoch.code, size), (epoch.phase, size / 100)):
            values += scale * rng.normal(size=len(values)) * (rng.random(len(values)) < 0.2)
            values[rng.random(len(values)) < 0.1] = np.nan
    track = gnss.position(epochs, rc.Huber(threshold), smoothed=True, static=static, tol=1e-9)
    problem = gnss.to_problem(epochs, static=static)
    force = np.clip((problem.y - problem.A @ track.unknowns) / problem.sigma, -threshold, threshold)
    assert np.abs(problem.A.T @ (force / problem.sigma)).max() < 1e-4


@pytest.mark.parametrize("window", [1, 7])
@pytest.mark.parametrize("static", [False, True])
def test_a_window_loses_nothing_under_least_squares(window, static):
    epochs = eventful(speed=0)
    full, short = (gnss.position(epochs, "l2", static=static, window=w) for w in (None, window))
    assert short.baseline == pytest.approx(full.baseline, abs=1e-6)
    assert short.covariance == pytest.approx(full.covariance, rel=1e-6, abs=1e-12)
    assert list(short.ambiguities) == list(full.ambiguities)


def test_a_window_keeps_what_the_dropped_epochs_knew():
    flight = gnss.simulate(300)
    full, short = (gnss.position(flight.epochs, window=window) for window in (None, 20))
    forgetful = gnss.position(flight.epochs[-20:])
    assert np.linalg.norm(short.baseline[-1] - full.baseline[-1]) < 0.02
    assert np.linalg.norm(forgetful.baseline[-1] - full.baseline[-1]) > 1


def test_a_window_smooths_with_a_fixed_lag():
    epochs = gnss.simulate(30).epochs
    epochs[20] = only(epochs[20], range(3))
    track = gnss.position(epochs, "l2", window=5, smoothed=True)
    assert track.epoch.tolist() == [k for k in range(30) if k != 20]
    expected = gnss.position(epochs[:15], "l2", smoothed=True).baseline[10]
    assert track.baseline[10] == pytest.approx(expected, abs=1e-6)


def test_a_window_forgets_old_ambiguities():
    positioner = gnss.Positioner(window=5)
    for k, epoch in enumerate(gnss.simulate(100).epochs):
        positioner.update(replace(epoch, slipped=[epoch.satellites[k % 8]]))
        assert len(positioner.ambiguities) <= 8 + 5


def test_code_only_iterations_and_errors_are_in_the_papers_order():
    flight = gnss.simulate(200, code_outliers=(0, 12, 0, 0, 8))
    newton, irls = (
        gnss.position(flight.epochs, code_only=True, tol=0.1, method=m) for m in ("newton", "irls")
    )
    squares = gnss.position(flight.epochs, "l2", code_only=True)
    assert newton.iterations.mean() <= 5 < irls.iterations.mean()
    assert flight.errors(newton).mean() < flight.errors(squares).mean()


def test_every_code_only_method_reaches_the_same_optimum():
    epochs = gnss.simulate(10).epochs
    expected = np.vstack([batch_baselines([epoch]) for epoch in epochs])
    for method in ("newton", "frozen", "irls"):
        track = gnss.position(epochs, code_only=True, tol=1e-8, method=method, max_iter=5000)
        assert track.baseline == pytest.approx(expected, abs=1e-4)


def test_phase_iterations_and_errors_are_in_the_papers_order():
    flight = gnss.simulate(500)
    options = ({"smoothed": True}, {}, {"loss": "l2"})
    smoothed, filtered, squares = (gnss.position(flight.epochs, **kind) for kind in options)
    assert 2 <= filtered.iterations[100:].mean() <= 3
    errors = [flight.errors(track).mean() for track in (smoothed, filtered, squares)]
    assert errors == sorted(errors)
    assert all(flight.epochs[0].satellites[1] in names for names in filtered.flagged[10:])


def test_ambiguities_approach_the_truth():
    flight = gnss.simulate(300, interval=5, code_outliers=(), phase_outliers=())
    found = gnss.position(flight.epochs).ambiguities
    errors = [value - flight.ambiguities[name] for (name, _), value in found.items()]
    assert np.abs(errors).max() < 0.1
    assert np.ptp(errors) < 0.19 / 2


@pytest.mark.parametrize("static", [False, True])
def test_least_squares_covariance_is_the_inverse_normal_matrix(static):
    epochs = eventful(speed=0)[:12]
    problem = gnss.to_problem(epochs, static=static)
    design = problem.A.toarray() / problem.sigma[:, None]
    rows = [problem.names.index(axis if static else f"{axis}[5]") for axis in "xyz"]
    expected = np.linalg.inv(design.T @ design)[np.ix_(rows, rows)]
    track = gnss.position(epochs, "l2", smoothed=True, static=static)
    assert track.covariance[5] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("code_only", [False, True])
def test_huber_covariance_matches_the_scatter(code_only):
    squares = []
    for seed in range(100):
        flight = gnss.simulate(6, seed=seed, code_outliers=(), phase_outliers=())
        track = gnss.position(flight.epochs, code_only=code_only)
        error = track.baseline[-1] - flight.baseline[-1]
        squares.append(error @ np.linalg.solve(track.covariance[-1], error))
    # χ² with three degrees of freedom; the mean of 100 has a standard deviation of 0.25.
    assert 2.2 < np.mean(squares) < 3.8


def test_an_epoch_with_too_few_satellites_is_reported_and_skipped():
    epochs = gnss.simulate(6).epochs
    epochs[0], epochs[3] = only(epochs[0], []), only(epochs[3], range(3))
    epochs[4].code[:] = np.nan
    epochs[5] = replace(epochs[5], directions=np.tile([0.0, 0.0, 1.0], (8, 1)))
    track = gnss.position(epochs)
    assert track.epoch.tolist() == [1, 2]
    assert [skip.reason for skip in track.skipped] == [
        "too few satellites (0)",
        "too few satellites (3)",
        "too few satellites with code (0)",
        "the satellites' geometry does not fix a position",
    ]
    with pytest.raises(rc.InputError, match=r"no epoch gives a position: too few satellites \(3"):
        gnss.position(epochs[3:4])


def test_an_unfinished_solve_warns():
    with pytest.warns(rc.ConvergenceWarning, match="max_iter=1"):
        assert not gnss.position(gnss.simulate(3).epochs, max_iter=1).converged.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "tukey"}, "'huber' or 'l2'"),
        ({"loss": rc.L1()}, "to_problem takes any loss"),
        ({"window": 0}, "window must be"),
        ({"tol": float("nan")}, "tol must be"),
        ({"method": "irls"}, "needs code_only"),
        ({"method": "simplex"}, "method must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(rc.InputError, match=message):
        gnss.position(gnss.simulate(1).epochs, **options)


def test_bad_epochs_are_named():
    first, second = gnss.simulate(2).epochs
    with pytest.raises(rc.InputError, match="epoch 1 is not later"):
        gnss.position([second, first])
    with pytest.raises(rc.InputError, match="another base"):
        gnss.position([first, replace(second, base=second.base + 1)])
    for change, message in [
        ({"code": np.ones(3)}, "code must have shape"),
        ({"phase": np.full(8, np.inf)}, "phase has a value beyond"),
        ({"code_sigma": 0}, "code_sigma must be positive"),
        ({"slipped": ["G99"]}, "slipped names G99"),
        ({"satellites": ["G01"] * 8}, "twice"),
    ]:
        with pytest.raises(rc.InputError, match=message):
            replace(first, **change)


@pytest.mark.parametrize("static", [False, True])
def test_the_filters_work_is_bounded_and_smoothing_is_still_exact(static):
    epochs = [
        replace(epoch, slipped=epoch.satellites[k % 6 :][:3])
        for k, epoch in enumerate(gnss.simulate(50, speed=0).epochs)
    ]
    positioner = gnss.Positioner(static=static)
    for epoch in epochs:
        positioner.update(epoch)
    assert len(positioner._solver.shared) < 80 < len(positioner.ambiguities)
    track = gnss.position(epochs, smoothed=True, static=static)
    assert rc.certify(gnss.to_problem(epochs, static=static), track.unknowns).ok
    bounded, whole = (
        gnss.position(epochs, "l2", smoothed=True, static=static, window=w) for w in (None, 50)
    )
    assert bounded.baseline == pytest.approx(whole.baseline, abs=1e-5)
    assert bounded.covariance == pytest.approx(whole.covariance, rel=1e-5, abs=1e-10)
