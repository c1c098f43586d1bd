"""What instruments and offices write, made here from known points."""

import json
import math

import numpy as np
import pytest

import robustcvx as rc
from robustcvx.cli import main
from robustcvx.survey import Instrument, Network, read_network
from tests.survey.networks import reading, worst_error

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TRUTH = {"S1": (0, 0, 10), "7": (31, 42, 13), "K2": (-25, 30, 8), "S2": (12, -47, 11)}
CONTROL = "id,x,y,z\nS1,0,0,10\n7,31,42,13\nfar,900,900,0\n"
HI, HT = 1.6, 1.3


def sights():
    """Station, target, direction and zenith angle in gon, and slope distance, as I II, II I."""
    for a in ("S1", "S2"):
        for at, b in enumerate(name for name in TRUTH if name != a):
            raised = {a: np.add(TRUTH[a], (0, 0, HI)), b: np.add(TRUTH[b], (0, 0, HT))}
            hz, v, d = (reading(raised, k, a, b) for k in ("direction", "z-angle", "s-distance"))
            yield from [(a, b, hz, v, d), (a, b, (hz + 200) % 400, 400 - v, d)][:: 1 - 2 * (at % 2)]


def packed(gon):
    tenths = round(gon * 0.9 * 36000)
    return tenths // 36000 + tenths // 600 % 60 / 100 + tenths % 600 / 1e5


@pytest.fixture
def read(tmp_path):
    def run(content, points=None, **options):
        (tmp_path / "data").write_text(content)
        if points:
            (tmp_path / "points").write_text(points)
        return read_network(tmp_path / "data", points and tmp_path / "points", **options)

    return run


ANGLES = {
    2: lambda g: g * 1e5,
    3: lambda g: g * 0.9e5,
    4: lambda g: packed(g) * 1e5,
    5: lambda g: g * 16e4,
}
LENGTHS = {0: 1e3, 1: 1e3 / 0.3048, 6: 1e4, 7: 1e4 / 0.3048, 8: 1e5}


def gsi(width=8, angle=2, length=0, coded=False):
    def word(head, data):
        return f"{head:.<6}+{data if isinstance(data, str) else round(data):0>{width}} "

    lines, station = [], None
    for a, b, hz, v, d in sights():
        if a != station and coded:
            lines.append(
                word("410001", 2) + word("42", a) + word(f"43...{length}", HI * LENGTHS[length])
            )
        elif a != station:
            lines.append(word("110001", a) + word(f"88..1{length}", HI * LENGTHS[length]))
        station = a
        angles = word(f"21.32{angle}", ANGLES[angle](hz)) + word(f"22.32{angle}", ANGLES[angle](v))
        lengths = word(f"31..0{length}", d * LENGTHS[length]) + word(
            f"87..1{length}", HT * LENGTHS[length]
        )
        lines.append(word("110002", b) + angles + lengths)
    return "".join("*" * (width == 16) + line + "\r\n" for line in lines)


@pytest.mark.parametrize(
    "form", [(8, 2, 0), (16, 3, 1, True), (8, 4, 6, True), (16, 5, 7), (16, 2, 8)], ids=str
)
def test_gsi_in_all_its_units(read, form):
    result = read(gsi(*form), CONTROL, axes="ne").adjust(rc.Huber())
    assert worst_error(result, TRUTH) < 1e-3 and result.outliers.empty and result.dof == 36 - 8
    assert result.points.keys() == TRUTH.keys()


def test_the_first_station_sets_a_local_frame(read):
    result = read(gsi(length=8)).adjust(rc.L2())
    turn = np.exp(
        1j
        * np.pi
        / 200
        * (reading(TRUTH, "direction", "S1", "7") - reading(TRUTH, "azimuth", "S1", "7"))
    )
    turned = {n: (x + 1j * y) * turn for n, (x, y, _) in TRUTH.items()}
    expected = {n: (at.imag, at.real, TRUTH[n][2] - 10) for n, at in turned.items()}
    assert worst_error(result, expected) < 1e-4 and result.defect == 4


