"""The signals that ask a job to stop."""

import signal
import threading

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # each system has some of them


def stop_signals() -> list[int]:
    """Return those whose handlers this thread may set. Python lets only the main thread do so."""
    if threading.current_thread() is not threading.main_thread():
        return []
    return [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
