"""Put off Ctrl-C for as long as a rank must not be interrupted."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from skda._core.signals import stop_signals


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
        for number in stop_signals():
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
