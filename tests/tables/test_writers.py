import csv
import os

import numpy as np
import openpyxl
import pytest

from robustcvx.errors import InputError
from robustcvx.tables import read_table
from robustcvx.tables.writers import check_outputs, replacing, write_table, write_text

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "\r=1", "a;=1+1", "-1+A1"]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".parquet"])
def test_a_written_table_reads_back(tmp_path, suffix):
    file = tmp_path / f"out{suffix}"
    values = np.array([-0.1234567890123, np.nan, 1e-300])
    write_table(file, {"id": ["007", 'a,"b"', "Höhe"], "value": values})
    table = read_table(file)
    assert table.text("id") == ["007", 'a,"b"', "Höhe"]
    np.testing.assert_array_equal(table.numbers("value"), values)


@pytest.mark.parametrize("separator", [",", ";"])
def test_no_csv_cell_is_a_formula(tmp_path, separator):
    write_table(tmp_path / "out.csv", {"=name": FORMULAS})
    with open(tmp_path / "out.csv", newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert len(cells) > len(FORMULAS)
    assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))]


def test_no_workbook_cell_is_a_formula(tmp_path):
    write_table(tmp_path / "out.xlsx", {"=name": [*FORMULAS, "bell\a"]})
    cells = [row[0] for row in openpyxl.load_workbook(tmp_path / "out.xlsx").active]
    assert {cell.data_type for cell in cells} == {"s"}
    assert cells[1].value == "=1+1"


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_safe_under_any_name(tmp_path, link):
    data = tmp_path / "data.csv"
    data.write_text("precious")
    link(data, tmp_path / "other.csv")
    with pytest.raises(InputError, match="overwrite an input"):
        write_text(tmp_path / "other.csv", "new", inputs=[data])
    assert data.read_text() == "precious"


def test_a_file_on_standard_input_is_an_input(tmp_path, monkeypatch):
    data = tmp_path / "data.csv"
    data.write_text("precious")
    with open(data) as file:
        monkeypatch.setattr("sys.stdin", file)
        with pytest.raises(InputError, match="overwrite an input"):
            check_outputs([data], ["-"])


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "out.csv") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [(f.name, f.read_text()) for f in tmp_path.iterdir()] == [("out.csv", "old")]


def test_hopeless_outputs_are_refused_beforehand(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        check_outputs([tmp_path / "no" / "out.csv"])
    with pytest.raises(InputError, match="is a folder"):
        check_outputs([tmp_path])
    with pytest.raises(InputError, match="two outputs"):
        check_outputs([tmp_path / "a.png"], figures=[tmp_path / "a.png"])
    with pytest.raises(InputError, match=r"\.png"):
        check_outputs([], figures=[tmp_path / "a.doc"])
