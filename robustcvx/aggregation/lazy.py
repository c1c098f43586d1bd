"""Problems whose rows stay on Dask."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from robustcvx.aggregation.binding import NotByRows, bind, is_shift_limit, on_x
from robustcvx.aggregation.criterion import Criterion
from robustcvx.aggregation.partitions import Partitions, Reader, is_lazy
from robustcvx.aggregation.sketch import Sketch
from robustcvx.errors import InputError
from robustcvx.model.checks import as_vector, require
from robustcvx.model.constraints import MaxShift
from robustcvx.model.loss import as_loss
from robustcvx.model.observations import as_names
from robustcvx.model.penalties import as_penalty
from robustcvx.model.problem import Problem, as_constraints
from robustcvx.model.term import Untranslatable

_WHOLE = "anything but fit, solve and certify"
_STAND_IN_ROWS = 2


def problem_class(*data: Any) -> type[Problem]:
    """The kind of problem that holds these data."""
    return LazyProblem if is_lazy(*data) else Problem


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
        if self.loss.is_high_breakdown:
            refuse(f"the loss {self.loss!r}, which judges all rows together,")
        for item in filter(is_shift_limit, self.constraints):
            if item.rows is not None or any(map(np.ndim, (item.limit, item.lower, item.upper))):
                refuse("MaxShift with rows or a limit for each row")
        self.criterion()

    @cached_property
    def _count(self) -> int:
        """The number of rows. Where Dask does not know it, that takes a pass."""
        count = self.A.shape[0]
        return count if isinstance(count, int) else self.source().count

    @property
    def stand_in(self) -> Problem:
        """The declarations as they are for all rows, on a few without data."""
        # Only a callable can depend on the number of rows.
        count, size = self._count if self.has_callables else _STAND_IN_ROWS, self.A.shape[1]
        try:
            loss = self.loss.uniform(max(count, 1))
            constraints = [
                c if is_shift_limit(c) else on_x(c, size, count) for c in self.constraints
            ]
        except Untranslatable as obstacle:
            refuse(f"the loss {self.loss!r}, since {obstacle},")
        except NotByRows as obstacle:
            refuse(str(obstacle))
        declared: Any = {"constraints": constraints, "penalty": self.penalty, "names": self.names}
        A, sigma = np.zeros((_STAND_IN_ROWS, size)), None if self.sigma is None else 1.0
        return Problem(A, np.zeros(len(A)), loss, sigma=sigma, **declared)

    def criterion(self) -> Criterion:
        """What is minimised."""
        try:
            binding = bind(self.stand_in, _STAND_IN_ROWS, None)
        except NotByRows as obstacle:
            refuse(str(obstacle))
        if not binding.is_uniform:
            refuse(f"the loss {self.loss!r}, which differs by row,")
        return binding.criterion

    @cached_property
    def sketch(self) -> Sketch:
        """What the first passes find. A fit's problem has that of the fit."""
        return Sketch.of(self.source())

    def with_sketch(self, sketch: Sketch) -> LazyProblem:
        twin = copy.copy(self)
        vars(twin)["sketch"] = sketch
        return twin

    def snapshot(self) -> Problem:
        held, twin = self.stand_in.snapshot(), copy.copy(self)
        vars(twin).update(loss=held.loss, constraints=held.constraints, penalty=held.penalty)
        return twin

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
        reader = Reader(tuple(columns), numbers, self.names, self.loss.is_minimax)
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
