"""All that a command says: progress, warnings, notes, its summary or its one line of error."""

import errno
import os
import re
import shlex
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TextIO

from skda._core.messages import Message, Option, message_of

_MOST_NOTES = 12  # more would push the summary off the screen
_NO_FONT = (
    "The pictures cannot show some letters of your names, and may have boxes for them. The tables "
    "are not affected. Install a font that has those letters, such as Noto Sans CJK for Chinese, "
    "and delete the list of fonts in matplotlib's cache folder."
)


class Console:
    """Keeps warnings and the summary until the work is done, so that a failure is one line."""

    def __init__(self, command: str, flags: Mapping[str, str]) -> None:
        self.is_terminal = sys.stderr.isatty()
        self.notes: list[str] = []
        self.left_out: dict[str, int] = {}
        self.opening: list[str] = []  # printed before the notes and the summary
        self.summary: list[str] = []
        self._warnings: dict[str, None] = {}  # in order, and quick to search
        self._command = command
        self.flags = flags

    @property
    def warnings(self) -> list[str]:
        """The warnings so far, each once."""
        return list(self._warnings)

    def spell(self, message: str) -> str:
        """Return a message on one line, with the options of functions spelled as flags."""
        return _one_line(Message(message).spell(self._flag))

    def _flag(self, option: Option) -> str:
        """Spell an option as it is typed, if this command has a flag for it."""
        flag = self.flags.get(option.name)
        value = option.value
        if flag is None:
            return option.text
        if value is False and not flag.startswith("--no-"):
            return f"--no-{flag[2:]}"
        if value is ... or isinstance(value, bool):
            return flag
        spelled = []
        for word in _arguments(value):
            # After a space, a word that starts with a minus would be read as another flag.
            separator = "=" if word.startswith("-") else " "
            spelled.append(f"{flag}{separator}{shlex.quote(word)}")
        return " ".join(spelled)

    @contextmanager
    def step(self, title: str) -> Iterator[None]:
        """On a terminal, show what is being done for as long as it takes."""
        if self.is_terminal:
            write(sys.stderr, f"{title} ...\r")
        try:
            yield
        finally:
            if self.is_terminal:
                write(sys.stderr, " " * (len(title) + 4) + "\r")

    @contextmanager
    def catching_warnings(self) -> Iterator[None]:
        """Collect the warnings that are meant for users."""
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", category)
            warnings.showwarning = self._take_warning
            yield

    def _take_warning(self, message: Any, *_: Any, **__: Any) -> None:
        # matplotlib gives one warning for each letter that it cannot draw, and one for its script.
        is_about_font = re.match("Glyph .* missing|Matplotlib currently does not", str(message))
        self.warn(_NO_FONT if is_about_font else message_of(message))

    def warn(self, message: str) -> None:
        """Report a warning, once."""
        self._warnings[self.spell(message)] = None

    def note(self, message: str) -> None:
        """Report a choice that was made for the user, unless a warning already does."""
        line = self.spell(message)
        if line not in self._warnings:
            self.notes.append(line)

    def retract(self, words: str) -> None:
        """Drop the notes and warnings with these words, which a later step has made untrue."""
        self.notes = [line for line in self.notes if words not in line]
        self._warnings = {line: None for line in self._warnings if words not in line}

    def take_report(self, attrs: Mapping[str, Any]) -> None:
        """Take over what a reader assumed and left out."""
        for note in attrs["notes"]:
            self.note(note)
        for reason, n_rows in attrs["left_out"].items():
            self.leave_out(reason, n_rows)

    def leave_out(self, reason: str, n_rows: Any) -> None:
        """Count rows that are in no cluster, or in no table."""
        if n_rows:
            self.left_out[self.spell(reason)] = int(n_rows)

    def summarise(self, *lines: str) -> None:
        """Add to the closing summary."""
        self.summary += lines

    def summarise_left_out(self) -> None:
        """Add the rows that were left out, by reason."""
        total = sum(self.left_out.values())
        if not total:
            self.summarise("No row was left out.")
            return
        self.summarise(f"{count(total, 'row')} {'was' if total == 1 else 'were'} left out:")
        for reason, n_rows in self.left_out.items():
            self.summarise(f"  {count(n_rows, 'row')}: {reason}")

    def tell(self, line: str) -> None:
        """On a terminal, say something now that is no part of the result."""
        if self.is_terminal:
            write(sys.stderr, f"\r{line}\n")

    def say(self, line: str) -> None:
        """Print a line of the result now."""
        write(sys.stdout, line + "\n")

    def finish(self) -> None:
        """Print what was kept back."""
        for line in self.warnings:
            write(sys.stderr, f"warning: {line}\n")
        for line in self.opening:
            self.say("".join(c if c.isprintable() else " " for c in line))
        for note in self.notes[:_MOST_NOTES]:
            self.say(f"note: {note}")
        if len(self.notes) > _MOST_NOTES:
            self.say(f"note: record.json has {count(len(self.notes) - _MOST_NOTES, 'more note')}.")
        for line in self.summary:
            self.say(line)

    def fail(self, message: str) -> None:
        """Print the one line of a failure."""
        write(sys.stderr, f"skda {self._command}: error: {self.spell(message)}\n")


def count(number: int, noun: str) -> str:
    """Return a number with its noun, as in '1 run' or '1,200 peaks'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _arguments(value: Any) -> list[str]:
    """Return what follows a flag. Names repeat the flag, and numbers share one with commas."""
    if isinstance(value, Mapping):
        return [f"{key}={'' if name is None else name}" for key, name in value.items()]
    if not isinstance(value, list | tuple):
        return ["none" if value is None else str(value)]
    words = list(map(str, value))
    are_names = all(isinstance(item, str) for item in value)
    return words if are_names else [",".join(words)]


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text).strip()


def write(stream: TextIO, text: str) -> None:
    """Write, whatever the stream's encoding, and even if its reader has gone, as `head` does."""
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), end="", file=stream, flush=True)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows's word for a broken pipe
            raise
        # Whatever is written later, as at the interpreter's exit, then goes nowhere.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
