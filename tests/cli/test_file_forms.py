"""Every way of saving a table gives the same fit through the command."""

import gzip
import io
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

FRAME = pd.DataFrame(
    {
        "Point": ["007", "008", "009", "010", "011", "012"],
        "Air flow": [-2.5, 0.25, 1000.5, 1.125, 2500.0, 4.0],
        "Höhe": [-1250.75, 3.5, 12000.125, 999.0, 1234567.5, -0.5],
    }
)
SLOPE, INTERCEPT = np.polyfit(FRAME["Air flow"], FRAME["Höhe"], 1)
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")


def styled(separator, group, mark):
    def number(value):
        return f"{value:,}".translate({ord(","): group, ord("."): mark})

    return FRAME.to_csv(index=False, sep=separator, float_format=lambda v: number(float(v)))


def workbook(**options):
    file = io.BytesIO()
    FRAME.to_excel(file, index=False, **options)
    return file.getvalue()


FORMS = {
    "clean": lambda: CLEAN,
    "TSV": lambda: styled("\t", "", "."),
    "spaces, quoted": lambda: styled(" ", "", "."),
    "spaces, aligned": lambda: FRAME.to_string(index=False, col_space=14),
    "xlsx": workbook,
    "xlsx, offset": lambda: workbook(startrow=3, startcol=2),
    "Parquet": FRAME.to_parquet,
    "gzip": lambda: gzip.compress(CLEAN.encode()),
    "UTF-8 mark": lambda: CLEAN.encode("utf-8-sig"),
    "UTF-16": lambda: styled("\t", "", ",").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": lambda: CLEAN.encode("utf-16-be"),
    "Windows-1252": lambda: CLEAN.encode("cp1252"),
    "DOS code page": lambda: CLEAN.encode("cp850"),
    "decimal commas": lambda: styled(";", "", ","),
    "quoted decimal commas": lambda: styled(",", "", ","),
    "thousands, comma": lambda: styled(",", ",", "."),
    "thousands, point": lambda: styled(";", ".", ","),
    "thousands, space": lambda: styled(";", "\u00a0", ","),
    "thousands, apostrophe": lambda: styled(";", "'", "."),
    "title": lambda: "Höhe against Air flow, 2024\nJob,17,\n\n" + CLEAN,
    "comments": lambda: '# Point, Air flow, Höhe\n# "raw, 12 inch\n' + CLEAN,
    "units": lambda: CLEAN.replace("Höhe\n", "Höhe\n-,m/s,mm\n"),
    "empty rows": lambda: CLEAN.replace("\n", "\n\n,,\n"),
    "trailing columns": lambda: CLEAN.replace("\n", ",,,\n"),
    "stray spaces": lambda: CLEAN.replace(",", " ,  ").replace("\n", " \n "),
    "CRLF": lambda: CLEAN.replace("\n", "\r\n"),
    "CR": lambda: CLEAN.replace("\n", "\r"),
    "Unicode minus": lambda: CLEAN.replace("-", "−"),
    "decomposed accents": lambda: unicodedata.normalize("NFD", CLEAN),
    "capitals": CLEAN.upper,
    "code fence": lambda: f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_the_same_fit(run, monkeypatch, form, piped):
    content = FORMS[form]()
    content = content.encode() if isinstance(content, str) else content
    Path("data").write_bytes(content)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))
    file = "-" if piped else "data"
    ran = run("fit", file, "Höhe ~ Air flow", "--loss", "l2", "--json", "-o", "r.csv")
    assert list(ran.json["coefficients"].values()) == pytest.approx([INTERCEPT, SLOPE], rel=1e-9)
    assert pd.read_csv("r.csv", dtype=str).iloc[:, 1].tolist() == FRAME["Point"].tolist()
    assert not [w for w in ran.json["warnings"] if "data" in w or "standard input" in w]


@pytest.mark.parametrize(
    ("text", "option", "value", "mean"),
    [
        ("y;n\n1.500;1\n2.500;2\n", "--decimal", "point", 2),
        ("y;n\n1.500;1\n2.500;2\n", "--decimal", "comma", 2000),
        ("1,5\n3,6\n", "--columns", "y,n", 2),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(run, text, option, value, mean):
    Path("t.csv").write_text(text)
    command = ["fit", "t.csv", "y ~ 1", "--loss", "l2", "--json"]
    refused = run(*command)
    assert refused.code == 1 and option in refused.err
    assert run(*command, option, value).json["coefficients"] == {"Intercept": pytest.approx(mean)}


def test_one_bad_cell_is_an_error_not_a_category(run):
    Path("t.csv").write_text(CLEAN.replace("1.125", "1.l25"), encoding="utf-8")
    ran = run("fit", "t.csv", "Höhe ~ Air flow")
    assert ran.code == 1 and "line 5: '1.l25' in column 'Air flow'" in ran.err
