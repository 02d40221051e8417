"""Run a command's work, and put whatever stops it into one line and an exit status."""

import gc
import signal
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from skda._core.extras import require
from skda._core.messages import message_of
from skda.cli._console import Console
from skda.cli._output import Output
from skda.cli._signals import Stops


def run_job(
    arguments: Namespace, console: Console, output: Output | None, is_process: bool, **options: Any
) -> None:
    """Load the command and run it. `options` are for its `run`."""
    with console.catching_warnings():
        with console.step("Starting"), _without_collecting(for_good=is_process):
            if output is not None:
                output.check()
            if arguments.output is not None:
                for library in ("pandas", "pyarrow", "matplotlib"):
                    require(library, "cli")
            command = import_module(f"skda.cli._{arguments.command}")
            # This loads numba, which `--help` and a mistake in the flags should not wait for.
            from skda.cli._compiling import announcing_compilation
        with announcing_compilation(console.tell):
            command.run(arguments, console, output, **options)


@contextmanager
def _without_collecting(*, for_good: bool) -> Iterator[None]:
    """Spare the garbage collector the many objects of imports, none of which is garbage."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if for_good:
            gc.freeze()
        if was_on:
            gc.enable()


def stopped_status(error: BaseException | None, stops: Stops) -> int:
    """Return the status of a command that a signal stopped, or 0 if none did."""
    # An interrupt that lands in an import or a compilation comes out as another error.
    if stops.received:
        return 128 + stops.received[0]  # as shells report a process that a signal ended
    return 128 + signal.SIGINT if isinstance(error, KeyboardInterrupt) else 0


def describe_stop(output: Output | None) -> str:
    """Say what became of the result of a command that was stopped."""
    if output and output.is_written:
        return "the command was stopped, but the whole result was written."
    return "the command was stopped, and nothing was written."


def describe_error(error: BaseException) -> str | None:
    """Return the message of an error that the user can mend, and None for a fault of ours."""
    if isinstance(error, MemoryError):
        return f"out of memory. {error}"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else error.strerror
    return message_of(error) if isinstance(error, ValueError | OSError | ImportError) else None
