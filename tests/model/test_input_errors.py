import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import robustcvx as rc

A = np.c_[np.ones(4), np.arange(4.0)]
Y = np.array([1.0, 2.0, 4.0, 3.0])


def spoilt(array, place, value):
    array = np.array(array, dtype=float)
    array[place] = value
    return array


def problem(A=A, y=Y, loss=None, **options):
    return rc.Problem(A, y, loss or rc.L1(), **options)


CASES = {
    "A has NaN in row 2, column 1": lambda: problem(spoilt(A, (2, 1), np.nan)),
    "A has infinity in row 3, column 0": lambda: problem(sp.csc_array(spoilt(A, (3, 0), np.inf))),
    "row 1, column 'slope'": lambda: problem(
        pd.DataFrame(spoilt(A, (1, 1), np.nan), columns=["one", "slope"])
    ),
    "column 'id' of A is not numeric": lambda: problem(pd.DataFrame({"id": list("abcd")})),
    "y has infinity in row 0": lambda: problem(y=spoilt(Y, 0, -np.inf)),
    "y has a masked value in row 1": lambda: problem(y=np.ma.masked_equal(Y, 2)),
    "y has 3 entries, but there are 4 rows": lambda: problem(y=Y[:3]),
    "y must be a vector": lambda: problem(y=A),
    "y has A's row labels in another order": lambda: problem(pd.DataFrame(A), pd.Series(Y)[::-1]),
    "A is empty": lambda: problem(np.zeros((0, 2)), []),
    "A must be a matrix": lambda: problem(np.zeros((4, 2, 2))),
    "complex": lambda: problem(A + 1j),
    "A must be an array of real numbers": lambda: problem([[1, 2], [3]], [1, 2]),
    "weights must be zero or more, but row 2 has -1": lambda: problem(weights=[1, 1, -1, 1]),
    "weights are all zero": lambda: problem(weights=np.zeros(4)),
    "sigma must be positive, but row 1 has 0": lambda: problem(sigma=[1, 0, 1, 1]),
    "sigma must be positive, but it is -1": lambda: problem(sigma=-1),
    "sigma or cov": lambda: problem(sigma=1, cov=np.eye(4)),
    "cov is not positive definite, in the block of rows 0, 1": lambda: problem(
        cov=spoilt(np.eye(4), ([0, 1], [1, 0]), 2)
    ),
    "cov is not symmetric in row 0, column 1": lambda: problem(cov=spoilt(np.eye(4), (0, 1), 0.5)),
    "cov must be 4 × 4": lambda: problem(cov=np.eye(3)),
    "tau must lie": lambda: rc.Quantile(1),
    "tau is NaN": lambda: rc.Quantile(np.nan),
    "m must be at least 1": lambda: rc.Power(0.5),
    "threshold must be positive": lambda: rc.Huber(0),
    r"call it, as in L1\(\)": lambda: problem(loss=rc.L1),
    "wrap a function in Custom": lambda: problem(loss=abs),
    "limit must be zero or more": lambda: rc.MaxShift(-1),
    "MaxShift has 2 entries": lambda: problem(constraints=[rc.MaxShift([1, 2])]),
    "names row 9": lambda: problem(constraints=[rc.MaxShift(1, rows=[9])]),
    "lower is above upper in column 1": lambda: rc.Bounds([0, 2], 1),
    "C has 3 columns": lambda: problem(constraints=[rc.Linear([1, 1, 1], upper=1)]),
    "alpha must be zero or more": lambda: rc.Lasso(-1),
    "alpha has 3 entries": lambda: problem(penalty=rc.Ridge([1, 1, 1])),
    r"constraints\[0\] must be": lambda: problem(constraints=[0.02]),
    r"not convex.*-\(abs\(t\)\)": lambda: problem(
        loss=rc.Custom(lambda t: cp.square(t) - cp.abs(t))
    ),
    r"constraints\[0\] is not convex": lambda: problem(constraints=[lambda x, r: [cp.abs(x) >= 1]]),
    r"the penalty is not convex.*log": lambda: problem(penalty=lambda x: cp.sum(cp.log(x))),
    "put cp.abs or cp.pos inside": lambda: problem(loss=rc.Custom(lambda t: cp.power(t, 1.5))),
    "x0 has 3 entries": lambda: rc.solve(problem(), x0=[1, 2, 3]),
    "x has NaN in column 0": lambda: rc.certify(problem(), [np.nan, 1]),
    "tol must be positive": lambda: rc.solve(problem(), tol=0),
    "max_iter must be": lambda: rc.solve(problem(), max_iter=0),
}


@pytest.mark.parametrize("message", CASES)
def test_the_error_names_the_place(message):
    with pytest.raises(rc.InputError, match=message):
        CASES[message]()


def test_a_problem_keeps_its_data_when_the_input_changes():
    design, y = A.copy(), Y.copy()
    declared = problem(design, y)
    design[:], y[:] = 0, 0
    assert np.array_equal(declared.A, A) and np.array_equal(declared.y, Y)
    with pytest.raises(AttributeError):
        declared.y = Y