def test_a_field_file_as_a_further_group(read):
    first = read(gsi(length=8), CONTROL, axes="ne").adjust(rc.L2())
    both = first.add(read(gsi(length=8).replace("S1", "S9").replace("K2", "K3")))
    assert worst_error(both, TRUTH | {"S9": TRUTH["S1"], "K3": TRUTH["K2"]}) < 1e-4
    assert not any("local" in note for note in both.notes)


def test_coordinates_in_gsi_set_the_datum(read):
    listed = "110001+000000S1 81..10+00000000 82..10+00000000 83..10+00010000 \n"
    listed += "110002+00000007 81..10+00042000 82..10+00031000 83..10+00013000 \n"
    assert worst_error(read(listed + gsi(length=8), axes="ne").adjust(rc.L2()), TRUTH) < 1e-4


def test_a_digital_level(read):
    lines = [
        ("A", 331, 1.5),
        ("B", 332, 0.5),
        ("B", 336, 0.5002),
        ("A", 335, 1.5),
        ("B", 331, 0.7),
        ("A", 332, 1.7019),
    ]
    text = "".join(
        f"110001+0000000{n} 32...8+03125000 {i}.08+{round(v * 1e5):08} \n" for n, i, v in lines
    )
    result = read(text, "id,z\nA,50\n", instrument=Instrument(levelling=4)).adjust(rc.L2())
    assert result.points["B"].z == pytest.approx(50 + (0.9999 + 1.0019) / 2)
    assert (result.loops[0].misclosure_mm, result.loops[0].stdev_mm) == pytest.approx((-2, 2**0.5))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-8], "line 14: word 87 .* cut off"),
        (lambda text: text.replace("21.322", "21.320", 1), "line 2: .*no unit of angle"),
        (lambda text: text.replace("31..00+0", "31..00+x", 1), "line 2: word 31 is not a number"),
    ],
)
def test_damaged_gsi(read, spoil, message):
    with pytest.raises(rc.InputError, match=message):
        read(spoil(gsi()))


def wide(unit=float, header="Station,Target,Hz,V,SD,hi,ht"):
    return (
        header
        + "\n"
        + "".join(
            f"{a},{b},{unit(hz):.6f},{unit(v):.6f},{d:.5f},{HI},{HT}\n"
            for a, b, hz, v, d in sights()
        )
    )


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        (wide(), "gon"),
        (wide(packed), "dms"),
        (
            wide(
                lambda g: g * 0.9,
                "from,to,Direction (deg),Zenith angle [deg],Slope distance (m),hi,ht",
            ),
            None,
        ),
        (wide().replace("\nS1,K2", "\n,K2").replace("\nS2,7", "\n,7"), "gon"),
    ],
    ids=["gon", "dms", "units in the header", "station given once"],
)
def test_wide_tables(read, text, unit):
    result = read(text, CONTROL, axes="ne", angle_unit=unit).adjust(rc.Huber())
    assert worst_error(result, TRUTH) < 1e-4 and result.outliers.empty and result.dof == 28
    assert not any("DDD.MMSS" in note for note in result.notes)


def test_coordinates_with_spaced_thousands_and_a_decimal_comma(read):
    points = "id;east;north;fix\nA;652 300,000;5 262 100,000;xy\nB;652 400,000;5 262 100,000;xy\n"
    result = read("kind,from,to,value,stdev\ndistance,A,B,100,2\n", points).adjust(rc.L2())
    assert (result.points["A"].x, result.points["A"].y) == (652_300, 5_262_100)


def test_a_missing_target_height_is_told(read):
    with pytest.warns(UserWarning, match=r"no target height \(ht\) on line 2,"):
        read(wide().replace(f",{HT}\n", ",\n", 1), angle_unit="gon")


