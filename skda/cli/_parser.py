"""Parse the command line."""

import glob
import io
import os
import re
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from skda import __version__
from skda.cli._console import write
from skda.cli._flags import COMMANDS
from skda.cli._launcher import Launch


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        line = re.sub(r"\s+", " ", message)
        self.exit(2, f"{self.prog}: error: {line}. See '{self.prog} --help'.\n")


class Exit(NamedTuple):
    """What `--help`, `--version` or a mistake in the flags prints, and the status that it gives."""

    status: int
    text: str

    def leave(self, launch: Launch) -> NoReturn:
        """Print the text, on one rank if there are several, and exit."""
        if self.status:
            launch.refuse(lambda: write(sys.stderr, self.text), self.status)
        elif launch.speaks:
            write(sys.stdout, self.text)
        raise SystemExit(self.status)


def try_to_parse(words: Sequence[str]) -> tuple[Namespace, dict[str, str]] | Exit:
    """Return what `parse` does, or else how it would have ended the command."""
    printed = io.StringIO()
    try:
        with redirect_stdout(printed), redirect_stderr(printed):
            return parse(words)
    except SystemExit as stop:
        return Exit(int(stop.code or 0), printed.getvalue())


def parse(argv: Sequence[str] | None) -> tuple[Namespace, dict[str, str]]:
    """Return the arguments, and the flag for each option of the command."""
    parser = _Parser(prog="skda", description="Clustering for mass spectrometry.")
    parser.add_argument("--version", action="version", version=f"skda {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for command in COMMANDS.values():
        command.add_to(commands)
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        commands.choices[arguments.command].error(f"unrecognized arguments: {' '.join(unknown)}")
    arguments.files = [file for pattern in arguments.files for file in _expand(pattern)]
    return arguments, vars(arguments).pop("flags")


def _expand(path: Path) -> list[Path]:
    """Expand * and ?, as Windows's shells do not. A file that has such a name is taken as it is."""
    if os.path.lexists(path) or not re.search(r"[*?]", str(path)):
        return [path]
    pattern = str(path).replace("[", "[[]")  # a bracket stands for itself
    matches = [Path(name) for name in sorted(glob.glob(pattern))]
    return matches or [path]
