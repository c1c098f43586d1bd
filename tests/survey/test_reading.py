import gzip

import pytest

import robustcvx as rc
from robustcvx.survey import NetworkWarning, read_network

GKF = """<?xml version="1.0" ?>
<gama-local><network axes-xy="en">
<parameters sigma-apr="2" sigma-act="apriori"/>
<points-observations distance-stdev="1 20 2" direction-stdev="3">
<point id="007" x="0" y="0" z="5" fix="xyz"/>
<point id="7" x="0" y="100" fix="xy"/>
<obs from="007">
<direction to="7" val="0-00-00"/>
<direction to="Věž" val="90-00-00"/>
<distance to="Věž" val="500"/>
</obs>
<height-differences><dh from="007" to="Věž" val="1.5" dist="0.25"/></height-differences>
<point id="Věž" adj="xyz"/>
</points-observations></network></gama-local>
"""
POINTS = "id,east,north,z,fix\n007,0,0,5,xyz\n7,0,100,,xy\nVěž,,,,\n"
OBSERVATIONS = """kind,from,to,value,stdev
direction,007,7,0-00-00,3
direction,007,Věž,90-00-00,3
distance,007,Věž,500,6
dh,007,Věž,1.5,1
"""


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, points=None, **options):
        path = tmp_path / ("network.gkf" if points is None else "observations.csv")
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        if points is not None:
            (tmp_path / "points.csv").write_text(points, encoding="utf-8")
        return read_network(path, points and tmp_path / "points.csv", **options)

    return write_and_read


def check(network):
    point = network.adjust(rc.L2()).points["Věž"]
    assert (point.x, point.y, point.z) == pytest.approx((500, 0, 6.5), abs=1e-9)
    # 1 + 20 × 0.5² mm along the line, two directions of 3″ across it, and 2 √0.25 mm in height.
    across = 2**0.5 * 3 / 206264.8 * 500e3
    assert (point.sx_mm, point.sy_mm, point.sz_mm) == pytest.approx((6, across, 1))


@pytest.mark.parametrize(
    "content",
    [
        GKF,
        "\n\n" + GKF.replace("\n", "\r\n"),
        GKF.encode("utf-8-sig"),
        GKF.encode("utf-16"),
        GKF.replace("?>", 'encoding="cp-1250"?>').encode("cp1250"),
        GKF.replace("<gama-local>", '<!DOCTYPE gama-local SYSTEM "absent.dtd"><gama-local>'),
        GKF.replace("<gama-local>", '<gama-local xmlns="urn:any">'),
        gzip.compress(GKF.encode(), mtime=0),
    ],
    ids=["plain", "crlf", "bom", "utf-16", "cp1250", "doctype", "namespace", "gzip"],
)
def test_gkf_as_it_is_saved(read, content):
    check(read(content))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('val="500"', 'val="5OO"', "line 10: val is not a number: '5OO'"),
        ('val="500"', 'val="500" stdv="9"', "line 10: .* did you mean stdev"),
        ("<distance", "<distanse", "line 10: <distanse> does not belong"),
        (' direction-stdev="3"', "", "line 8: <direction> has no stdev"),
        ("</obs>", '<cov-mat dim="2" band="0">1 1</cov-mat></obs>', "line 11: .* dim 2"),
        ("</obs>", '<cov-mat dim="3" band="0">1 1</cov-mat></obs>', "needs 3 numbers"),
        ("</obs>", '<cov-mat dim="3" band="1">1 2 1 0 1</cov-mat></obs>', "positive definite"),
        ("</obs>", "", "line 14: not well-formed"),
        ('adj="xyz"', 'adj="x"', "line 13: adj of point Věž"),
    ],
)
def test_gkf_faults_name_their_line(read, old, new, message):
    with pytest.raises(rc.InputError, match=message):
        read(GKF.replace(old, new))


@pytest.mark.parametrize(
    "doctype", ['[<!ENTITY e "0">]', '[<!ENTITY e SYSTEM "e.txt">]', 'SYSTEM "a.dtd"']
)
def test_entities_are_refused(read, doctype):
    content = GKF.replace("<gama-local>", f"<!DOCTYPE gama-local {doctype}><gama-local>")
    with pytest.raises(rc.InputError, match="entities are not read"):
        read(content.replace('val="500"', 'val="50&e;"'))


