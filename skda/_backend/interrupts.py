"""Put off Ctrl-C for as long as a rank must not be interrupted."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # each system has some of them


class Interrupts:
    """Stands between the signals that stop a job and their handlers, which may raise."""

    def __init__(self) -> None:
        self.are_held = True
        self._handlers: dict[int, Callable[[int, Any], Any]] = {}
        self._waiting: list[int] = []

    def _receive(self, number: int, _: Any) -> None:
        self._waiting.append(number)
        if not self.are_held:
            self.release()

    def release(self) -> None:
        """Hand on the signals that have come, and stop holding them.

        If a handler raises, they stay held. A second Ctrl-C then cannot keep the rank from
        reporting the first.
        """
        self.are_held = True
        while self._waiting:
            number = self._waiting.pop(0)
            self._handlers[number](number, None)
        self.are_held = False

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold the signals until the block has ended well."""
        self.are_held = True
        yield
        self.release()

    @contextmanager
    def taking_over(self) -> Iterator[None]:
        """Receive the signals that have a handler in Python. They are held at first."""
        # Python runs the handlers on the main thread, so no other can be interrupted.
        if threading.current_thread() is threading.main_thread():
            for number in [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]:
                handler = signal.getsignal(number)
                if callable(handler):
                    self._handlers[number] = handler
                    signal.signal(number, self._receive)
        try:
            yield
        finally:
            for number, handler in self._handlers.items():
                signal.signal(number, handler)
            self.release()
