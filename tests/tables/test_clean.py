"""Arrow's parser must give what the line-by-line reader gives, or leave the file to it."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from robustcvx.errors import InputError
from robustcvx.tables import read_table, reader
from robustcvx.tables.clean import NumberCells

pytest.importorskip("pyarrow")

STYLES = [
    ["1", "-20", "987", "007", "+3"],
    ["0.5", "-1e-3", "1.", ".25", "0.1234567890123456789"],
    ["1.234", "19.500", "987", "-2.000"],
    ["0,5", "1,234", "12,25"],
    ["1,234", "987"],
    ["north", "Zürich", '"a b"', "Total", "x1"],
]
ODD = [
    *("", " ", "NA", "nan", "inf", "1e999", "-", "---", "?", " 4 ", "1_0", "0x1F", "nan(1)", "−3"),
    *("# note", "#12", "// x", "a", "b", "sum", "mean", '"', '"7"', ' "7"', '"x\ny"', '="007"'),
    *("1.234.567", "1 234", "1D+03", "5%", "a long note", "\xa05", "1;2", "1,2", "\n"),
]


@st.composite
def files(draw):
    separator, count = draw(st.sampled_from(",;\t|")), draw(st.integers(1, 8))
    styles = draw(st.lists(st.sampled_from(STYLES), min_size=2, max_size=3))
    rows = [[draw(st.sampled_from(style)) for style in styles] for _ in range(count)]
    for _ in range(draw(st.integers(0, 2))):
        draw(st.sampled_from(rows))[draw(st.integers(0, 1))] = draw(st.sampled_from(ODD))
    header = [draw(st.sampled_from(["a", "a", ""])), "b", "c"][: len(styles)]
    if extra := draw(st.sampled_from([None] * 4 + [header, [""] * len(header)])):
        rows.insert(draw(st.integers(0, count)), extra)
    title, end = (draw(st.sampled_from(ways)) for ways in (["", "Day 2\n\n"], ["", "\n", "\n\n"]))
    return title + "\n".join(separator.join(row) for row in [header, *rows]) + end


def outcome(file, long_text):
    def attempt(work):
        try:
            return work()
        except InputError as error:
            return str(error)

    def everything():
        table = read_table(file, expect=["a", "b"])
        last = table.take(np.array([len(table) - 1]))
        return table.lines.tolist(), [
            (name, part.text(name), attempt(lambda: repr(part.numbers(name).tolist())))  # noqa: B023
            for part in (table, last)
            for name in table.names
        ]

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        patch.setattr(reader, "_LONG_TEXT", long_text)
        return attempt(everything), [str(warning.message) for warning in said]


@settings(max_examples=400, deadline=None, derandomize=True)
@given(files())
def test_both_readers_agree(tmp_path_factory, text):
    file = tmp_path_factory.getbasetemp() / "either.csv"
    file.write_text(text, encoding="utf-8")
    assert outcome(file, 0) == outcome(file, 10**9)


def test_a_long_file_is_read_exactly_and_faults_keep_their_lines(tmp_path):
    values = np.random.default_rng(0).normal(size=(6000, 2)) * [1e-200, 1e3]
    rows = [f"{a!r},{b!r},{k:05}" for k, (a, b) in enumerate(values.tolist())]
    rows[5000] = "1.5,1O,05000"
    (tmp_path / "t.csv").write_text("Title\n\na,b,id\n\n" + "\n".join(rows) + "\n")
    table = read_table(tmp_path / "t.csv")
    values[5000, 0] = 1.5
    assert isinstance(table.cells[0], NumberCells)
    np.testing.assert_array_equal(table.numbers("a"), values[:, 0])
    assert table.text("id")[7] == "00007"
    with pytest.raises(InputError, match="line 5005: '1O' in column 'b'"):
        table.numbers("b")
