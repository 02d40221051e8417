"""What a reader assumed and what it left out, on its way to the result's `attrs`."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from skda._core.messages import Message
from skda._core.warn import warn


class Report:
    """The notes of one call to a reader. A note made about many files is given once."""

    def __init__(self) -> None:
        self._sources: dict[tuple[str, bool], dict[str, None]] = {}
        self._left_out: Counter[str] = Counter()

    def note(self, source: str, message: str, *, warn: bool = False) -> None:
        """Record an assumption. `warn` marks a guess that could be wrong."""
        self._sources.setdefault((message, warn), {})[source] = None

    def leave_out(self, reason: str, n_rows: int) -> None:
        """Count rows that are not in the result."""
        if n_rows:
            self._left_out[reason] += int(n_rows)

    def count_left_out(self) -> Counter[str]:
        """Return how many rows have been left out so far, by reason."""
        return self._left_out.copy()

    def extend(self, later: "Report") -> None:
        """Add the notes and counts of another report after these."""
        for note, sources in later._sources.items():
            self._sources.setdefault(note, {}).update(sources)
        self._left_out.update(later._left_out)

    def __getstate__(self) -> tuple[Any, ...]:
        """Take the messages apart, so that they reach another rank with their options."""
        notes = [
            (Message(message).parts, is_guess, sources)
            for (message, is_guess), sources in self._sources.items()
        ]
        return notes, self._left_out

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        notes, self._left_out = state
        self._sources = {(Message(*parts), is_guess): sources for parts, is_guess, sources in notes}

    def close(self) -> dict[str, Any]:
        """Warn the reader's caller, and return the entries for `attrs`."""
        notes = []
        for (message, is_guess), sources in self._sources.items():
            first, *others = sources
            more = f" and {len(others)} more" if others else ""
            notes.append(one_line(f"{first}{more}: " + message))
            if is_guess:
                warn(notes[-1])
        return {"notes": notes, "left_out": dict(self._left_out)}


def fault(place: object, message: str) -> ValueError:
    """Return the error for a fault at a place in a file."""
    return ValueError(one_line(f"{place}: " + message))


def one_line(text: str) -> str:
    """Blank the line breaks and control characters that a file may bring into a message."""
    if isinstance(text, Message):
        return Message(*(one_line(part) if isinstance(part, str) else part for part in text.parts))
    return "".join(character if character.isprintable() else " " for character in text)


def quoted(text: str) -> str:
    """Quote a file's text for a message, cut to a readable length."""
    return repr(text if len(text) <= 70 else text[:67] + "...")


def listing(texts: Iterable[str], most: int = 12) -> str:
    """Quote the first few texts and count the rest."""
    texts = list(texts)
    if not texts:
        return "none"
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(map(quoted, texts[:most])) + more
