"""How problems and results are pickled: by their public fields, with a version."""

from __future__ import annotations

import pickle
from dataclasses import fields
from typing import Any, Self

_VERSION = 1
_VERSION_KEY = "__version__"


class Stored:
    """A dataclass that is stored without what it has cached.

    A state without a version is the whole ``__dict__``, as release 0.1 wrote it.
    """

    def __getstate__(self) -> dict[str, Any]:
        own: Any = self
        return {_VERSION_KEY: _VERSION, **{f.name: getattr(self, f.name) for f in fields(own)}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get(_VERSION_KEY, 0) > _VERSION:
            raise pickle.UnpicklingError(
                f"this {type(self).__name__} was stored by a later robustcvx; upgrade to open it"
            )
        own: Any = self
        vars(self).update({f.name: state[f.name] for f in fields(own) if f.name in state})

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin
