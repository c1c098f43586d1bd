"""One line on the terminal that shows how a long solve is going."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 2.0
_REFRESH_SECONDS = 0.2


class _Line(threading.local):
    began: float | None = None
    shown = 0.0


_line = _Line()


@contextmanager
def progress() -> Iterator[None]:
    """Let the steps inside show on a terminal, and clear the line at the end or on Ctrl-C."""
    is_terminal = getattr(sys.stderr, "isatty", lambda: False)()
    if _line.began is not None or not is_terminal or os.environ.get("ROBUSTCVX_PROGRESS") == "0":
        yield
        return
    _line.began, _line.shown = time.monotonic(), 0.0
    try:
        yield
    finally:
        _line.began = None
        if _line.shown:
            _write("")


def report_step(what: str, step: int, objective: float | None = None) -> None:
    """Show a step, once the solve has taken long enough for anyone to wonder."""
    if _line.began is None:
        return
    elapsed = time.monotonic() - _line.began
    if elapsed > max(_QUIET_SECONDS, _line.shown + _REFRESH_SECONDS):
        _line.shown = elapsed
        value = "" if objective is None else f", objective {objective:.8g}"
        _write(f"{what}: step {step}{value}, {elapsed:.0f} s")


def _write(text: str) -> None:
    sys.stderr.write(f"\r{text:<72}\r")
    sys.stderr.flush()
