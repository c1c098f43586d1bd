"""Simulated drives with a known truth. Real ones are in test_real_data.py."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import robustcvx as rc
from robustcvx import gnss
from robustcvx.cli import main
from robustcvx.gnss.geodesy import local_axes
from robustcvx.gnss.trajectory.consistency import group_medians
from robustcvx.gnss.trajectory.loss import code_loss

pytest.importorskip("sidereon")

from benchmarks import city

AXES = local_axes(city.BASE)


@pytest.fixture(scope="module")
def orbits(tmp_path_factory):
    path = tmp_path_factory.mktemp("city") / "brdc.nav"
    path.write_text(city.navigation(3000, "GRECJ"))
    return path


@pytest.fixture(scope="module")
def drives(orbits):
    kinds = {"exact": {"buildings": 0, "noise": 0}, "open": {"buildings": 0}, "city": {}}
    return {name: city.observe(orbits, np.arange(60), **kind) for name, kind in kinds.items()}


@pytest.fixture
def drive(drives):
    return lambda name: copy.deepcopy(drives[name])


@pytest.fixture
def fit(orbits, tmp_path):
    def run(drive, rows=slice(None), **options):
        (tmp_path / "rover.obs").write_text(drive.rinex(rows))
        return gnss.fit_trajectory(tmp_path / "rover.obs", orbits, **options)

    return run


def worst(drive, track):
    return drive.horizontal_errors(track)[0].max()


def count(track, kind):
    return track.rows[kind].stop - track.rows[kind].start


@pytest.mark.parametrize("systems", ["all", "G", "R", "E", "C", "galileo,qzss"])
def test_exact_data_give_the_true_position_and_velocity(drive, fit, systems):
    exact = drive("exact")
    track = fit(exact, slice(20), systems=systems, elevation_mask=5, acceleration=100)
    assert track.fit.status == "optimal"
    assert track.xyz == pytest.approx(exact.xyz[:20], abs=0.1)
    seconds = exact.time[:20] - city.START
    velocity = (city.path(seconds + 0.01) - city.path(seconds - 0.01)) / 0.02
    assert track.velocity == pytest.approx(velocity, abs=0.03)
    if systems == "all":
        biases = {s: track.fit.coefficients[f"bias[{s}]"] for s in "RECJ"}
        assert biases == pytest.approx({s: city.SYSTEMS[s][5] for s in "RECJ"}, abs=0.05)


def test_the_one_sided_loss_beats_huber_which_beats_least_squares(drive, fit):
    streets = drive("city")
    track = fit(streets)
    others = track.refit(loss=rc.Huber()), track.refit(loss=rc.L2())
    ours, huber, squares = (np.median(streets.horizontal_errors(t)[0]) for t in (track, *others))
    assert ours < min(2, huber) and huber < squares / 2
    assert fit(streets, loss=rc.L2()).xyz == pytest.approx(others[1].xyz, abs=1e-3)


def test_the_optimum_is_clarabels(drive, fit):
    track = fit(drive("city"), slice(12))
    assert rc.solve(track.problem, "clarabel").objective == pytest.approx(track.fit.objective, 1e-6)


def test_the_ellipses_hold_the_truth_without_being_vast(orbits, fit):
    drives = [city.observe(orbits, np.arange(50) + 400 * k, systems="GE", seed=k) for k in range(6)]
    squares = np.concatenate([d.horizontal_errors(fit(d))[1] for d in drives])
    # χ² with two degrees of freedom has the median 1.386, and is below 5.991 in 95% of cases.
    assert (squares < 5.991).mean() > 0.8
    assert 0.4 < np.sqrt(np.median(squares) / 1.386) < 1.5


def test_a_higher_rate_does_not_shrink_the_ellipses(orbits, fit):
    fast = city.observe(orbits, np.arange(200) / 10, systems="GE")
    every, tenth = fit(fast), fit(fast, slice(None, None, 10))
    assert np.median(every.enu_sd / np.median(tenth.enu_sd, axis=0)) > 0.7
    assert worst(fast, every) < 3 * np.hypot(*every.enu_sd.max(axis=0)[:2])


@pytest.mark.parametrize(
    "missing", ["doppler", "phase", "strength", "doppler phase", "doppler phase strength"]
)
def test_any_measurement_but_code_may_be_missing(drive, fit, missing):
    sky = drive("open")
    for name in missing.split():
        getattr(sky, name)[:] = np.nan
    track = fit(sky, slice(20))
    assert worst(sky, track) < 2
    for kind in ("doppler", "phase"):
        assert (count(track, kind) == 0) == (kind in missing)


@pytest.mark.parametrize("rows", [[7], [0, 59], [0, 1, 2, 40, 41]])
def test_any_spacing_of_epochs_will_do(drive, fit, rows):
    sky = drive("open")
    track = fit(sky, rows)
    assert len(track) == len(rows) and worst(sky, track) < 2


def test_a_tunnel_is_bridged_with_a_wider_ellipse_and_the_ends_are_not_extended(drive, fit):
    sky = drive("open")
    sky.code[:3] = sky.code[25:35] = np.nan
    track = fit(sky)
    assert [skip.epoch for skip in track.skipped] == [0, 1, 2]
    assert track.epoch[track.satellites == 0].tolist() == list(range(25, 35))
    assert track.enu_sd[27, 0] > 1.5 * track.enu_sd[5, 0]
    assert sky.horizontal_errors(track)[1].max() < 13.8


@pytest.mark.parametrize(
    ("table", "metres", "links"),
    [
        ("code", 299792.458 * (np.arange(60) >= 30) / 100, 58),
        ("code", 20.0 * (np.arange(60) >= 30), 58),
        ("code", np.random.default_rng(0).normal(0, 10, 60), 0),
        ("code", 29.0 * np.arange(60), 0),
        ("phase", -29.0 * np.arange(60), 59),
    ],
)
def test_a_clock_term_of_code_or_phase_alone_moves_nothing(drive, fit, table, metres, links):
    exact = drive("exact")
    cycles = 1575.42e6 / city.C if table == "phase" else 1.0
    getattr(exact, table)[:] += cycles * metres[:, None]
    track = fit(exact, systems="GE")
    assert count(track, "clock") == 2 * links
    assert track.xyz == pytest.approx(exact.xyz, abs=0.1)


def test_wild_values_and_unflagged_slips_move_little(drive, fit):
    sky = drive("open")
    clean, seen = fit(sky), np.flatnonzero(sky.strength[0] > 45)
    sky.code[0, seen[0]] += 3e5
    sky.code[30, seen[1]] -= 4e6
    sky.doppler[20, seen[2]] += 1e4
    sky.phase[40:, seen[3]] += 1e5
    sky.phase[45:, seen[4]] += 1
    track = fit(sky)
    assert track.xyz == pytest.approx(clean.xyz, abs=0.1)
    assert sky.names[seen[1]] in track.flagged[30]


def test_doppler_of_the_wrong_sign_is_turned_round(drive, fit):
    sky = drive("open")
    expected = fit(sky, slice(10)).xyz
    sky.doppler *= -1
    with pytest.warns(gnss.RinexWarning, match="Doppler of the wrong sign"):
        assert fit(sky, slice(10)).xyz == pytest.approx(expected, abs=1e-6)


def test_doppler_in_another_unit_is_left_out(drive, fit):
    sky, without = drive("open"), drive("open")
    without.doppler[:] = np.nan
    sky.doppler *= 0.19
    with pytest.warns(gnss.RinexWarning, match="has Doppler that contradicts the code"):
        track = fit(sky, slice(10))
    assert track.xyz == pytest.approx(fit(without, slice(10)).xyz, abs=1e-6)


def test_time_tags_in_another_scale_do_not_pass(drive, orbits, tmp_path):
    text, path = drive("open").rinex(slice(10)), tmp_path / "rover.obs"
    path.write_text(text.replace("> 2022 03 07 04 00  ", "> 2022 03 07 04 00 2"))
    with pytest.warns(gnss.RinexWarning, match="check that the time tags are in GPS time"):
        gnss.fit_trajectory(path, orbits)
    path.write_text(text.replace("OBSERVATION DATA    M", "OBSERVATION DATA    R"))
    with pytest.raises(rc.InputError, match="time tags in GLO"):
        gnss.fit_trajectory(path, orbits)


def test_base_files_of_two_stations_get_warnings(drive, fit, orbits, tmp_path):
    sky, paths = drive("open"), [tmp_path / "one.obs", tmp_path / "other.obs"]
    paths[0].write_text(city.observe(orbits, np.arange(40), moving=False).rinex())
    paths[1].write_text(sky.rinex(slice(40, None)).replace("-3959347.0", "-3959047.0"))
    with pytest.warns(gnss.RinexWarning) as caught:
        fit(sky, base=paths, base_position=city.BASE)
    for words in ("other.obs has another position", "files are of one station"):
        assert any(words in str(warning.message) for warning in caught)


def test_a_base_removes_shared_errors_and_may_lack_systems_and_epochs(drive, fit, orbits, tmp_path):
    sky, path = drive("open"), tmp_path / "base.obs"
    station = city.observe(orbits, np.arange(0, 61, 10), systems="GRE", moving=False, noise=1)
    path.write_text(station.rinex())
    alone, helped = (
        fit(sky, systems="GE", **base) for base in ({}, {"base": path, "base_position": city.BASE})
    )
    errors = [np.linalg.norm(t.xyz - sky.xyz, axis=1).mean() for t in (alone, helped)]
    assert errors[1] < errors[0] / 2
    assert (set(alone.quality), set(helped.quality)) == ({5}, {4})
    path.write_text(station.rinex(slice(4)))
    with pytest.warns(gnss.RinexWarning, match="does not cover 29 epochs"):
        partly = fit(sky, base=path, base_position=city.BASE)
    assert partly.quality.tolist() == [4] * 31 + [5] * 29 and worst(sky, partly) < 2


def test_the_antenna_height_lowers_the_track(drive, fit):
    antenna, ground = (fit(drive("open"), slice(5), antenna_height=h).xyz for h in (0, 1.8))
    assert (antenna - ground) @ AXES.T == pytest.approx(np.tile([0, 0, 1.8], (5, 1)), abs=2e-3)


def test_limits_can_be_added_and_the_result_stored(drive, fit):
    track = pickle.loads(pickle.dumps(fit(drive("city"), slice(20))))
    climb = sparse.eye_array(len(track.fit.x), format="csr")[track.columns("v_up")]
    level = track.refit(constraints=[rc.Linear(climb, -0.01, 0.01)])
    assert np.abs(track.velocity[:, 2]).max() > 0.1
    assert np.abs(level.velocity[:, 2]).max() <= 0.01 + 1e-9 and level.fit.status == "optimal"
    with pytest.raises(rc.InputError, match="but not los"):
        track.refit(los=rc.L1())
    with pytest.raises(rc.InputError, match="state must be"):
        track.columns("height")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"systems": "GX"}, "systems must be"),
        ({"doppler_sigma": 0}, "doppler_sigma must be"),
        ({"antenna_height": np.nan}, "antenna_height must be"),
        ({"elevation_mask": 89.9}, "above the elevation mask"),
        ({"systems": "J"}, "none has sound code from four"),
        ({"base_position": city.BASE}, "needs the base's observations"),
        ({"base": 3}, "base must be a path"),
    ],
)
def test_bad_options_are_named(drive, fit, options, message):
    with pytest.raises(rc.InputError, match=message):
        fit(drive("open"), slice(3), **options)


def test_the_code_loss_follows_the_skew():
    rng = np.random.default_rng(0)
    assert code_loss(5 * rng.laplace(size=20000)).above == pytest.approx(1.345, rel=0.05)
    # Half of the values on each side of zero, with exponential tails of means 5 and 10.
    skewed = np.r_[-rng.exponential(5, 20000), rng.exponential(10, 20000)]
    assert code_loss(skewed).above == pytest.approx(1.345 / 2, rel=0.05)


@given(st.lists(st.tuples(st.integers(0, 4), st.floats(-9, 9) | st.just(np.nan)), max_size=30))
def test_group_medians_are_pandas(pairs):
    groups, values = np.array(pairs).reshape(-1, 2).T
    expected = pd.Series(values).groupby(groups).median().reindex(range(5))
    found = group_medians(values, groups.astype(int), 5)[0]
    assert found == pytest.approx(expected.to_numpy(), nan_ok=True)


def test_the_commands_run_on_the_example_files(tmp_path, capsys, request):
    folder = request.config.rootpath / "examples" / "gnss"
    streets, rover, base = (folder / f"{name}.obs.gz" for name in ("city", "rover", "base"))
    truth = pd.read_csv(folder / "truth.csv")[["x", "y", "z"]].to_numpy()
    table, pos, plot = (tmp_path / name for name in ("t.csv", "t.pos", "t.png"))
    assert main(["trajectory", streets, folder / "brdc.nav", "-o", table, "--plot", plot]) == 0
    assert pd.read_csv(table)[["x", "y", "z"]].to_numpy() == pytest.approx(truth, abs=6)
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert "120 of 120 epochs" in capsys.readouterr().out
    for command, quality, tolerance in (
        (["trajectory", rover, folder / "brdc.nav", "--base", base, "--loss", "l1"], 4, 0.5),
        (["gnss", rover, base, folder / "brdc.nav", "--systems", "all", "--smoothed"], 2, 0.3),
    ):
        assert main([*command, "-o", pos]) == 0
        rows = np.loadtxt(pos, comments="%")
        assert rows[:, 2:5] == pytest.approx(truth, abs=tolerance) and set(rows[:, 5]) == {quality}
