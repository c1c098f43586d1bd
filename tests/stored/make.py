"""Store results with the robustcvx that is imported, for `test_release.py` to open with later ones.

python tests/stored/make.py tests/stored/release-0.1.pickle
"""

import pickle
import sys

import numpy as np

import robustcvx as rc
from robustcvx.estimators import RobustRegressor, RobustTLSRegressor

TIME = np.linspace(0, 1, 20)
A, Y = np.c_[np.ones(20), TIME], 1 + 2 * TIME + np.sin(40 * TIME) / 9 + 5 * (TIME == 0)
LIMITS = {"constraints": [rc.MaxShift(9), rc.Bounds(lower=0)], "penalty": rc.Ridge(0.1)}
RESULTS = {
    "huber": lambda: rc.fit(A, Y, rc.Huber()),
    "limits": lambda: rc.fit(A, Y, rc.L1() + 0.1 * rc.L2(), **LIMITS),
    "correlated": lambda: rc.fit(A, Y, rc.Huber(), cov=0.01 * np.eye(20) + 0.001),
    "blocks": lambda: rc.fit(A, Y, rc.Blocks([(slice(9), rc.L1()), (slice(9, None), rc.L2())])),
    "tukey": lambda: rc.fit(A, Y, rc.Tukey()),
    "quantiles": lambda: rc.fit_quantiles(A, Y, [0.33, 0.66]),
    "many": lambda: rc.fit_many(A, np.array([Y, 2 * Y]), rc.Huber()),
    "tls": lambda: rc.robust_tls(A, Y, exact_columns=[0]),
}
ESTIMATORS = {"regressor": RobustRegressor, "tls regressor": RobustTLSRegressor}

if __name__ == "__main__":
    stored = {name: make() for name, make in RESULTS.items()}
    stored |= {name: make().fit(A[:, 1:], Y) for name, make in ESTIMATORS.items()}
    # What a fit has cached is stored with it.
    fit = stored["huber"]
    stored |= {"summary": fit.summary(), "inference": fit.inference()}
    stored["prediction"] = fit.predict(A, interval="confidence")
    with open(sys.argv[1], "wb") as file:
        pickle.dump({name: pickle.dumps(value) for name, value in stored.items()}, file)
