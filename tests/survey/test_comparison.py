import csv
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import robustcvx as rc
from robustcvx.cli import main
from robustcvx.report import plot_comparison
from robustcvx.report.comparison import comparison_report
from robustcvx.survey import Network, NetworkWarning, compare, read_network
from tests.survey.epochs import landslide, observe

pytestmark = pytest.mark.filterwarnings("ignore::robustcvx.survey.NetworkWarning")
ROOT = Path(__file__).parents[2]
GAMA = ROOT.parent / "shared" / "field" / "gama-two-epochs"
DAM = [ROOT / "examples" / f"dam-{season}.gkf" for season in ("spring", "autumn")]


def epochs(before, after, random, given=None, loss=None, **options):
    starts = before, before if given is None else given
    return [
        observe(true, start, random, **options).adjust(loss or rc.L2())
        for true, start in zip((before, after), starts, strict=True)
    ]


def levelling(rises, fix=None, names="ABCDEF"):
    network = Network(rescale=False)
    for name in names[: len(rises)]:
        network.add_point(
            name, z=0, **({"datum": "z"} if fix is None else {"fix": "z" * (name == fix)})
        )
    for i in range(len(rises)):
        for j in range(i):
            network.add("dh", names[i], names[j], rises[j] - rises[i], stdev=1)
    return network.adjust(rc.L2())


def test_four_of_twelve_that_move_together_are_named():
    named = 0
    for seed in range(10):
        before, after, moved = landslide(random := np.random.default_rng(seed))
        result = compare(*epochs(before, after, random))
        named += result.moved == moved
        shifts = result.shifts[["dx_mm", "dy_mm"]]
        assert np.abs(shifts - 1e3 * (after - before)).max(axis=None) < 6
    assert named >= 9


