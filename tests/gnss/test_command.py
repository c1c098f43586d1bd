import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from robustcvx import gnss
from robustcvx.cli import main
from robustcvx.report.track import plot_track

pytest.importorskip("sidereon")

from tests.gnss.receivers import BASE, START, truth


def run(paths, *options):
    return main(["gnss", *paths, "--base-position", *BASE, *options])


def test_the_table_and_the_plot(write, tmp_path, capsys):
    assert run(write(), "-o", tmp_path / "track.csv", "--plot", tmp_path / "track.png") == 0
    table = pd.read_csv(tmp_path / "track.csv")
    assert (
        ",".join(table) == "week,tow,x,y,z,east,north,up,sd_east,sd_north,sd_up,satellites,flagged"
    )
    baseline = truth(table.tow.to_numpy() - START)
    assert np.abs(table[["x", "y", "z"]] - BASE - baseline).to_numpy()[30:].max() < 0.3
    # At this base, up is within 0.2° of the radius, and east is square to it and to the pole.
    east = np.cross([0, 0, 1], BASE) / np.hypot(*BASE[:2])
    assert table.east.iloc[-1] == pytest.approx(baseline[-1] @ east, abs=0.3)
    assert table.up.iloc[-1] == pytest.approx(baseline[-1] @ BASE / np.linalg.norm(BASE), abs=15)
    assert table.north.iloc[-1] > 2000
    assert (tmp_path / "track.png").read_bytes().startswith(b"\x89PNG")
    assert "61 of 61 epochs" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--loss l2 --code-only", {"loss": "l2", "code_only": True}),
        ("--smoothed --window 5", {"smoothed": True, "window": 5}),
        ("--static", {"static": True}),
    ],
)
def test_options_reach_the_pos_file(write, records, tmp_path, flags, options):
    paths = write(records[0][:12])
    assert run(paths, *flags.split(), "-o", tmp_path / "track.pos") == 0
    rows = np.loadtxt(tmp_path / "track.pos", comments="%")
    track = gnss.position(gnss.read_rinex(*paths, base_position=BASE), **options)
    assert rows[:, 2:5] == pytest.approx(track.xyz, abs=1e-4)
    assert set(rows[:, 5]) == {4 if "code_only" in options else 2}
    assert rows[:, 12] * abs(rows[:, 12]) == pytest.approx(track.covariance[:, 2, 0], abs=1e-3)


@pytest.mark.skipif(not shutil.which("pos2kml"), reason="needs RTKLIB")
def test_rtklib_reads_the_pos_file(tmp_path):
    track = gnss.position(gnss.simulate(5).epochs)
    (tmp_path / "track.pos").write_text(gnss.format_pos(track))
    subprocess.run(["pos2kml", "-gpx", "-o", "track.gpx", "track.pos"], cwd=tmp_path, check=True)
    assert (tmp_path / "track.gpx").read_text().count('<trkpt lat="45.50') == 5


def test_skipped_epochs_are_reported(write, records, tmp_path, capsys):
    assert run(write(base=records[1][:51]), "-o", "-") == 0
    out, err = capsys.readouterr()
    assert len(out.splitlines()) == 52
    assert "skipped 10 epochs: no base observations" in err


def test_a_moving_rover_called_static_gets_a_warning(write, records, tmp_path, capsys):
    assert run(write(records[0][:12]), "--static", "-o", tmp_path / "track.csv") == 0
    assert "did the rover move?" in capsys.readouterr().err


def test_a_failure_is_one_line_and_loses_nothing(write, tmp_path, capsys):
    paths = write()
    before = paths[0].read_bytes()
    assert run(paths, "-o", paths[0]) == 1
    assert paths[0].read_bytes() == before
    paths[0].write_bytes(before[:200])
    (tmp_path / "track.csv").write_text("earlier")
    assert run(paths, "-o", tmp_path / "track.csv") == 1
    assert (tmp_path / "track.csv").read_text() == "earlier"
    first, second = capsys.readouterr().err.splitlines()
    assert "overwrite an input" in first and "truncated" in second


def test_screening_can_be_turned_off(write, records, tmp_path):
    seen = records[0][0][1]
    min(seen.values())[0] += 50
    paths = write(records[0][:1])
    found = []
    for screen in (True, False):
        assert run(paths, *["--no-screening"] * (not screen), "-o", tmp_path / "track.pos") == 0
        found.append(np.loadtxt(tmp_path / "track.pos", comments="%")[2:5])
        epochs = gnss.read_rinex(*paths, base_position=BASE, screen=screen)
        assert found[-1] == pytest.approx(gnss.position(epochs).xyz[0], abs=1e-4)
    assert np.linalg.norm(found[0] - found[1]) > 0.01


def test_phase_of_the_wrong_sign_gets_a_warning(write, records, tmp_path, capsys):
    for _, seen in records[0]:
        for values in seen.values():
            values[1] *= -1
    assert run(write(records[0][:12]), "-o", tmp_path / "track.csv") == 0
    assert "start a new ambiguity" in capsys.readouterr().err


def test_the_plot_draws_no_line_across_an_outage():
    epochs = gnss.simulate(30).epochs
    plan = plot_track(gnss.position(epochs[:10] + epochs[20:])).axes[0]
    assert np.flatnonzero(np.isnan(plan.lines[0].get_xdata())).tolist() == [10]