def test_what_the_file_switches_off_is_listed(read):
    content = GKF.replace('adj="xyz"', 'adj="xy"').replace(
        "<parameters", '<parameters latitude="50"'
    )
    with pytest.warns(NetworkWarning):
        result = read(content).adjust(rc.L2())
    (entry,) = result.left_out
    assert (entry.row, entry.what) == (3, "dh 007 → Věž (line 12)")
    assert "ellipsoid" in result.notes[0]


def test_tables(read):
    check(read(OBSERVATIONS, POINTS))
    check(read(OBSERVATIONS.replace(",", ";").replace(".", ",").encode("utf-16"), POINTS))
    check(read(OBSERVATIONS.replace("-00-00", ""), POINTS, angle_unit="deg"))
    check(read(OBSERVATIONS, POINTS.replace("east,north", "X,Y"), axes="en"))


@pytest.mark.parametrize(
    ("observations", "points", "message"),
    [
        (OBSERVATIONS.replace("-00-00", ""), POINTS, "line 2: .* --angle-unit"),
        (OBSERVATIONS, POINTS.replace("east,north", "x,y"), "--axes"),
        (OBSERVATIONS.replace("500", "5OO"), POINTS, "line 4: '5OO'"),
        (
            OBSERVATIONS.replace("distance", "distanse"),
            POINTS,
            "line 4: .* did you mean 'distance'",
        ),
        (OBSERVATIONS, POINTS + "7,1,1,,\n", "line 5: point 7 is declared twice"),
    ],
)
def test_table_faults(read, observations, points, message):
    with pytest.raises(rc.InputError, match=message):
        read(observations, points)


def test_a_row_without_a_value_is_counted_and_listed(read):
    with pytest.warns(UserWarning) as caught:
        result = read(OBSERVATIONS + "dh,007,Věž,,1\n", POINTS).adjust(rc.L2())
    assert "dropped 1 of 5 rows" in str(caught[0].message)
    assert result.left_out[0].what.endswith("line 6")


def test_vectors_in_a_table(read):
    rows = "kind,from,to,dx,dy,dz,sx,sy,sz,cxy\nvector,A,B,1,2,3,2,2,5,3\n"
    point = read(rows, "id,x,y,z,fix\nA,0,0,0,yes\nB,,,,\n").adjust(rc.L2()).points["B"]
    assert (point.y, point.sz_mm, point.major_mm**2, point.azimuth) == pytest.approx((2, 5, 7, 50))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<distance", "distance", "line 7: <obs> holds stray text: 'distance to="),
        ('val="0-00-00"/>', 'val="0"><distance to="7" val="9"/></direction>', "cannot hold"),
    ],
)
def test_no_observation_is_lost_in_well_formed_xml(read, old, new, message):
    with pytest.raises(rc.InputError, match=message):
        read(GKF.replace(old, new))


def test_antenna_heights_are_not_ignored_in_silence(read):
    vector = """<vectors><vec from="007" to="Věž" dx="500" dy="0" dz="1.5" to_dh="2"/>
    <cov-mat dim="3" band="0">1 1 1</cov-mat></vectors><height-d"""
    with pytest.warns(NetworkWarning, match="mark to mark"):
        point = read(GKF.replace("<height-d", vector)).adjust(rc.L2()).points["Věž"]
    assert point.z == pytest.approx(6.5)


def test_headers_with_units_and_field_names(read):
    points = "Point,Easting (m),Northing [m],H_m,fix\n007,0,0,5,ENH\n7,0,100,,EN\nVěž,,,,\n"
    sights = "type,from,to,value,stdev (mm),HI,HT\nazimuth,007,Věž,90 00 00,3,,\n"
    sights += "zenith,007,Věž,90 00 00,3,1.7,0.2\nslope distance,007,Věž,500,6,1.7,0.2\n"
    point = read(sights, points).adjust(rc.L2()).points["Věž"]
    assert (point.x, point.y, point.z) == pytest.approx((500, 0, 6.5), abs=1e-9)


@pytest.mark.parametrize("name", ["stdev (m)", "stdev_cm"])
def test_a_header_in_another_unit(read, name):
    with pytest.raises(rc.InputError, match="is not converted"):
        read(OBSERVATIONS.replace("stdev", name), POINTS)