@settings(max_examples=6, deadline=None, derandomize=True)
@given(
    st.floats(-3.1, 3.1),
    st.sampled_from(
        [(2, ("distance",)), (2, ("direction",)), (3, ("s-distance",)), (3, ("distance", "dh"))]
    ),
)
def test_the_second_epochs_frame_does_not_matter(turn, case):
    size, kinds = case
    before, after, moved = landslide(np.random.default_rng(1), 9, 3, 0.05, size=size)
    frame = np.eye(size)
    frame[:2, :2] = [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    same, turned = (
        compare(*epochs(before, after, np.random.default_rng(2), start, kinds=kinds))
        for start in (before, before @ frame + 5e3)
    )
    assert same.moved == turned.moved == moved
    columns = ["dx_mm", "dy_mm", "major_mm", "test"]
    np.testing.assert_allclose(turned.shifts[columns], same.shifts[columns], rtol=1e-2, atol=0.02)


def test_levelling_by_hand():
    result = compare(levelling([0, 1, 2, 3, 4]), levelling([0, 1, 2, 3, 4.01]))
    # All differences of five points give each height the variance 1/5, as if independent. Against
    # the mean of four others, and over two epochs, that is 2 (1/5 + 1/20) = 1/2.
    row = result.shifts.loc["E"]
    assert (row["dz_mm"], row["sz_mm"], row["test"]) == pytest.approx((10, 0.5**0.5, 200))
    assert row["critical"] == pytest.approx(10.828, abs=1e-3)
    assert (result.moved, result.stable) == (["E"], list("ABCD"))
    assert pickle.loads(pickle.dumps(result)).moved == ["E"]


def test_stable_points_have_uniform_p_values():
    from scipy.stats import kstest

    before = landslide(random := np.random.default_rng(3), 8)[0]
    adjusted = [observe(before, before, random).adjust(rc.L2()) for _ in range(30)]
    results = [compare(*adjusted[at : at + 2], significance=1e-9) for at in range(0, 30, 2)]
    assert kstest([result.p_value for result in results], "uniform").pvalue > 0.01
    assert np.mean([result.shifts["p_value"] for result in results]) == pytest.approx(0.5, abs=0.1)


def test_a_blunder_is_no_move():
    before, after, moved = landslide(random := np.random.default_rng(4))
    first, second = observe(before, before, random), observe(after, before, random)
    second.add("distance", 0, 1, np.linalg.norm(after[0] - after[1]) + 0.3, stdev=1)
    assert compare(first.adjust(rc.L1()), second.adjust(rc.Huber())).moved == moved
    with pytest.warns(NetworkWarning, match="blunder looks like a move"):
        compare(first.adjust(rc.L2()), second.adjust(rc.L2()))


def test_reference_points_hold_against_a_majority():
    first, second = levelling([0] * 6), levelling([0, 0, 0.02, 0.02, 0.02, 0.02])
    assert compare(first, second).moved == ["A", "B"]
    assert compare(first, second, reference=["A", "B"]).moved == list("CDEF")


def test_an_even_split_is_said_to_be_in_doubt():
    result = compare(levelling([0] * 6), levelling([0, 0, 0, 0.02, 0.02, 0.02]))
    assert "datum is in doubt" in result.notes[0] and "almost as well" in result.notes[1]


def test_a_fixed_point_that_moved():
    first, second = levelling([0] * 5, "A"), levelling([-0.02, 0, 0, 0, 0], "A")
    assert "taken to be stable" in compare(first, second).notes[0]
    assert compare(first, levelling([-0.02, 0, 0, 0, 0])).moved == ["A"]


@pytest.mark.skipif(not GAMA.exists(), reason="needs the shared field data")
def test_gamas_shifts_and_their_covariance():
    result = compare(*(read_network(GAMA / f"data-{k}.gkf").adjust(rc.L2()) for k in (1, 2)))
    lines = [line.split() for line in (GAMA / "data-1-2.txt").read_text().splitlines()]
    lines = [line for line in lines if line and line[0] != "#"]
    want = {line[0]: [1e3 * float(value) for value in line[4:6]] for line in lines[:7]}
    shifts = result.shifts.loc[list(want)]
    np.testing.assert_allclose(shifts[["dx_mm", "dy_mm"]], list(want.values()), atol=0.011)
    variances = [float(line[0]) for line in lines[8:]]
    np.testing.assert_allclose(np.ravel(shifts[["sx_mm", "sy_mm"]]) ** 2, variances, rtol=1e-4)


def test_bad_input():
    one = levelling([0, 1, 2])
    for other, options, message in [
        (Network(), {}, "must be the result of network.adjust"),
        (levelling([0, 1, 2], names="XYZ"), {}, "no point in common"),
        (levelling([0, 1, 2], names="AYZ"), {}, "too few points"),
        (one, {"reference": ["Q"]}, "not in both epochs: Q"),
        (one, {"reference": []}, "too few to hold the datum"),
        (one, {"significance": 2}, "between 0 and 1"),
    ]:
        with pytest.raises(rc.InputError, match=message):
            compare(one, other, **options)


@pytest.mark.parametrize("loss", [rc.L1(), rc.L2()], ids=repr)
def test_a_free_adjustment_names_a_moved_datum_point(loss):
    before, after, _ = landslide(random := np.random.default_rng(5), 7, 1, 0.06, clustered=False)
    with pytest.warns(NetworkWarning, match=r"Datum point 0 \((59|60|61)\.\d mm\) has moved"):
        observe(after, before, random).adjust(loss)


def test_rough_approximations_are_no_moves():
    before = landslide(random := np.random.default_rng(6))[0]
    for rough in (before.round(1), before + random.normal(0, 0.05, before.shape)):
        assert not [n for n in observe(before, rough, random).adjust(rc.L2()).notes if "Datum" in n]


def test_names_stay_text():
    names = ["<b>", "$x$", "C", "D"]
    result = compare(levelling([0] * 4, names=names), levelling([0.02, 0, 0, 0], names=names))
    assert "<b>" not in comparison_report(result)
    assert plot_comparison(result).axes[0].get_xticklabels()[1].get_text() == r"\$x\$"


def test_the_command_on_the_example(capsys, tmp_path):
    files = ["-o", tmp_path / "shifts.csv", "--report", tmp_path / "dam.html"]
    assert main(["compare", *DAM, *files, "--json"]) == 0
    # The example was simulated with these moves.
    assert json.loads(capsys.readouterr().out)["moved"] == ["P5", "C2", "C3"]
    rows = {r["id"]: r for r in csv.DictReader((tmp_path / "shifts.csv").read_text().splitlines())}
    assert float(rows["C3"]["dx_mm"]) == pytest.approx(-11, abs=2)
    assert "3 of 10 points moved" in (tmp_path / "dam.html").read_text("utf-8")


def hillside(tmp_path, *, stretch=0.0, order=1, points=None, **earth):
    head, *rows = csv.reader((ROOT / "examples" / "hillside.csv").read_text().splitlines())
    rows = [[*row[:4], float(row[4]) * (1 + stretch), *row[5:]] for row in rows[::order]]
    (tmp_path / "data").write_text("\n".join(",".join(map(str, row)) for row in (head, *rows)))
    if points:
        (tmp_path / "points").write_text("id,east,north,z,datum\n" + points)
    return read_network(tmp_path / "data", points and tmp_path / "points", **earth).adjust(rc.L2())


def pillars(rise=0):
    return f"T1,652300,5262100,{742.31 + rise},xyz\nT2,653150,5262480,{811.56 + rise},xyz\n"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("earth", [{"curvature": True}, {"crs": "EPSG:25832", "points": pillars()}])
def test_distances_hold_the_scale_on_the_curved_earth(tmp_path, earth):
    if "crs" in earth:
        pytest.importorskip("pyproj")
    result = compare(hillside(tmp_path, **earth), hillside(tmp_path, stretch=50e-6, **earth))
    assert result.moved


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("frame", [{"order": -1}, {"points": pillars()}, {"points": pillars(-700)}])
def test_local_frames_on_the_curved_earth_may_count_from_any_height(tmp_path, frame):
    first, second = (hillside(tmp_path, curvature=True, **more) for more in ({}, frame))
    assert compare(first, second).shifts["shift_mm"].max() < 0.01
