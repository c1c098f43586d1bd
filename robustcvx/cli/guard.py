"""Turning every failure and warning into one line on standard error, and an exit code."""

from __future__ import annotations

import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import typer

from robustcvx.cli.terminal import note
from robustcvx.errors import InfeasibleError, InputError, SolverError
from robustcvx.tables.memory import memory_limit

FAILED = 1
MISUSED = 2
UNPROVEN = 3  # a result was given, but it is not certified, or the solvers disagree
INTERRUPTED = 130
_PIPE_CLOSED = 141

_said: list[str] = []


def warnings_so_far() -> list[str]:
    """The warnings that this command has printed, for a report or JSON to repeat."""
    return list(_said)


def guarded(run: Callable[[], int]) -> int:
    """Run a command. Set ROBUSTCVX_DEBUG=1 to see the traceback of a failure."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _one_line_warnings(), _terminate_as_interrupt():
            code = run()
            sys.stdout.flush()
    except (KeyboardInterrupt, typer.Abort):
        code = INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as `head` does. Stop the interpreter from flushing to it again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except Exception as error:
        if os.environ.get("ROBUSTCVX_DEBUG"):
            raise
        message, code = _explain(error)
        note("error", message)
    if code == INTERRUPTED:
        note("error", "interrupted")
    return code


def _explain(error: Exception) -> tuple[str, int]:
    if isinstance(error, InputError | InfeasibleError | SolverError):
        return str(error), FAILED
    # Typer's usage errors have no public base class that all its versions share.
    if hasattr(error, "format_message"):
        context = getattr(error, "ctx", None)
        command = context.command_path if context else "robustcvx"
        message = error.format_message()
        if "extra argument" in message:
            message += "; put a formula, or a name with spaces, in quotes"
        return f"{message} (see {command} --help)", MISUSED
    if isinstance(error, MemoryError):
        return f"out of memory ({memory_limit()[1]}). {error}", FAILED
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror, FAILED
    return (
        f"robustcvx failed with {type(error).__name__}: {error}. "
        "This is a fault in robustcvx; ROBUSTCVX_DEBUG=1 shows where",
        FAILED,
    )


@contextmanager
def _one_line_warnings() -> Iterator[None]:
    _said.clear()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        text = str(message)
        if text.startswith("Glyph ") or "currently does not support" in text:  # one per letter
            text = "the plot's font lacks some letters; set font.family in your matplotlibrc"
        if text not in _said:
            _said.append(text)
            note("warning", text)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        warnings.showwarning = show
        yield


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Let a polite kill unwind like Ctrl-C, so that unfinished files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        with suppress(TypeError):
            signal.signal(signal.SIGTERM, before)
