import numpy as np
import pytest

import robustcvx as rc


def test_the_mean_and_the_median_match_theory():
    result = rc.study(
        {"mean": rc.L2(), "median": rc.L1()}, np.ones(41), contamination=0.1, runs=400
    )
    mean, median = result.rows
    # The mean moves by the share times the shift, and its noise has the variance 1/41.
    assert mean.efficiency == pytest.approx(1)
    assert mean.bias["10%"] == pytest.approx(1, abs=0.03)
    assert mean.rmse["10%"] == pytest.approx(np.sqrt(1 + 1 / 41), abs=0.03)
    # The median tends to the efficiency 2/π, and to the clean rows' quantile 0.5/0.9.
    assert median.efficiency == pytest.approx(2 / np.pi, abs=3 * median.efficiency_error)
    assert 0.01 < median.efficiency_error < 0.06
    assert median.bias["10%"] == pytest.approx(0.1397, abs=0.03)


def test_a_seed_repeats_and_the_columns_units_do_not_matter(data):
    def run(A, seed):
        return rc.study([rc.Huber()], A, contamination=[0, 0.2], runs=4, seed=seed).rows[0]

    first, scaled, other = run(data[0], 1), run(data[0] * [1, 1e3, 1e-3, 5], 1), run(data[0], 2)
    assert first.rmse == pytest.approx(scaled.rmse) and first.rmse != pytest.approx(other.rmse)


def test_a_contamination_of_ones_own_has_its_name_in_the_table():
    def first_row(generator, count):
        return 100.0 * (np.arange(count) == 0)

    result = rc.study({"a\x1b[2J": rc.L2()}, np.ones(10), contamination=first_row, runs=30)
    assert result["a\x1b[2J"].bias["first_row"] == pytest.approx(10, abs=0.2)
    assert "RMSE first_row" in str(result) and "\x1b" not in str(result)


def test_a_terminal_shows_a_bar(monkeypatch, capsys):
    rc.study([rc.L2()], np.ones(5), runs=2)
    assert not capsys.readouterr().err
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    rc.study([rc.L2()], np.ones(5), runs=2)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"losses": {}}, "losses is empty"),
        ({"losses": {"a": "huber"}}, "loss cannot be"),
        ({"runs": 1}, "runs must be"),
        ({"contamination": 10}, "between 0 and 1"),
        ({"contamination": lambda generator, count: [1.0]}, "1 entries"),
        ({"seed": -1}, "seed must be"),
        ({"A": [[1, 2], [3]]}, "A must be"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(rc.InputError, match=message):
        rc.study(**{"losses": [rc.L1()], "A": np.ones(5), **options})


def test_a_row_is_found_by_the_key_that_named_it():
    result = rc.study({h: rc.Huber(h, 1) for h in (1.5, 99)}, np.ones(9), runs=3)
    assert result[99].efficiency == pytest.approx(1)
