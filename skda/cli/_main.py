"""Run a command, and turn whatever stops it into one line and an exit status."""

from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from skda._extras import require
from skda.cli._console import Console
from skda.cli._output import Output
from skda.cli._parser import parse
from skda.cli._signals import stop_signals


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `skda` command.

    Parameters
    ----------
    argv : list of str, optional
        The arguments after `skda`. By default, those of the process.

    Returns
    -------
    int
        The exit status: 0, 1 for a fault in a file or a setting, or 128 plus the number of a
        signal. `--help`, `--version` and a mistake in the flags raise SystemExit.

    Examples
    --------
    The same as typing the command::

        status = main(["patterns", "egf.csv", "-o", "results"])
    """
    arguments, flags = parse(argv)
    console = Console(arguments.command, flags, arguments.files)
    with stop_signals() as received:
        try:
            with console.catching_warnings():
                _run(arguments, console, received)
        except BaseException as error:
            # An interrupt that lands in an import or a compilation comes out as another error.
            if received or isinstance(error, KeyboardInterrupt):
                console.fail("stopped, and nothing was written.")
                return 128 + (received[0] if received else 2)
            if not isinstance(error, ValueError | OSError | ImportError | MemoryError):
                raise
            console.fail(_describe(error))
            return 1
        console.finish()
    return 0


def _run(arguments: Namespace, console: Console, received: list[int]) -> None:
    output = None
    if arguments.output is not None:
        output = Output(arguments, received)
        output.check()
        for library in ("pandas", "pyarrow", "matplotlib"):
            require(library, "cli")
    with console.step("Starting"):
        command = import_module(f"skda.cli._{arguments.command}")
    command.run(arguments, console, output)


def _describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"out of memory. {error}"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else error.strerror
    return str(error)