def test_a_circle_turned_between_sets(read):
    text = wide() + "".join(
        f"{a},{b},{hz + 67},{v},{d},{HI},{HT}\n" for a, b, hz, v, d in sights() if a == "S2"
    )
    result = read(text, CONTROL, axes="ne", angle_unit="gon").adjust(rc.Huber())
    assert worst_error(result, TRUTH) < 1e-4 and result.outliers.empty and result.dof == 28 + 17


def test_packed_degrees_read_as_decimal_get_a_hint(read):
    with pytest.warns(UserWarning, match="look like DDD.MMSS"):
        read(wide(packed), CONTROL, axes="ne", angle_unit="deg").adjust(rc.Huber())
    with pytest.raises(rc.InputError, match=r"line \d+: .* is not DDD.MMSS"):
        read(wide(), CONTROL, axes="ne", angle_unit="dms")


@pytest.mark.parametrize(
    "order", ["a1 b1 c1 c2 b2 a2", "a1 a2 b1 b2 c1 c2", "a1 a2 b2 b1 c1 c2", "a1 b1 a2 b2 c2"]
)
def test_two_faces_without_zenith_angles(order):
    truth = {"S": (0, 0, 0), "a": (50, 9, 0), "b": (-20, 60, 0), "c": (-30, -45, 0)}
    network = Network()
    for name, at in truth.items():
        network.add_point(name, *at[: 2 * (name != "c")], fix="xy" * (name != "c"))
    for name, face in order.split():
        value = reading(truth, "direction", "S", name) + 200 * (face == "2")
        network.add("direction", "S", name, value, stdev=5)
        network.add("distance", "S", name, reading(truth, "distance", "S", name), stdev=2)
    result = network.adjust(rc.Huber())
    assert worst_error(result, truth) < 1e-6 and result.outliers.empty and not result.notes


def test_an_instruments_deviations():
    network = Network(instrument=Instrument(angle="1mgon", distance=1, ppm=4, centring=2))
    network.add_point("A", 0, 0, fix="xy")
    network.add_point("B")
    network.add("azimuth", "A", "B", 30)
    network.add("distance", "A", "B", 500)
    network.add("distance", "A", "B", 500, stdev=7)
    across = 2 * 2**0.5 / 500e3 * 200e4 / math.pi
    expected = [math.hypot(10, across), math.hypot(3, 2 * 2**0.5), 7]
    assert network.adjust(rc.L2()).observations["stdev"].tolist() == pytest.approx(expected)
    with pytest.raises(rc.InputError, match="--levelling-stdev"):
        network.add("dh", "A", "B", 1)


@pytest.mark.parametrize(
    ("points", "columns"),
    [
        ("1,50,10,100.0,z\n2,54,10,101.0,no\n", None),
        ("1 100.0 z\n2 0 no\n", None),
        ("z,1,100\nno,2,0\n", "fix,id,z"),
    ],
)
def test_points_without_a_header(read, points, columns):
    from robustcvx.tables import ReadOptions

    network = read(
        "kind,from,to,value,stdev\ndh,1,2,1.25,2\n", points, options=ReadOptions(columns=columns)
    )
    assert network.adjust(rc.L2()).points["2"].z == pytest.approx(101.25)


GKF = """<gama-local><network><points-observations distance-stdev="2" direction-stdev="5"
zenith-angle-stdev="5"><point id="A" x="0" y="0" z="100" fix="xyz"/>
<point id="B" x="0" y="10" fix="xy"/><point id="S" adj="xyz"/>
<obs from="S" from_dh="1.5">{}</obs></points-observations></network></gama-local>"""


