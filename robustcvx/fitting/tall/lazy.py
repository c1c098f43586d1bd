"""Problems and fits whose rows stay on Dask."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from robustcvx.errors import InputError, listing
from robustcvx.fitting.inference.summary import Summary, coefficient_table
from robustcvx.fitting.outliers import Screening
from robustcvx.fitting.result import Fit
from robustcvx.fitting.tall.answer import Found
from robustcvx.fitting.tall.gauge import CONSTRAINTS, LOSSES, PENALTIES
from robustcvx.fitting.tall.partitions import Partitions, Reader, is_lazy
from robustcvx.fitting.tall.screening import Screen
from robustcvx.fitting.text import Text
from robustcvx.model.checks import as_vector, require
from robustcvx.model.constraints import MaxShift
from robustcvx.model.losses import Minimax
from robustcvx.model.penalties import as_penalty
from robustcvx.model.problem import Problem, as_constraints, as_loss, as_names

_WHOLE = "anything but fit, solve and certify"


def refuse(what: str) -> NoReturn:
    raise InputError(
        f"{what} is not supported on Dask data, which is never loaded whole; "
        "compute() it first if it fits in memory"
    )


class LazyProblem(Problem):
    """A `Problem` whose A is a Dask array or DataFrame. The first pass checks its values."""

    def __post_init__(self) -> None:
        A = self.A
        if not is_lazy(A):
            raise InputError("y, sigma or weights is a Dask collection, so A must be one too")
        if getattr(A, "ndim", 0) not in (1, 2):
            raise InputError(f"A must be a Dask matrix or DataFrame, not {_kind(A)}")
        if self.cov is not None:
            refuse("cov")
        given = getattr(A, "columns", None) if self.names is None else self.names
        checked: dict[str, Any] = {
            "A": A if A.ndim == 2 else A.to_frame() if hasattr(A, "to_frame") else A[:, None],
            "names": as_names(given),
            "loss": as_loss(self.loss),
            "constraints": as_constraints(self.constraints),
            "penalty": None if self.penalty is None else as_penalty(self.penalty),
        }
        for name in ("y", "sigma", "weights"):
            if (values := getattr(self, name)) is not None or name == "y":
                checked[name] = _column(values, name)
        self.__dict__.update(checked)
        if not self.A.shape[1] > 0:
            raise InputError(
                f"A must have a known number of columns above 0, not {self.A.shape[1]}"
            )
        if self.names is not None and len(self.names) != self.A.shape[1]:
            raise InputError(
                f"names has {len(self.names)} entries, but A has {self.A.shape[1]} columns"
            )
        self._check_declarations()

    def _check_declarations(self) -> None:
        if type(self.loss) not in LOSSES:
            refuse(f"the loss {type(self.loss).__name__}")
        for item in (*self.constraints, *self.penalties):
            if type(item) not in (*CONSTRAINTS, *PENALTIES):
                kind = "constraint" if any(item is c for c in self.constraints) else "penalty"
                refuse(f"a callable {kind}" if item.is_custom else type(item).__name__)
            if not isinstance(item, MaxShift):
                item.check(self)
            elif item.rows is not None or any(map(np.ndim, (item.limit, item.lower, item.upper))):
                refuse("MaxShift with rows or a limit for each row")

    def __repr__(self) -> str:
        extras = [type(item).__name__ for item in (*self.constraints, *self.penalties)]
        parts = [f"{self.A.shape[1]} columns on Dask", repr(self.loss), *extras]
        return f"Problem({', '.join(parts)})"

    def source(self) -> Partitions:
        """The rows, ready for passes."""
        given = {name: getattr(self, name) for name in ("A", "y", "sigma", "weights")}
        numbers = {name: value for name, value in given.items() if isinstance(value, float)}
        columns = {k: v for k, v in given.items() if v is not None and k not in numbers}
        shifts = [item for item in self.constraints if isinstance(item, MaxShift)]
        if shifts:
            numbers["lower"] = max(s.lower if s.limit is None else -s.limit for s in shifts)
            numbers["upper"] = min(s.upper if s.limit is None else s.limit for s in shifts)
        reader = Reader(tuple(columns), numbers, self.names, isinstance(self.loss, Minimax))
        return Partitions(columns, reader)

    @property
    def row_weights(self) -> NoReturn:
        """Whatever works on all rows at once starts here."""
        refuse(_WHOLE)

    @property
    def standardised(self) -> NoReturn:
        refuse(_WHOLE)


def _kind(values: Any) -> str:
    return f"shape {values.shape}" if hasattr(values, "shape") else type(values).__name__


def _column(values: Any, name: str) -> Any:
    """A Dask vector, one in memory, or a float that holds for all rows."""
    if is_lazy(values):
        ndim = getattr(values, "ndim", 0)
        if ndim != 1 and (ndim != 2 or values.shape[1] != 1):
            raise InputError(f"{name} must be a vector, not {_kind(values)}")
        return values
    vector = as_vector(values, name, scalar=name != "y")
    if name == "sigma":
        require(vector > 0, vector, name, "positive")
    elif name == "weights":
        require(vector >= 0, vector, name, "zero or more")
    return vector if vector.ndim else float(vector)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LazyFit(Fit):
    """A fit of Dask data. `residuals` is a Dask array; `scale` and `outliers` cost more passes."""

    found: Found = field(repr=False)

    @cached_property
    def _screen(self) -> Screen:
        known = self.problem.has_known_precision
        return Screen.of(self.found.search, self.problem.loss, known, self.fitted_scale)

    @cached_property
    def _screening(self) -> Screening:
        return self._screen.run(self.found.search.source)

    @property
    def scale(self) -> float:
        return self._screen.scale

    @property
    def unique(self) -> None:
        return None

    @property
    def _sample(self) -> NoReturn:
        refuse("this kind of inference")

    def _infer(self, kind: str | None, clusters: Any, draws: int, seed: Any) -> Any:
        from robustcvx.fitting.inference.passes import infer

        return infer(self, kind, clusters)

    @property
    def leverage(self) -> NoReturn:
        refuse("leverage")

    def predict(self, A: Any, **options: Any) -> Any:
        """A x for new rows. For a Dask array or DataFrame it is a Dask array, not yet computed."""
        if not is_lazy(A):
            return super().predict(A, **options)
        if options:
            refuse("an interval")
        names = self.problem.names
        if hasattr(A, "columns") and names is not None:
            by_name = {str(column): column for column in A.columns}
            if missing := [name for name in names if name not in by_name]:
                raise InputError(f"A lacks the columns {listing(map(repr, missing))}")
            A = A[[by_name[name] for name in names]]
        A = A.astype(float).to_dask_array() if hasattr(A, "to_dask_array") else A
        A = A[:, None] if A.ndim == 1 else A
        if A.shape[1] != len(self.x):
            raise InputError(
                f"A has {A.shape[1]} columns, but the fit has {len(self.x)} coefficients"
            )
        return A @ self.x

    def summary(self, kind: str | None = None, *, level: float = 0.95, **options: Any) -> Text:
        """Status, certificate and coefficients."""
        head = [
            f"{self.problem.loss!r} fit of {len(self.residuals)} rows: {self.status}",
            f"solver {self.solver}, {self.message}",
            f"objective {self.objective:.10g}, scale {self.scale:.6g}",
            f"certificate: {self.certificate}",
        ]
        return Summary.of(
            head, *coefficient_table(self, self.problem.labels, self.x, level, kind, options)
        )
