import gzip
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from robustcvx.errors import InputError
from robustcvx.tables import ReadOptions, TableWarning, read_table


@pytest.fixture
def read(tmp_path):
    def read(content, expect=(), **options):
        file = tmp_path / "t.csv"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(file, ReadOptions(**options), expect=expect)

    return read


SAME = {
    "plain": "id,x,y\n007,1.5,-2\n08,2.25,1300.5\nB,3,4\n",
    "no last newline": "id,x,y\n007,1.5,-2\n08,2.25,1300.5\nB,3,4",
    "old Mac": "id,x,y\r007,1.5,-2\r08,2.25,1300.5\rB,3,4\r",
    "tabs": "id\tx\ty\n007\t1.5\t-2\n08\t2.25\t1300.5\nB\t3\t4\n",
    "spaces": " id   x   y\n007 1.5  -2\n 08\t2.25 1300.5\n  B   3   4\n",
    "spaces, commas": "id x y\n007 1,5 -2\n08 2,25 1300,5\nB 3 4\n",
    "numpy": "# id x y\n007 1.5 -2\n08 2.25 1300.5\nB 3 4\n",
    "semicolons": "id;x;y\n007;1,5;−2\n08;2,25;1.300,5\nB;3;4\n",
    "french": "id;x;y\n007;1,5;-2\n08;2,25;1\u202f300,5\nB;3;4\n",
    "swiss": "id;x;y\n007;1.5;-2\n08;2.25;1’300.5\nB;3;4\n",
    "quoted": '"id","x","y"\n"007", "1.5" ,-2\n08,2.25,"1,300.5"\nB,3,4\n',
    "quoted commas": 'id,x,y\n007,"1,5",-2\n08,"2,25","1300,5"\nB,3,4\n',
    "sep hint": "sep=;\nid;x;y\n007;1,5;-2\n08;2,25;1300,5\nB;3;4\n",
    "title": "Survey, day 2\nby A, B, C\n\nid,x,y\n007,1.5,-2\n08,2.25,1300.5\nB,3,4\n",
    "comma titles": "a, b, c\nd, e, f\nid;x;y\n007;1,5;-2\n08;2,25;1300,5\nB;3;4\n",
    "padded": "Title,,,,\nJob,12,,,\nid,x,y,,\n007,1.5,-2,,\n,,,,\n08,2.25,1300.5,,\nB,3,4,,\n",
    "indented": ",id,x,y\n,007,1.5,-2\n,08,2.25,1300.5\n,B,3,4\n",
    "comments": "# x and y, by id, in m\n#\nid,x,y\n007,1.5,-2\n08,2.25,1300.5\nB,3,4\n",
    "units": "id,x,y\n,m,[mm]\n007,1.5,-2\n08,2.25,1300.5\nB,3,4\n",
    "stray spaces": " ID , X ,\u00a0y\n 007 , 1.5,-2 \n08,2.25 ,1300.5\u00a0\nB,+3,4e0\n",
    "markdown": "| id | x | y |\n|---|--:|--:|\n|007|1.5|-2|\n|08|2.25|1300.5|\n|B|3|4|\n",
    "joined": "id,x,y\n007,1.5,-2\n\ufeffid,x,y\n08,2.25,1300.5\nB,3,4\n",
    "kept zeros": 'id,x,y\n="007",1.5,-2\n="08",2.25,1300.5\nB,3,4\n',
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("expect", [(), ("id", "x", "y"), ("y",)])
@pytest.mark.parametrize("form", SAME)
def test_forms_read_alike(read, form, expect):
    table = read(SAME[form], expect)
    assert table.text("id") == ["007", "08", "B"]
    assert table.numbers("x").tolist() == [1.5, 2.25, 3]
    assert table.numbers("y").tolist() == [-2, 1300.5, 4]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(read, encoding):
    assert read("Höhe,y\r\n1,2\r\n3,4\r\n".encode(encoding)).numbers("höhe").tolist() == [1, 3]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "page"), [("Höhe", "cp1252"), ("měření", "cp1250"), ("высота", "cp1251")]
)
def test_an_expected_name_chooses_the_code_page(read, name, page):
    assert read(f"{name},y\n1,2\n3,4\n".encode(page), [name]).names == [name, "y"]


def test_a_guessed_code_page_is_said_aloud(read):
    with pytest.warns(TableWarning, match="cp1252.*--encoding"):
        read("id,y\nZürich,2\nBern,4\n".encode("cp1252"))


