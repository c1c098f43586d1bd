"""What the losses that have a scale share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

from robustcvx.errors import InputError
from robustcvx.model.checks import as_positive
from robustcvx.model.loss import Loss

ESTIMATE = "estimate"


class ScaledLoss(Loss):
    """A loss with the field `scale`: a number, None, or "estimate"."""

    scale: Any

    def _check_scale(self) -> None:
        if isinstance(self.scale, str) and self.scale != ESTIMATE:
            raise InputError(f"scale must be a number or {ESTIMATE!r}, not {self.scale!r}")
        if not self.has_free_scale:
            object.__setattr__(self, "scale", as_positive(self.scale, "scale"))

    @property
    def has_free_scale(self) -> bool:
        return self.scale is None or self.asks_for_scale

    @property
    def asks_for_scale(self) -> bool:
        return isinstance(self.scale, str)

    @property
    def given_scale(self) -> float | None:
        return None if self.has_free_scale else self.scale

    def at_scale(self, scale: float) -> Self:
        return replace(self, scale=scale) if self.has_free_scale else self  # type: ignore[type-var]
