"""The errors and warnings that the library raises."""

from __future__ import annotations

import itertools
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """Data or options that cannot be used. The message names the argument, row or column.

    Examples
    --------
    >>> import robustcvx as rc
    >>> rc.fit([[1.0], [1.0]], [0.0, float("nan")], rc.L1())
    Traceback (most recent call last):
    robustcvx.errors.InputError: y has NaN in row 1
    """


class InfeasibleError(ValueError):
    """No x meets all the limits.

    Attributes
    ----------
    rows : tuple of int
        The observations whose shift limits are in conflict.
    smallest_limit : float or None
        Where a `MaxShift` is the cause, the smallest single limit on its rows that can be met.

    Examples
    --------
    >>> import robustcvx as rc
    >>> try:
    ...     rc.fit([[1.0], [1.0]], [0.0, 4.0], rc.L2(), constraints=[rc.MaxShift(1)])
    ... except rc.InfeasibleError as error:
    ...     print(error.rows, round(error.smallest_limit, 6))
    (0, 1) 2.0
    """

    def __init__(
        self, message: str, *, rows: Sequence[int] = (), smallest_limit: float | None = None
    ) -> None:
        super().__init__(message)
        self.rows = tuple(int(row) for row in rows)
        self.smallest_limit = smallest_limit


class SolverError(RuntimeError):
    """A solver broke down and has no answer to return. Another may succeed."""


class ConvergenceWarning(UserWarning):
    """A fit ended without proof that it is optimal. Its `status` says how.

    Examples
    --------
    >>> import warnings
    >>> import robustcvx as rc
    >>> warnings.simplefilter("error", rc.ConvergenceWarning)  # stop at any unproved fit
    """


class RankWarning(UserWarning):
    """Some columns depend on others, so the data do not determine their coefficients."""


class InferenceWarning(UserWarning):
    """Standard errors, or the noise that a fit assumes, are in doubt. The message says why."""


_muted: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())


@contextmanager
def muted(*categories: type[Warning]) -> Iterator[None]:
    """Keep `warn` silent about these categories, in this thread alone.

    `warnings.catch_warnings` would swap the filters of the whole process.
    """
    token = _muted.set((*_muted.get(), *categories))
    try:
        yield
    finally:
        _muted.reset(token)


class SpeedWarning(UserWarning):
    """A batch of fits is slow because the compiled kernels are not built. The results stand."""


class Untranslatable(Exception):
    """A declaration that cannot be written as terms. The message names what prevents it."""


def warn(notice: Warning) -> None:
    """Raise a warning at the first line outside this package."""
    if isinstance(notice, _muted.get()):
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("robustcvx."):
        frame, level = frame.f_back, level + 1
    warnings.warn(notice, stacklevel=level)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items for a message, and count the rest of a long list."""
    every = items if isinstance(items, Collection) else list(items)
    words = ", ".join(map(str, itertools.islice(every, most)))
    return words if len(every) <= most else f"{words} and {len(every) - most} more"