def test_lines_count_blank_lines_and_cells_of_several_lines(read):
    table = read('Title\n\nid,y\n"a\nb",1\n\nc,2\n')
    assert table.lines.tolist() == [4, 7]
    assert table.where(1).endswith("t.csv, line 7")


def test_gzip_and_standard_input(monkeypatch):
    monkeypatch.setattr(
        "sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(b"y\n1\n2\n", mtime=0)))
    )
    assert read_table("-").numbers("y").tolist() == [1, 2]


def test_one_column_with_decimal_commas(read):
    assert read("y\n1,5\n2,25\n3,5\n").numbers("y").tolist() == [1.5, 2.25, 3.5]


def test_aligned_columns_may_have_spaces_in_names(read):
    table = read("Point id   Air flow\nA 1        2.5\nB 2        3.5\n")
    assert table.text("point id") == ["A 1", "B 2"]


def test_row_labels_as_r_writes_them(read):
    with pytest.warns(TableWarning, match="row labels"):
        table = read('"x" "y"\n"1" 10 20\n"2" 11 21\n"3" 12 22\n')
    assert table.numbers("x").tolist() == [10, 11, 12]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("x,y\n1.234,1\n2.345,2\n", [1.234, 2.345]),
        ("x y\n1.234 1\n2.345 2\n", [1.234, 2.345]),
        ("x;y\n1,234;1\n2,345;2\n", [1.234, 2.345]),
        ("x;y\n1.234;1,5\n987;2\n", [1234, 987]),
        ("x;y\n1.234;0.5\n2.345;2\n", [1.234, 2.345]),
        ('x,y\n"1,234",1\n987,2\n', [1234, 987]),
        ('x,y\n"1,234",1.5\n"2,345",2\n', [1234, 2345]),
        ('x,y\n"1,234","1,5"\n"2,345",2\n', [1.234, 2.345]),
        ('x,y\n"12,34,567",1\n"1,234",2\n', [1234567, 1234]),
    ],
)
def test_the_file_settles_three_digits_after_a_mark(read, text, values):
    assert read(text).numbers("x").tolist() == values


@pytest.mark.parametrize(
    "text",
    [
        "x;y\n1.234;1\n2.345;2\n",
        "x\ty\n1,234\t1\n2,345\t2\n",
        "x\ty\n1.234\t1\n987\t2\n",
        'x,y\n"1,234",1\n"2,345",2\n',
        "x;id\n1,234;1.1\n2,345;1.2\n",
    ],
)
def test_what_the_file_leaves_open_is_not_guessed(read, text):
    with pytest.raises(InputError, match=r"line 2.*--decimal"):
        read(text).numbers("x")
    readings = {read(text, decimal=mark).numbers("x")[0] for mark in ("point", "comma")}
    assert readings == {1.234, 1234}


@pytest.mark.parametrize(
    "cell", ["1O", "1_0", "inf", "1e999", "#DIV/0!", "<5", "1.2.3", "10²", "1 2"]
)
def test_a_bad_cell_is_named_with_its_line(read, cell):
    with pytest.raises(InputError, match=r"line 3: .* in column 'y' is not a finite number"):
        read(f"x,y\n1,2.5\n2,{cell}\n3,4\n4,5\n").numbers("y")


def test_a_bad_cell_in_the_first_row_is_not_taken_for_a_title(read):
    with pytest.raises(InputError, match="line 2: 'oops'"):
        read("x,y\n1,oops\n2,3\n3,4\n4,5\n").numbers("y")


def test_mixed_decimal_marks(read):
    with pytest.raises(InputError, match=r"line 3: '2.5'.*another decimal mark"):
        read("x;y\n1;1,5\n2;2.5\n3;3,5\n").numbers("y")


def test_missing_rows_are_dropped_aloud(read):
    table = read("x,y,z\n1,NA,\n2,3,\n,4,1\n5,6,1\n")
    with pytest.warns(TableWarning, match=r"dropped 2 of 4 rows .* 'x', 'y' \(lines 2, 4\)"):
        assert table.complete(numbers=["x", "y"]).lines.tolist() == [3, 5]
    with pytest.raises(InputError, match="line 2: column 'y' has no value"):
        table.numbers("y", required=True)


def test_comments_and_totals_among_the_rows_are_left_out_aloud(read):
    with pytest.warns(TableWarning) as caught:
        table = read("id,y\n#1,1\n# checked\n#2,2\n#3,3\nTotal,6\n\nSource: the lab\n")
    assert table.text("id") == ["#1", "#2", "#3"]
    said = " ".join(str(warning.message) for warning in caught)
    assert "'Total' row on line 6" in said and "comments: line 3" in said
    assert "note on line 8" in said


