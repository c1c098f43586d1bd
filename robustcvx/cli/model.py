"""From the arguments of fit and crosscheck to a problem."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustcvx.cli.bounds import parse_bounds
from robustcvx.cli.losses import parse_loss
from robustcvx.cli.numbers import as_number
from robustcvx.cli.wording import restating
from robustcvx.errors import InfeasibleError, InputError
from robustcvx.model.constraints import Bounds, MaxShift
from robustcvx.model.problem import Problem
from robustcvx.model.scaled import ESTIMATE
from robustcvx.tables import ReadOptions, Table, read_table
from robustcvx.tables.body import at_lines
from robustcvx.tables.formula import mentioned
from robustcvx.tables.model_matrix import ModelMatrix, build_model_matrix
from robustcvx.tables.variables import Variables, check_sign

# For each option that may name a column: whether its values may be zero.
_MAY_BE_ZERO = {"--sigma": False, "--weights": True, "--max-shift": True}


@dataclass(frozen=True, kw_only=True)
class Model:
    """A model as it was typed."""

    formula: str
    loss: str
    sigma: str | None = None
    weights: str | None = None
    scale: str | None = None
    max_shift: str | None = None
    bounds: Sequence[str] = ()

    @property
    def _per_row(self) -> dict[str, str]:
        given = {"--sigma": self.sigma, "--weights": self.weights, "--max-shift": self.max_shift}
        return {option: text for option, text in given.items() if text is not None}

    def criterion(self) -> Any:
        """The loss, at its --scale."""
        loss = parse_loss(self.loss)
        if self.scale is None:
            return loss
        if not hasattr(loss, "scale"):
            own = "finds its own" if loss.is_high_breakdown else "has no"
            raise InputError(f"--scale does not apply to --loss {self.loss}, which {own} scale")
        if self.scale.strip().lower() == ESTIMATE:
            return dataclasses.replace(loss, scale=ESTIMATE)
        return dataclasses.replace(loss, scale=positive_number(self.scale, "--scale"))

    def read(self, file: str, reading: ReadOptions, *others: str | None) -> Table:
        """Read the file, expecting the model's columns and the `others`."""
        options = [text for text in self._per_row.values() if as_number(text) is None]
        expect = [*mentioned(self.formula), *options, *filter(None, others)]
        return read_table(file, reading, expect=expect)

    def columns(self, table: Table) -> dict[str, str]:
        """For each option that names a column and not a number, the table's name for it."""
        found = {}
        for option, text in self._per_row.items():
            if option == "--weights" or as_number(text) is None:
                with blaming(option):
                    found[option] = table.column(text)
        return found

    def design(self, table: Table, also: Sequence[str] = (), **more: Any) -> ModelMatrix:
        """The design, with the per-row options checked so that a fault is named by its line."""
        columns = self.columns(table)
        design = build_model_matrix(table, self.formula, also=[*columns.values(), *also], **more)
        check_signs(columns, design.variables)
        return design

    def arguments(
        self, names: Sequence[str], columns: Mapping[str, str], numbers: Mapping[str, Any]
    ) -> dict[str, Any]:
        """The keyword arguments of `Problem`, given the values of the `columns`."""
        values: dict[str, Any] = {option: numbers[column] for option, column in columns.items()}
        for option, text in self._per_row.items():
            if option not in values:
                values[option] = positive_number(text, option, zero=_MAY_BE_ZERO[option])
        constraints: list[Any] = []
        if self.max_shift is not None:
            constraints.append(MaxShift(values["--max-shift"]))
        if self.bounds:
            constraints.append(Bounds(*parse_bounds(self.bounds, names)))
        sigma, weights = values.get("--sigma"), values.get("--weights")
        return {"sigma": sigma, "weights": weights, "constraints": constraints, "names": names}

    def problem(self, design: ModelMatrix) -> Problem:
        """The problem on a design held in memory."""
        columns = self.columns(design.variables.table)
        arguments = self.arguments(design.names, columns, design.variables.numbers)
        return Problem(design.A, design.y, self.criterion(), **arguments)

    def limits(self) -> list[str]:
        """The constraints, in words."""
        shift = [] if self.max_shift is None else [f"|residual| <= {self.max_shift}"]
        return [*shift, *self.bounds]

    @contextmanager
    def naming_lines(self, table: Table) -> Iterator[None]:
        """Restate a solve's messages in terms of the file's lines and the options."""
        try:
            with restating():
                yield
        except InfeasibleError as error:
            if not error.rows:
                raise
            places = at_lines(table.lines[list(error.rows)], table.line_word)
            raise InfeasibleError(self.conflict(error, f"{places} of {table.source}")) from None

    def conflict(self, error: InfeasibleError, places: str) -> str:
        """The message for shift limits that cannot be met at these places."""
        limits = f"--max-shift {self.max_shift}" + " with these bounds" * bool(self.bounds)
        message = f"no fit meets {limits}: the conflict is in {places}"
        if error.smallest_limit:
            # Rounded up, so that it works when typed back in.
            step = 10.0 ** (math.floor(math.log10(error.smallest_limit)) - 5)
            limit = np.ceil(error.smallest_limit / step - 1e-7) * step
            message += f". The smallest limit that can be met is {limit:.6g}"
        return message


def check_signs(columns: Mapping[str, str], variables: Variables) -> None:
    """Refuse, by its line, a value that its option cannot take."""
    for option, column in columns.items():
        check_sign(variables, column, option, zero=_MAY_BE_ZERO[option])


@contextmanager
def blaming(option: str) -> Iterator[None]:
    """Begin the message of an `InputError` with the option that caused it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def positive_number(text: str, option: str, *, zero: bool = False) -> float:
    """An option's value, which must be a finite number above zero, or else `zero` if allowed."""
    value = as_number(text)
    if value is None or not (0 < value < math.inf or (zero and value == 0)):
        rule = "zero or more" if zero else "above zero"
        raise InputError(f"{option} must be a finite number, {rule}, not {text!r}")
    return value
