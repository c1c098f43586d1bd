"""What could be misread is refused or said aloud, and a clean file draws no remark."""

from pathlib import Path

import pytest

ROWS = "".join(f"{x},{2 * x + 1.5}\n" for x in range(1, 9))
NAMED = "id,x,y\n" + "".join(f"p{k},{row}\n" for k, row in enumerate(ROWS.split()))


def fitted(run, text, *options):
    Path("t.csv").write_text(text, encoding="utf-8")
    return run("fit", "t.csv", "y ~ x", "--loss", "l2", "--errors", "none", "--json", *options)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y,note\n" + ROWS.replace("\n", ",\n") + "500,1,001.5,\n", "line 10 has 4 cells"),
        ("x,y,,\n" + ROWS.replace("\n", ",,\n") + "9,19,5,,\n", "line 10 has 5 cells"),
        ("x,y\n(1),(3.5)\n" + ROWS, "line 2: '(1)'"),
    ],
)
def test_refused(run, text, cause):
    ran = fitted(run, text)
    assert ran.code == 1 and cause in ran.err


@pytest.mark.parametrize(
    ("text", "rows", "remark"),
    [
        ("x,y,\n" + ROWS.replace(".", ","), 8, "line 2: '5' lies beyond the last name"),
        ("x,y\n" + ROWS + '9,"19,500"\n', 9, "'19,500' in column 'y' was read as 19500"),
        (ROWS + "x,y\n" + ROWS, 8, "above the header, on lines 1, 2, 3"),
        (NAMED + "Mean,4.5,10.5\nStd,2.45,4.9\nMax,8,17.5\n", 8, "left out the 'Std' row"),
        (NAMED + "Total (all),36,84\n", 8, "left out the 'Total (all)' row"),
        (NAMED + "North total,36,84\nq,9,19.5\n", 10, "line 10 is labelled 'North total'"),
        ("x,y\n" + ROWS + "\n36,84\n", 9, "line 11 is the sum of the rows above"),
    ],
)
def test_said_aloud(run, text, rows, remark):
    ran = fitted(run, text)
    assert ran.json["rows"] == rows and remark in ran.err


@pytest.mark.parametrize("last", ["Max,8,3", "SD,9,19.5", "Total station,9,19.5", "q,9,19,,"])
def test_an_ordinary_last_row_is_kept_in_silence(run, last):
    ran = fitted(run, NAMED + last)
    assert ran.json["rows"] == 9 and not ran.err


@pytest.mark.parametrize("option", [["--max-shift", "1,000"], ["--bound", "x<=1,000"]])
def test_an_option_with_two_readings_is_refused(run, option):
    assert "write 1000 or 1.000" in fitted(run, "x,y\n" + ROWS, *option).err