def test_a_row_called_total_that_is_no_total_stays(read):
    with pytest.warns(TableWarning, match="kept as data"):
        assert len(read("firm,y\nShell,2\nBP,3\nEni,4\nTotal,7\n")) == 4


@pytest.mark.parametrize(
    ("text", "expect", "names"),
    [
        ("country,2019,2020\na,1,2\nb,3,4\n", ["2019"], ["country", "2019", "2020"]),
        ("Plot of y\nid x y\n1 1 2\n2 3 4\n", ["y"], ["id", "x", "y"]),
        ("b,bp,na\n1,2,3\n4,5,6\n", [], ["b", "bp", "na"]),
        ("month\ty\n2002 Jan\t1\n2002 Feb\t2\n", ["y"], ["month", "y"]),
        ("y,g\noops,a\n1,b\n2,c\n3,y\n", ["y"], ["y", "g"]),
    ],
)
def test_headers_that_are_easy_to_miss(read, text, expect, names):
    assert read(text, expect).names == names


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("x,y\n", "no rows"),
        ("1,2\n3,4\n5,6\n", "no header.*--columns"),
        ("x,y\n1,2\n3,4,5\n6,7\n8,9\n", "line 3 has 3 cells"),
        ("x y z\n1 2 3\n4 5\n6 7 8\n9 1 2\n", "line 3 has 2 cells"),
        ('x,y\n1,2\n"3,4\n5,6\n7,8\n', "line 3: a quotation mark"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text table"),
        (b"PK\x03\x04broken", "not a readable xlsx"),
        (b"PAR1\0broken", "not a readable Parquet"),
        (b"\xd0\xcf\x11\xe0", "save it as xlsx"),
        (gzip.compress(b"x,y\n1,2\n", mtime=0)[:-6], "gzip"),
    ],
)
def test_unreadable_files(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_options_name_the_header(read):
    assert read("1,2\n3,4\n", columns="a, b").numbers("b").tolist() == [2, 4]
    assert read("2019,2020\n3,4\n5,6\n", header_line=1).numbers("2020").tolist() == [4, 6]


def test_column_lookup(read):
    table = read("Air.Flow,x,X,z,z\n1,2,3,4,5\n")
    assert table.column("air flow") == "Air.Flow"
    assert table.numbers("X").tolist() == [3]
    assert table.find("height", "airflow") == "Air.Flow" and table.find("height") is None
    with pytest.raises(InputError, match=r"did you mean 'Air.Flow'"):
        table.column("airflwo")
    with pytest.raises(InputError, match=r"column 4.*column 5"):
        table.column("z")


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def test_a_workbook_s_own_numbers_escape_the_decimal_convention(read):
    rows = [["Title"], [], [None, "id", "x"], [None, "007", 1.234], [None, 8, "2,5"]]
    table = read(workbook(data=rows))
    assert table.text("id") == ["007", "8"]
    assert table.numbers("x").tolist() == [1.234, 2.5]
    assert table.where(0).endswith("row 4")


def test_choosing_a_sheet(read):
    data = workbook(first=[["x", "y"], [1, 2]], second=[["x", "z"], [3, 4]])
    with pytest.raises(InputError, match="--sheet"):
        read(data)
    with pytest.warns(TableWarning, match="'second'"):
        assert read(data, ["x", "z"]).numbers("x").tolist() == [3]
    assert read(data, sheet="2").names == read(data, sheet="SECOND").names == ["x", "z"]


def test_parquet_keeps_types(read):
    frame = pd.DataFrame({"id": ["007", None], "n": [1, 2], "x": [1.234, None]})
    table = read(frame.to_parquet())
    assert table.text("id") == ["007", ""] and table.text("n") == ["1", "2"]
    np.testing.assert_array_equal(table.numbers("x"), [1.234, np.nan])


@given(
    st.lists(st.tuples(*[st.floats(-1e15, 1e15)] * 2), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", "."), ("\t", ",")]),
)
def test_numbers_come_back_exactly_or_are_refused(tmp_path_factory, rows, style):
    separator, mark = style
    lines = [separator.join(repr(v).replace(".", mark) for v in row) for row in rows]
    file = tmp_path_factory.mktemp("exact") / "t.txt"
    file.write_text("\n".join([f"x{separator}y", *lines]))
    with warnings.catch_warnings(action="error"):
        try:
            values = read_table(file).numbers("y")
        except InputError as error:
            assert "say which" in str(error)
        else:
            assert values.tolist() == [y for _, y in rows]