def test_what_gama_adjusts(read):
    truth = {"A": (0, 0, 100), "B": (0, 10, 99), "S": (11, 6, 103.5), "Z9": (5, 5, 0)}
    kinds = ("direction", "s-distance", "z-angle")
    rows = (
        f'<{k} from="" to="{b}" val="{reading(truth, k, "S", b)}" from_dh=" "/>'
        for b in ("A", "B", "Z9")
        for k in kinds
    )
    with pytest.warns(UserWarning, match="not declared are left out: Z9"):
        result = read(GKF.format("".join(rows))).adjust(rc.L2())
    assert worst_error(result, truth | {"S": (11, 6, 102)}) < 1e-6


def dynaml(tag, *records):
    def xml(record):
        return "".join(f"<{k}>{xml(v) if isinstance(v, list) else v}</{k}>" for k, v in record)

    return f"<DnaXmlFormat>{xml((tag, record) for record in records)}</DnaXmlFormat>"


def test_dynaml_in_the_north_with_scaled_and_ignored_baselines(read):
    # On the equator at 3° east, zone 31 has its central meridian, and Z points north.
    def station(name, held, latitude):
        at = [("XAxis", latitude), ("YAxis", 3), ("Height", 0)]
        return [("Name", name), ("Constraints", held), ("Type", "LLh"), ("StationCoord", at)]

    def baseline(dz, *more):
        cov = [
            (f"Sigma{pair}", 1e-6 * (pair[0] == pair[1]))
            for pair in ("XX", "XY", "XZ", "YY", "YZ", "ZZ")
        ]
        return [
            ("Type", "G"),
            *more,
            ("First", "A"),
            ("Second", "B"),
            ("GPSBaseline", [("X", 0), ("Y", 0), ("Z", dz), *cov]),
        ]

    stations = dynaml("DnaStation", station("A", "CCC", 0), station("B", "FFF", 0.0003))
    records = baseline(100), baseline(100.005, ("Vscale", 4)), baseline(150, ("Ignore", "*"))
    point = read(dynaml("DnaMeasurement", *records), stations).adjust(rc.L2()).points["B"]
    assert (point.x, point.y) == pytest.approx((500_000, 0.9996 * 100.001), abs=1e-6, rel=0)
    with pytest.raises(rc.InputError, match="no stations"):
        read(dynaml("DnaMeasurement", *records))


def test_output_that_did_not_converge_says_so(tmp_path, capsys):
    data, points, out, page = (tmp_path / name for name in ("d.csv", "p.csv", "o.csv", "r.html"))
    data.write_text("kind,from,to,value\ndistance,A,P,50\ndistance,B,P,50\ndistance,C,P,61\n")
    points.write_text("id,x,y,fix\nA,0,0,xy\nB,60,0,xy\nC,30,100,xy\nP,38,47,\n")
    words = ["adjust", data, "--points", points, "--distance-stdev", "1mm+2ppm", "--max-iter", 1]
    assert main([*map(str, words), "-o", str(out), "--report", str(page)]) == 3
    assert "Points (NOT CONVERGED)" in capsys.readouterr().out
    assert out.read_text().count("not converged") == 4 and "NOT CONVERGED" in page.read_text()
    assert main([*map(str, words[:-2]), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["converged"] and found["observations"][0]["stdev"] == pytest.approx(1.1)


def test_elevations_in_place_of_zenith_angles_get_a_warning(read):
    network = read("station,target,hz (gon),vertical angle (gon),sd\nS,A,0,4.7,90\nS,B,50,398,70\n")
    with pytest.warns(UserWarning, match="2 of 2 zenith angles lie within 30° of the vertical"):
        network.adjust(rc.L2())


def test_a_projection_without_heights_warns_of_its_scale(read):
    pytest.importorskip("pyproj")
    data = "station,target,hz (gon),zenith (gon),sd\nS,A,0,99,90\nS,B,50,101,70\n"
    network = read(data, "id,east,north\nS,500000,5400000\nA,500000,5400089.953\n", crs=25832)
    with pytest.warns(UserWarning, match="put at height 0. Each 100 m .* 16 ppm"):
        network.adjust(rc.L2())
