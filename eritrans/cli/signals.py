"""Ctrl-C and other signals: unwind the main thread so that it cleans up, then exit.

A handler's exception is raised wherever the main thread happens to be. In a weakref callback or
a destructor Python discards it, and a library may turn it into another. So a watchdog sends the
signal again whenever the exception has died, and after a signal every way out is the same.
"""

import os
import signal
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_HEARING = 1.2  # seconds for the main thread to leave a long call and run the handler
_CLEANUP = 10.0  # seconds for it to unwind after that
_POLL = 0.01


class _Stopped(KeyboardInterrupt):
    pass


class _Handler:
    def __init__(self, leave: Callable[[int], NoReturn]) -> None:
        self.number = 0
        self._leave = leave
        self._raised: Callable[[], _Stopped | None] = lambda: None
        self._earlier_hook = sys.unraisablehook
        self.listening = True

    def __call__(self, number: int, frame: object) -> None:
        self.number = self.number or number
        if self.listening and self._raised() is None:  # else it would interrupt the clean-up
            raise self._new_exception()

    def _new_exception(self) -> _Stopped:
        error = _Stopped(f"stopped by {signal.Signals(self.number).name}")
        self._raised = weakref.ref(error)
        return error

    def unraisable(self, report: Any) -> None:
        if not self.number:
            self._earlier_hook(report)

    def watch(self, reader: int, numbers: list[int]) -> None:
        """Read the wake-up pipe, which hears a signal even while the main thread cannot."""
        while heard := os.read(reader, 1):
            if heard[0] in numbers:
                start = time.monotonic()
                while time.monotonic() - start < (_CLEANUP if self.number else _HEARING):
                    time.sleep(_POLL)
                    if self._raised() is None:
                        signal.pthread_kill(threading.main_thread().ident or 0, heard[0])
                self._leave(heard[0])
        os.close(reader)


@contextmanager
def stopping_on_signals(leave: Callable[[int], NoReturn]) -> Iterator[None]:
    """After a signal, unwind the block and call ``leave`` with the signal's number."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # A hang-up that nohup ignores stays ignored.
    wanted = [s for s in _SIGNALS if s != signal.SIGHUP or signal.getsignal(s) != signal.SIG_IGN]
    previous = {number: signal.getsignal(number) for number in wanted}
    handler, hook = _Handler(leave), sys.unraisablehook
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    wakeup = signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    threading.Thread(target=handler.watch, args=(reader, wanted), daemon=True).start()
    sys.unraisablehook = handler.unraisable
    try:
        for number in wanted:
            signal.signal(number, handler)
        yield
    finally:
        handler.listening = False
        if handler.number:
            leave(handler.number)
        for number, earlier in previous.items():
            signal.signal(number, earlier)
        sys.unraisablehook = hook
        signal.set_wakeup_fd(wakeup)
        os.close(writer)
