"""Make the signals that end a job unwind it, so that it clears up after itself."""

import signal
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from skda._core.signals import stop_signals


@contextmanager
def _handled_by(handler: Callable[[int, Any], None]) -> Iterator[None]:
    before = {}
    for number in stop_signals():
        # A signal that the caller ignores, as nohup does, stays ignored.
        if signal.getsignal(number) not in (signal.SIG_IGN, None):
            before[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


class Stops:
    """The signals that have asked the command to stop."""

    def __init__(self) -> None:
        self.received: list[int] = []
        self._is_raising = False

    def listening(self) -> AbstractContextManager[None]:
        """Note each signal that arrives in the block."""
        return _handled_by(self._receive)

    @contextmanager
    def raising(self) -> Iterator[None]:
        """Raise KeyboardInterrupt on each signal in the block, and on any that came before it."""
        self._is_raising = True
        try:
            self.check()
            yield
        finally:
            self._is_raising = False

    def check(self) -> None:
        """Raise KeyboardInterrupt if a signal has come. Some libraries swallow the first one."""
        if self.received:
            raise KeyboardInterrupt

    def _receive(self, number: int, _: Any) -> None:
        self.received.append(number)
        if self._is_raising:
            raise KeyboardInterrupt


def undisturbed() -> AbstractContextManager[None]:
    """Pass over the signals, for a moment's work that must not stop halfway."""
    return _handled_by(lambda *_: None)
