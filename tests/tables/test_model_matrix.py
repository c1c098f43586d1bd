import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from robustcvx.errors import InputError
from robustcvx.tables import TableWarning, read_table
from robustcvx.tables.memory import check_size
from robustcvx.tables.model_matrix import build_model_matrix

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "y": rng.uniform(1, 2, 24),
        "a": rng.uniform(1, 2, 24),
        "b": rng.normal(size=24),
        "g": list("pqr") * 8,
        "n": [10, 10, 10, 2, 2, 2] * 4,
    }
)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    file = tmp_path_factory.mktemp("design") / "t.csv"
    FRAME.to_csv(file, index=False)
    return read_table(file)


@pytest.fixture
def design(tmp_path):
    def design(text, formula, **options):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return build_model_matrix(read_table(tmp_path / "t.csv"), formula, **options)

    return design


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1",
        "y ~ a + b",
        "y ~ a + b - 1",
        "y ~ 0 + g + a",
        "log(y) ~ a*b + I(a**2)",
        "y ~ g*C(n) + g:a",
        "y ~ (a + b + g)**2",
        "y ~ g/a",
        "y ~ poly(a, 3) + center(b)",
        "y ~ bs(a, df=5):g + scale(b)",
        "y ~ . - n",
    ],
)
def test_formulas_mean_what_they_mean_to_formulaic(table, formula):
    y, A = formulaic.model_matrix(formula, FRAME)
    ours = build_model_matrix(table, formula)
    assert ours.names == list(A.columns)
    np.testing.assert_allclose(ours.A, A, atol=1e-14)
    np.testing.assert_allclose(ours.y, y.iloc[:, 0])


def test_the_response_is_arithmetic(table):
    ours = build_model_matrix(table, "(y - b)/2 ~ {a^2} + np.sin(2*pi*b) + I(b > 0)")
    a, b = FRAME.a, FRAME.b
    np.testing.assert_allclose(ours.y, (FRAME.y - b) / 2)
    np.testing.assert_allclose(ours.A[:, 1:].T, [a**2, np.sin(2 * np.pi * b), b > 0])


def test_choosing_the_base_level(table):
    assert build_model_matrix(table, "y ~ C(g, base='q')").names[1:] == ["C(g)[T.p]", "C(g)[T.r]"]


@pytest.mark.parametrize(
    "formula",
    [
        "Höhe (m) ~ air flow + 2nd + class + '2020'",
        "`höhe (m)` ~ Air_Flow + `2nd` + CLASS + Q('2020')",
        "'Hohe (m)' ~ .",
    ],
)
def test_awkward_names(design, formula):
    ours = design("Höhe (m),Air flow,2nd,class,2020\n1,2,3,4,5\n6,7,8,9,10\n", formula)
    assert ours.names == ["Intercept", "Air flow", "2nd", "class", "2020"]
    assert ours.A[0].tolist() == [1, 2, 3, 4, 5]


def test_a_formula_cannot_run_code(table, tmp_path):
    mark = tmp_path / "ran"
    for formula in [
        f"y ~ I(open('{mark}', 'w'))",
        f"y ~ {{__import__('pathlib').Path('{mark}').touch()}}",
        f"y ~ np.savetxt('{mark}', a)",
        f"y ~ a.tofile('{mark}')",
        "y ~ I(a.__class__)",
        "y ~ I([c for c in a])",
        "y ~ I((lambda: a)())",
        "y ~ I(9**9**9 * a)",
        "y ~ sqrt(a, b)",
    ]:
        with pytest.raises(InputError):
            build_model_matrix(table, formula)
    assert not mark.exists()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y", "must have the form"),
        ("", "must have the form"),
        ("y ~", "must have the form"),
        ("y ~ a + a^2", r"I\(x\^2\)"),
        ("y ~ 2*a", r"I\("),
        ("y ~ a + (b", "cannot read"),
        ("y ~ y + a", "both sides"),
        ("y ~ 0", "nothing to fit"),
        ("y ~ lgo(a)", "did you mean 'log'"),
        ("y ~ aa", "did you mean 'a'"),
        ("g ~ a", "line 2: 'p' in column 'g'"),
        ("y ~ log(b)", r"line \d+: log\(b\) has no finite value"),
        ("y ~ I(log(b) > 0)", "no finite value"),
        ("y ~ I(1e200*a):I(1e200*b)", "line 2: a product"),
        ("y ~ poly(n, 2)", "distinct values"),
        ("y ~ poly(a, 100000000)", "whole numbers"),
        ("y ~ (a + b + g + n)^20", "expands to more than"),
        ("y ~ C(g, base=z)", "no level 'z'"),
    ],
)
def test_faulty_formulas(table, formula, message):
    with pytest.raises(InputError, match=message):
        build_model_matrix(table, formula)


PIECES = "y a b g 1 0 2 . pi ~ + - * / : ^ ( ) , > % { } ' I( C( log( poly( bs( days( base= df="


@pytest.mark.filterwarnings("ignore::robustcvx.tables.TableWarning")
@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES.split()), max_size=7))
def test_any_formula_gives_a_design_or_a_message(table, pieces):
    try:
        ours = build_model_matrix(table, "y ~ " + " ".join(pieces))
    except InputError:
        return
    assert ours.A.shape == (24, len(ours.names)) and np.isfinite(ours.A).all()


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("1 2 3x 4", r"line 4: '3x'.*C\(x\)"),
        ("1kg 2kg 3kg 4kg", "take out units"),
        ("$1 $2.5 $3 $4", "take out units"),
        ("1% 2% 3% 4%", "take out units"),
        ("2024-01-01 2024-01-02 2024-01-03 2024-01-04", r"days\(x\)"),
    ],
)
def test_would_be_numbers_never_turn_into_a_category(design, cells, message):
    text = "y,x\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells.split()))
    with pytest.raises(InputError, match=message):
        design(text, "y ~ x")
    assert len(design(text, "y ~ C(x)").names) == 4


