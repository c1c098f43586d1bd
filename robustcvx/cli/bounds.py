"""The limits on named coefficients that --bound takes."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np

from robustcvx.arrays import Array
from robustcvx.cli.numbers import as_number
from robustcvx.errors import InputError, listing
from robustcvx.tables.names import matches, suggestion

_NUMBER = r"\s*([-+]?(?:(?:\d+[.,]?\d*|\.\d+)(?:e[-+]?\d+)?|inf))\s*"
_FORMS = (
    (rf"{_NUMBER}<=?(.+)<=?{_NUMBER}", ("lower", "name", "upper")),
    (rf"{_NUMBER}>=?(.+)>=?{_NUMBER}", ("upper", "name", "lower")),
    (rf"(.+)>=?{_NUMBER}", ("name", "lower")),
    (rf"(.+)<=?{_NUMBER}", ("name", "upper")),
    (rf"{_NUMBER}<=?(.+)", ("lower", "name")),
    (rf"{_NUMBER}>=?(.+)", ("upper", "name")),
    (rf"(.+)=(?:{_NUMBER})?:(?:{_NUMBER})?", ("name", "lower", "upper")),
    (rf"(.+?)==?{_NUMBER}", ("name", "value")),
)


def parse_bounds(texts: Sequence[str], names: Sequence[str]) -> tuple[Array, Array]:
    """The lower and upper bound on every coefficient.

    >>> parse_bounds(["a >= 0", "-1<=B<=5", "a<=2"], ["a", "b", "c"])
    (array([  0.,  -1., -inf]), array([ 2.,  5., inf]))
    """
    lower, upper = np.full(len(names), -math.inf), np.full(len(names), math.inf)
    for text in texts:
        parts = _parts(text)
        try:
            j = find_coefficient(parts.pop("name"), names)
        except InputError as error:
            raise InputError(f"--bound {text!r}: {error}") from None
        values = {key: as_number(part) or 0.0 for key, part in parts.items()}
        lower[j] = max(lower[j], values.get("lower", values.get("value", -math.inf)))
        upper[j] = min(upper[j], values.get("upper", values.get("value", math.inf)))
        if lower[j] > upper[j] or math.inf in (lower[j], -upper[j]):
            raise InputError(
                f"--bound {text!r}: {names[j]} cannot be at least {lower[j]:g} "
                f"and at most {upper[j]:g}"
            )
    return lower, upper


def find_coefficient(text: str, names: Sequence[str]) -> int:
    """The position of a coefficient, named as it is printed or as it stands in the formula."""
    name = text.strip().strip("`'\"")
    found = matches(name, names) or matches(name.replace("^", "**"), names)
    if len(found) != 1:
        hint = suggestion(name, names) or "."
        raise InputError(f"there is no coefficient {name!r}{hint} There are: {listing(names)}")
    return found[0]


def _parts(text: str) -> dict[str, str]:
    plain = text.replace("≤", "<=").replace("≥", ">=").replace("−", "-").strip()
    for pattern, roles in _FORMS:
        if match := re.fullmatch(pattern, plain, re.IGNORECASE):
            parts = {role: part for role, part in zip(roles, match.groups(), strict=True) if part}
            if len(parts) > 1:
                return parts
    raise InputError(f'--bound cannot be {text!r}; write "x>=0", "0<=x<=5" or "x=2", in quotes')
