"""Compiled loops for work that the interpreter would dominate. They are optional.

Each `_name.pyx` sits behind Python functions that check its input. Callers ask `available()`
first, and use the general engine if it says no.
"""

from robustcvx.kernels.batches import run_batch
from robustcvx.kernels.loading import available, compiled, is_missing

__all__ = ["available", "compiled", "is_missing", "run_batch"]
