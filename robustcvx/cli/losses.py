"""The words that --loss takes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from robustcvx.errors import InputError
from robustcvx.model import breakdown, losses, redescending, shapes
from robustcvx.tables.names import loose, suggestion


class _Form(NamedTuple):
    loss: type
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()


_FORMS = {
    "l1": _Form(losses.L1),
    "l2": _Form(losses.L2),
    "huber": _Form(losses.Huber, optional=("K",)),
    "quantile": _Form(losses.Quantile, required=("TAU",)),
    "power": _Form(losses.Power, required=("M",)),
    "minimax": _Form(losses.Minimax),
    "expectile": _Form(shapes.Expectile, required=("TAU",)),
    "deadzone": _Form(shapes.DeadZone, required=("WIDTH",)),
    "berhu": _Form(shapes.Berhu, required=("K",)),
    "logcosh": _Form(shapes.LogCosh),
    "tukey": _Form(redescending.Tukey, optional=("K",)),
    "hampel": _Form(redescending.Hampel, optional=("A", "B", "C")),
    "cauchy": _Form(redescending.Cauchy, optional=("K",)),
    "danish": _Form(redescending.Danish, optional=("K",)),
    "igg3": _Form(redescending.IGG3, optional=("K0", "K1")),
    "mm": _Form(breakdown.MM, optional=("EFFICIENCY",)),
    "s": _Form(breakdown.S, optional=("BREAKDOWN",)),
    "lts": _Form(breakdown.LTS, optional=("COVERAGE",)),
}
# For the `allowed` of a command that takes no redescending loss.
_NONCONVEX = (redescending.Redescending, breakdown.HighBreakdown)
CONVEX = tuple(name for name, form in _FORMS.items() if not issubclass(form.loss, _NONCONVEX))
_ALIASES = {
    "lad": "l1",
    "median": "l1",
    "ls": "l2",
    "ols": "l2",
    "linf": "minimax",
    "biweight": "tukey",
    "bisquare": "tukey",
}


def loss_forms(allowed: Sequence[str] | None = None) -> str:
    """The accepted spellings, for an option's help.

    >>> loss_forms(["l1", "huber", "power"])
    'l1, huber[:K], power:M'
    """

    def spelling(name: str) -> str:
        form = _FORMS[name]
        optional = f"[:{':'.join(form.optional)}]" if form.optional else ""
        return ":".join((name, *form.required)) + optional

    return ", ".join(map(spelling, allowed or _FORMS))


def parse_loss(text: str, *, allowed: Sequence[str] | None = None) -> Any:
    """The loss that a word such as ``l1``, ``huber:2`` or ``quantile:0.9`` stands for.

    `allowed` narrows the names to those that a command can use.
    """
    word, *parts = (part.strip() for part in text.split(":"))
    name = _ALIASES.get(loose(word), loose(word))
    if name not in (allowed or _FORMS):
        hint = suggestion(word, allowed or _FORMS) or "."
        raise InputError(f"--loss cannot be {text!r}{hint} The choices: {loss_forms(allowed)}")
    form = _FORMS[name]
    numbers = [_number(part) for part in parts]
    counted = len(form.required) <= len(numbers) <= len(form.required) + len(form.optional)
    if not counted or any(map(math.isnan, numbers)):
        kind = "with numbers for the capitals" if form.required or form.optional else "alone"
        raise InputError(f"--loss cannot be {text!r}; write {loss_forms([name])}, {kind}")
    try:
        return form.loss(*numbers)
    except InputError as error:
        raise InputError(f"--loss {text}: {error}") from None


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan
