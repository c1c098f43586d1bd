"""The exact optima for the points of Cellmer and Bobojć (2021), Table 1."""

import numpy as np
import pytest

import robustcvx as rc

ALONG = np.arange(1.0, 11.0)
THROUGH_ORIGIN = ALONG, [0.102, 0.196, 0.302, 0.405, 0.501, 0.603, 0.727, 0.799, 0.914, 0.998]
WITH_INTERCEPT = (
    np.c_[ALONG, np.ones(10)],
    [0.507, 0.603, 0.699, 0.801, 0.897, 1.006, 1.128, 1.202, 1.310, 1.401],
)
# The loss and its limit; then x and the largest shift in mm, for each of the two lines.
TABLE = [
    (rc.Power(2), None, [0.1008571], 21.000, [0.1006061, 0.4020667], 21.691),
    (rc.Power(4), None, [0.1012484], 18.262, [0.1009010, 0.4042844], 17.409),
    (rc.Power(6), None, [0.1013635], 17.455, [0.1007789, 0.4064106], 16.137),
    (rc.Power(8), None, [0.1014049], 17.166, [0.1007300, 0.4072712], 15.619),
    (rc.Power(10), None, [0.1014244], 17.029, [0.1007150, 0.4076391], 15.356),
    (rc.Power(12), None, [0.1014352], 16.953, [0.1007143, 0.4077947], 15.205),
    (rc.Minimax(), None, [0.1014706], 16.706, [0.1008000, 0.4077000], 14.700),
    (rc.L2(), 0.018, [0.1012857], 18.000, [0.1011333, 0.4020667], 18.000),
    (rc.L2(), 0.015, None, None, [0.1010000, 0.4060000], 15.000),
]
CASES = [
    (row, solver) for row in TABLE for solver in ("auto", "interior-point", "ecos", "clarabel")
]


@pytest.mark.parametrize(("row", "solver"), [*CASES, (TABLE[6], "highs")], ids=str)
def test_the_table(row, solver):
    loss, limit, *answers = row
    options = {"solver": solver, "constraints": [rc.MaxShift(limit)] if limit else []}
    for points, x, shift in [(THROUGH_ORIGIN, *answers[:2]), (WITH_INTERCEPT, *answers[2:])]:
        if x is None:
            with pytest.raises(rc.InfeasibleError) as caught:
                rc.fit(*points, loss, **options)
            assert caught.value.smallest_limit == pytest.approx(16.706e-3, abs=1e-6)
            continue
        fit = rc.fit(*points, loss, **options)
        assert fit.x == pytest.approx(x, abs=1e-7)
        assert 1e3 * np.abs(fit.residuals).max() == pytest.approx(shift, abs=1e-3)
