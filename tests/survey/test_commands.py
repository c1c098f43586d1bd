import csv
import json
from html.parser import HTMLParser
from pathlib import Path

import pytest

from robustcvx.cli import main
from tests.survey.networks import PAPER_DISTANCES, PAPER_LINES, PAPER_POINTS
from tests.survey.test_alignment import X, Y
from tests.survey.test_reading import GKF

NAMES = {1: "007", 2: "=1+1", 3: "<b>x</b>", 4: "[red]a", 5: "$\\b$", 6: "Věž", 7: "7"}
ADJUST = ["adjust", "sights.csv", "--points", "points.csv"]


def write(name, rows):
    with open(name, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)


def read(name):
    return list(csv.DictReader(Path(name).read_text(encoding="utf-8").splitlines()))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points = [(NAMES[k], *at, "xy" * (k < 3)) for k, at in PAPER_POINTS.items()]
    write("points.csv", [("id", "x", "y", "fix"), *points])
    lines = zip(PAPER_LINES, PAPER_DISTANCES, strict=True)
    sights = [("distance", NAMES[a], NAMES[b], value, 10) for (a, b), value in lines]
    write("sights.csv", [("kind", "from", "to", "value", "stdev"), *sights])
    ids = [*NAMES.values(), "8", "9", "10"]
    right = [""] * 6 + [0.016] + [""] * 3
    write(
        "rail.csv", [("Point", "Easting", "Northing", "right"), *zip(ids, X, Y, right, strict=True)]
    )


class Page(HTMLParser):
    def __init__(self, name):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(Path(name).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text.append(data)

    def count(self, tag, style=None):
        return sum(name == tag and style in (None, own.get("class")) for name, own in self.tags)


def test_json(capsys):
    assert main([*ADJUST, "--loss", "l1", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["format"], result["dof"], result["status"]) == (1, 10, "stationary")
    assert [(row["number"], row["line"]) for row in result["outliers"]] == [(1, 2), (19, 20)]
    assert list(result["points"]) == list(NAMES.values())
    assert result["objective"] == pytest.approx(18.333, abs=1e-3)


def test_outputs_keep_text_as_text(capsys):
    outputs = ["-o", "out.csv", "--observations", "rows.csv", "--report", "report.html"]
    assert main([*ADJUST, "--reject", *outputs]) == 0
    shown = capsys.readouterr().out
    assert "[red]a" in shown and "2 blunders left out" in shown
    assert [row["id"] for row in read("out.csv")][:2] == ["007", "'=1+1"]
    assert [row["number"] for row in read("rows.csv") if row["flag"]] == ["1", "19"]
    page = Page("report.html")
    assert (page.count("ellipse"), page.count("path", "blunder"), page.count("b")) == (5, 2, 0)
    assert set(NAMES.values()) <= set(page.text)
    assert not any({"src", "href"} & own.keys() for _, own in page.tags)


def test_a_levelling_network_gets_a_diagram():
    write("points.csv", [("id", "z", "fix"), ("A", 1, "z"), ("B", "", ""), ("C", "", "")])
    write(
        "sights.csv",
        [("kind", "from", "to", "value", "stdev"), *(("dh", "A", b, 1, 1) for b in "BC")],
    )
    assert main([*ADJUST, "--report", "report.html"]) == 0
    assert Page("report.html").count("ellipse") == 2


def test_gkf_and_max_shift(capsys):
    Path("a.gkf").write_text(GKF, encoding="utf-8")
    assert main(["adjust", "a.gkf"]) == 0
    assert "500.0000" in capsys.readouterr().out
    assert main([*ADJUST, "--loss", "l2", "--max-shift", "0.04", "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["observations"]
    assert max(abs(row["residual"]) for row in rows) == pytest.approx(40)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*ADJUST, "-o", "points.csv"], "overwrite an input"),
        (ADJUST[:2], "--points"),
        (["adjust", "absent.gkf"], "does not exist"),
        ([*ADJUST, "--max-shift", "0.001", "-o", "out.csv"], "in conflict"),
        (["align", "rail.csv", "--max-shift", "0.01", "-o", "out.csv"], "0.0146"),
        (["align", "rail.csv", "--shape", "spiral"], "line or arc"),
        (["align", "rail.csv", "--left", "rigth"], "did you mean 'right'"),
    ],
)
def test_failures_are_one_line_and_write_nothing(capsys, arguments, message):
    assert main(arguments) == 1
    captured = capsys.readouterr()
    assert message in captured.err and captured.err.count("\n") == 1 and not captured.out
    assert not Path("out.csv").exists()


@pytest.mark.parametrize("shape", ["line", "arc"])
def test_align(capsys, shape):
    assert main(["align", "rail.csv", "--shape", shape, "-o", "out.csv", "--plot", "plot.png"]) == 0
    assert "at its limit" in capsys.readouterr().out
    rows = read("out.csv")
    assert (rows[0]["id"], float(rows[6]["shift"])) == ("007", pytest.approx(-0.016))
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")
    assert main(["align", "rail.csv", "--shape", shape, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["points"][6]["at_limit"] is True


def test_a_column_that_looks_like_a_limit_is_not_ignored_in_silence(capsys):
    write("rail.csv", [("x", "y", "left_mm"), *((x, y, 5) for x, y in zip(X, Y, strict=True))])
    assert main(["align", "rail.csv"]) == 0
    assert "'left_mm' sets no limit" in capsys.readouterr().err


@pytest.mark.parametrize(("second", "wording"), [(2.0, "a priori σ₀"), (2.002, "a posteriori s₀")])
def test_the_summary_names_the_scale_that_the_precisions_have(capsys, second, wording):
    write("points.csv", [("id", "z", "fix"), ("A", 10, "z"), ("B", "", "")])
    sights = [("dh", "A", "B", rise, 2) for rise in (2.0, second)]
    write("sights.csv", [("kind", "from", "to", "value", "stdev"), *sights])
    assert main([*ADJUST, "--loss", "l2"]) == 0
    assert f"scaled by the {wording}" in capsys.readouterr().out
