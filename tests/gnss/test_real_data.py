"""Real receivers, against a dual-frequency fixed solution and RTKLIB's errors on the same task."""

import gzip
import runpy

import numpy as np
import pytest

import robustcvx as rc
from benchmarks.gnss_real import Baseline
from robustcvx import gnss

pytest.importorskip("sidereon")

STATIC, KINEMATIC = "gsi_static_2005", "fujisawa_kinematic_2021"


@pytest.fixture(params=[STATIC, KINEMATIC])
def baseline(shared, request):
    return Baseline(shared / "gnss", request.param)


def test_the_errors_are_rtklibs(baseline):
    epochs = baseline.epochs()
    track = gnss.position(epochs)
    assert set(baseline.reference[:, 1].round()) <= set(track.tow.round())
    float_rms = baseline.facts["rtklib_l1_float"]["error_last_half"]["rms"]
    assert baseline.rms(track.tow, track.xyz)[1] <= 1.15 * float_rms
    assert baseline.ours(epochs, window=20)[1] <= 1.15 * float_rms
    code_rms = baseline.facts["rtklib_dgps"]["error_all"]["rms"]
    assert baseline.ours(epochs, code_only=True)[0] <= 1.15 * code_rms


def test_huber_resists_outliers_in_the_code(baseline, tmp_path):
    epochs = baseline.epochs(baseline.spoilt(0, tmp_path))
    assert baseline.ours(epochs)[0] <= 0.7 * baseline.ours(epochs, loss="l2")[0]


def test_outliers_in_the_first_epoch_do_not_decide_a_draw(shared, tmp_path):
    baseline = Baseline(shared / "gnss", STATIC)
    for seed in range(1, 9):
        epochs = baseline.epochs(baseline.spoilt(seed, tmp_path))
        assert baseline.ours(epochs)[0] <= 0.7 * baseline.ours(epochs, loss="l2")[0]


def test_the_second_code_follows_the_first_and_clean_code_is_not_doubted(baseline):
    epochs = baseline.epochs()
    assert np.isfinite(epochs[0].second_code).all()
    assert np.median([np.nanstd(epoch.second_code - epoch.code) for epoch in epochs]) < 1
    assert np.mean([epoch.code_doubt.any() for epoch in epochs]) < 0.02


def test_gzipped_files_read_alike(baseline, tmp_path):
    packed = [tmp_path / f"{path.name}.gz" for path in baseline.files]
    for path, target in zip(baseline.files, packed, strict=True):
        target.write_bytes(gzip.compress(path.read_bytes(), 1))
    assert np.array_equal(baseline.epochs(packed)[-1].code, baseline.epochs()[-1].code)


def test_static_mode_reaches_centimetres(shared):
    baseline = Baseline(shared / "gnss", STATIC)
    track = gnss.position(baseline.epochs(), static=True)
    assert np.linalg.norm(track.xyz[-1] - baseline.facts["rover_ecef"]) < 0.03


def test_the_unflagged_half_cycles_are_found(shared):
    baseline = Baseline(shared / "gnss", KINEMATIC)
    flagged = gnss.read_rinex(
        *baseline.files, base_position=baseline.facts["base_ecef"], detect_slips=False
    )
    pairs = zip(flagged, gnss.mark_slips(flagged), strict=True)
    found = [name for before, after in pairs for name in after.slipped[len(before.slipped) :]]
    # Against the reference track, G20 also jumps by 0.11 m in its last epoch of phase.
    assert found == ["G14"] * 4 + ["G20"]


def test_a_base_at_a_thirtieth_of_the_rate(shared, tmp_path):
    baseline = Baseline(shared / "gnss", KINEMATIC)
    header, *records = baseline.files[1].read_text().split("\n>")
    thinned = tmp_path / "base.obs"
    thinned.write_text("\n>".join([header, *records[::30], records[-1]]))
    track = gnss.position(baseline.epochs([baseline.files[0], thinned, baseline.files[2]]))
    assert len(track) == 360
    assert baseline.rms(track.tow, track.xyz)[1] < baseline.facts["rtklib_dgps"]["error_all"]["rms"]


def scores(shared, truth, track):
    score = runpy.run_path(str(shared / "gnss" / "score.py"))["score"]
    return score(truth, track.tow, track.xyz, track.covariance)


def test_the_city_drive(shared):
    folder = shared / "gnss" / "berlin_potsdamer_2016"
    truth = np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1)
    track = gnss.fit_trajectory(folder / "rover.obs.gz", folder / "brdc.nav.gz")
    ours, squares = (scores(shared, truth, t) for t in (track, track.refit(loss=rc.L2())))
    assert ours["available"] >= 0.99 and ours["inside95"] >= 0.7
    # Half of RTKLIB-EX's best median and a quarter of its 95% error, from figures.json.
    assert ours["median"] < min(13.07, squares["median"]) / 2 and ours["p95"] < 53.23 / 4


def test_open_sky_trajectories_without_a_base(shared, baseline):
    track = gnss.fit_trajectory(baseline.files[0], baseline.files[2])
    found = scores(shared, baseline.reference[:, :5], track)
    assert found["median"] < 2.5 and 0.3 < found["ratio"] < 1.5


def test_galileo_and_qzss_sharpen_the_baseline(shared):
    baseline = Baseline(shared / "gnss", KINEMATIC)
    epochs = gnss.read_rinex(
        *baseline.files, base_position=baseline.facts["base_ecef"], systems="all"
    )
    assert (
        baseline.ours(epochs)[1] < baseline.facts["rtklib_l1_float"]["error_last_half"]["rms"] / 2
    )
