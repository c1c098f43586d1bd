"""What release 0.1 pickled still opens, whole, and agrees with a fit made now."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

import robustcvx as rc
from tests.stored.make import ESTIMATORS, RESULTS, A, Y

STORED = pickle.loads(Path(__file__).with_name("release-0.1.pickle").read_bytes())
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_and_can_be_stored_again(name):
    old, new = pickle.loads(pickle.dumps(pickle.loads(STORED[name]))), RESULTS[name]()
    assert type(old) is type(new)
    np.testing.assert_allclose(old.x, new.x, atol=1e-7)
    if isinstance(old, rc.Fit):
        np.testing.assert_array_equal(old.outliers, new.outliers)
        np.testing.assert_allclose(rc.solve(old.problem).x, old.x, atol=1e-7)
        assert old.status in old.summary()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_predicts_and_fits_again(name):
    old = pickle.loads(STORED[name])
    again = clone(old).fit(A[:, 1:], Y)
    np.testing.assert_allclose(old.predict(A[:, 1:]), again.predict(A[:, 1:]), atol=1e-7)


def test_what_a_fit_gave_opens():
    fit, errors = pickle.loads(STORED["huber"]), pickle.loads(STORED["inference"]).standard_errors
    np.testing.assert_allclose(errors, fit.inference().standard_errors, rtol=1e-6)
    np.testing.assert_allclose(pickle.loads(STORED["prediction"])[0], A @ fit.x)
    assert "optimal" in pickle.loads(STORED["summary"])


def test_a_fit_of_a_later_release_is_refused():
    fit = RESULTS["huber"]()
    with pytest.raises(pickle.UnpicklingError, match="later robustcvx"):
        object.__new__(rc.Fit).__setstate__(fit.__getstate__() | {"__version__": 99})
