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
    "fitting.inference.result": "inference.result",
    "fitting.inference.sample": "inference.sample",
    "fitting.inference.spread": "inference.covariance",
}
_RENAMED = {
    "Frame": "PreconditionedDesign",
    "DenseSpread": "DenseCovariance",
}


class _Moved(ModuleType):
    """Stands under an old name, and imports the new module only when a class is asked for."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        new = _MOVED[self.__name__.removeprefix("robustcvx.")]
        return getattr(importlib.import_module(f"robustcvx.{new}"), _RENAMED.get(name, name))


sys.modules.update({f"robustcvx.{old}": _Moved(f"robustcvx.{old}") for old in _MOVED})
