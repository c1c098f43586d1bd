"""Where the classes that release 0.1 pickled are now, so that stored results still open."""

from __future__ import annotations

import importlib
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "fitting.certificate": "proof.certificate",
    "fitting.crosscheck": "tools.crosscheck",
    "fitting.explain": "tools.explain",
    "fitting.history": "driver.history",
    "fitting.many": "methods.many",
    "fitting.many_data": "methods.many_data",
    "fitting.noncrossing": "methods.noncrossing",
    "fitting.nonlinear": "methods.nonlinear.fit",
    "fitting.outliers": "engine.outliers",
    "fitting.quantiles": "methods.quantiles",
    "fitting.recursive": "methods.recursive",
    "fitting.study": "tools.study",
    "fitting.text": "text",
    "fitting.tls_data": "methods.tls.data",
    "fitting.tls_result": "methods.tls.result",
    "survey.adjusting": "survey.estimation.adjusting",
    "survey.datum": "survey.model.datum",
    "survey.equations": "survey.model.equations",
    "survey.groups": "survey.estimation.groups",
    "survey.records": "survey.model.records",
    "survey.screening": "survey.model.screening",
    "survey.solving": "survey.estimation.solving",
    "fitting.inference.bootstrap": "inference.bootstrap",
    "fitting.inference.frame": "inference.design",
    "fitting.inference.prediction": "inference.prediction",
    "fitting.inference.summary": "inference.summary",
    "fitting.tall.partitions": "aggregation.partitions",
    "fitting.tall.lazy": "fitting.lazy",
    "fitting.inference.result": "inference.result",
    "fitting.inference.sample": "inference.sample",
    "fitting.inference.spread": "inference.covariance",
}
_RENAMED = {
    "Frame": "PreconditionedDesign",
    "DenseSpread": "DenseCovariance",
}

# A fit on Dask was stored with the state of its passes, which is now found again when needed.
_PASS_STATE = "answer fold gauge guide leverage median rows screening search sieve survey"
_DROPPED = [
    "fitting.inference",
    "fitting.tall",
    *(f"fitting.tall.{name}" for name in _PASS_STATE.split()),
]


class _Dropped:
    """Takes the place of any object that is no longer kept."""

    def __new__(cls, *fields: Any) -> _Dropped:
        return object.__new__(cls)


class _Moved(ModuleType):
    """Stands under an old name, and imports the new module only when a class is asked for."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        new = _MOVED.get(self.__name__.removeprefix("robustcvx."))
        if new is None or (name, new) == ("_Survey", "aggregation.partitions"):
            return _Dropped
        return getattr(importlib.import_module(f"robustcvx.{new}"), _RENAMED.get(name, name))


sys.modules.update({f"robustcvx.{old}": _Moved(f"robustcvx.{old}") for old in (*_MOVED, *_DROPPED)})