def test_ids_with_leading_zeros_stay_text(design):
    text = "y,id\n1,007\n2,7\n3,010\n"
    with pytest.warns(TableWarning, match="leading zero"):
        assert design(text, "y ~ id - 1").names == ["id[007]", "id[7]", "id[010]"]
    assert design(text, "y ~ I(id)").A[:, 1].tolist() == [7, 7, 10]


def test_days(design):
    ours = design("y,t\n1,1970-01-02\n2,1970-01-03 12:00\n", "y ~ days(t)")
    assert ours.A[:, 1].tolist() == [1, 2.5]


def test_only_the_used_columns_drop_rows(design):
    text = "y,x,g,s,unused\n1,1,a,1,\n2,,c,1,\n3,3,NA,1,\n4,4,b,,\n5,5,b,1,\n"
    with pytest.warns(TableWarning, match=r"dropped 3 of 5 rows .*\(lines 3, 4, 5\)"):
        ours = design(text, "y ~ x + g", also=["s"])
    assert ours.names == ["Intercept", "x", "g[T.b]"]
    assert ours.variables.table.lines.tolist() == [2, 6]


def test_a_level_per_row_is_refused_with_the_size(design):
    text = "y,id\n" + "".join(f"{i},P{i}\n" for i in range(20_000))
    with pytest.raises(InputError, match=r"20,000 rows .*3\.2 GB.*id has 20,000 levels"):
        design(text, "y ~ id")


def test_many_levels_with_many_rows_are_sparse(design):
    ours = design("y,id\n" + "".join(f"{i},P{i % 300}\n" for i in range(900)), "y ~ id - 1")
    assert sparse.issparse(ours.A)
    np.testing.assert_array_equal(ours.A.toarray(), np.tile(np.eye(300), (3, 1)))


@pytest.mark.parametrize(
    ("dates", "days"),
    [
        (["1970/01/03", "1970/2/1 6:00"], [2, 31.25]),
        (["1970.01.03", "1970-1-4"], [2, 3]),
        (["3 Jan 1970", "01-FEB-1970", '"February 2nd, 1970 6:00 PM"'], [2, 31, 32.75]),
        (["01/02/1970", "13/01/1970"], [31, 12]),
        (["01/02/1970", "01/13/1970 12:00 AM"], [1, 12]),
    ],
)
def test_dates_with_one_reading(design, dates, days):
    text = "y,t\n" + "".join(f"1,{date}\n" for date in dates)
    assert design(text, "y ~ days(t)").A[:, 1].tolist() == days
    with pytest.raises(InputError, match=r"write days\(t\)"):
        design(text, "y ~ t")


@pytest.mark.parametrize("other", ["03/04/2024", "13/01/2024\n3,01/13/2024"])
def test_dates_with_two_readings_are_refused(design, other):
    with pytest.raises(InputError, match=r"line 2: '01/02/2024'.*day or the month first"):
        design(f"y,t\n1,01/02/2024\n2,{other}\n", "y ~ days(t)")


@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("PI", "I(pi*x)"),
        ("LOG(X)", "log(x)"),
        ("x-1", "x-1"),
        ("x:z", "x:z"),
        ("C(z)", "C(z)"),
        ("x/z", "I(x/z)"),
    ],
)
def test_another_columns_name_does_not_change_a_formula(design, name, right):
    rows = "\n1,2,3,7\n3,4,5,9\n4,7,3,8\n"
    expected = design("y,x,z,other" + rows, f"y ~ {right}")
    with pytest.warns(TableWarning, match="for the column"):
        found = design(f"y,x,z,{name}" + rows, f"y ~ {right}")
    assert (found.names, found.A.tolist()) == (expected.names, expected.A.tolist())
    assert design(f"y,x,z,{name}" + rows, f"y ~ '{name}'").A[:, 1].tolist() == [7, 9, 8]


def test_a_column_called_pi(design):
    text = "y,x,pi\n1,2,1\n3,4,4\n"
    assert design(text, "y ~ sqrt(pi)").A[:, 1].tolist() == [1, 2]
    assert design(text, "y ~ I(np.pi*x)").A[0, 1] == 2 * np.pi
    with pytest.raises(InputError, match="could be the number or the column"):
        design(text, "y ~ I(pi*x)")


def test_the_dot_leaves_out_only_columns_without_a_name(design):
    assert design(",y,column7\n0,1,2\n1,3,5\n", "y ~ .").names == ["Intercept", "column7"]


def test_labels_that_differ_only_in_composition_are_one_level(design):
    ours = design("y,g\n1,Z\u00fcrich\n2,Zu\u0308rich\n3,Bern\n", "y ~ g")
    assert ours.A[:, 1:].tolist() == [[1], [1], [0]]


def test_too_large_a_design_names_the_limit_that_applied(monkeypatch):
    resource = pytest.importorskip("resource")
    limits = {resource.RLIMIT_AS: 10**8}
    monkeypatch.setattr(resource, "getrlimit", lambda k: [limits.get(k, resource.RLIM_INFINITY)])
    with pytest.raises(InputError, match=r"\(80 MB\).*about 320 MB, and ulimit -v allows 100 MB"):
        check_size(10**6, 10, 10)
