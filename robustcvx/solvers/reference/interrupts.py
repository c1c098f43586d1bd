"""Keep Ctrl-C a KeyboardInterrupt while a back end has put in a signal handler of its own.

ECOS, SCS and OSQP do so while they run, and may drop what they catch: ECOS near the optimum, and
SCS while it factors. So they run in a thread, while the main thread waits for the signal itself.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Result = TypeVar("Result")
# Overlapping runs would put the wrong handler back.
_handler = threading.Lock()


def interruptibly(call: Callable[[], Result]) -> Result:
    """The result of a call that swaps the handler of SIGINT."""
    main = threading.main_thread()
    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (hasattr(signal, "sigwait") and is_usual and threading.current_thread() is main):
        with _handler:
            return call()
    # SIGURG, which is ignored by default, says that the call has ended.
    awaited, result = {signal.SIGINT, signal.SIGURG}, Future[Result]()

    def work() -> None:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
        try:
            with _handler:
                result.set_result(call())
        except BaseException as error:
            result.set_exception(error)
        signal.pthread_kill(main.ident or 0, signal.SIGURG)

    worker, is_interrupted = threading.Thread(target=work, daemon=True), False
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    try:
        worker.start()
        while not result.done():
            if signal.sigwait(awaited) == signal.SIGINT:
                is_interrupted = True
                if not result.done():
                    signal.pthread_kill(worker.ident or 0, signal.SIGINT)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    if is_interrupted:
        raise KeyboardInterrupt
    return result.result()
