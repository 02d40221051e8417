"""The output folder: a result appears in it whole or not at all, and destroys nothing else."""

import hashlib
import itertools
import json
import os
import shutil
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from skda.cli._flags import COMMANDS
from skda.cli._flags.courses import SAMPLES
from skda.cli._signals import undisturbed

RECORD = "record.json"
REPORT = "report.html"
_REUSABLE = ("ions.npz", "ions.h5ad")  # outputs that a later run can take as its input
# A copy of a folder may give its files times that are this many seconds apart.
_COPYING_TIME = 5

# All that each command may write, so that a clash shows before the work is done.
NAMES = {name: (*command.TABLES, *command.PICTURES, REPORT) for name, command in COMMANDS.items()}


class Output:
    """Files are written to a hidden folder on the same disk, and then renamed into place.

    `confirm` is called when all are written, and raises if the command is to stop after all.
    """

    def __init__(self, arguments: Namespace, confirm: Callable[[], None]) -> None:
        self.folder: Path = arguments.output
        self.set_aside: dict[str, tuple[str, str]] = {}  # each file's new name, and the cause
        self.is_written = False
        self.advice = "Give --force to replace it, or another folder as -o."  # if a file exists
        self._target = Path(os.path.realpath(self.folder))
        self._names = (*NAMES[arguments.command], RECORD)
        self._force = arguments.force
        self._inputs = _input_paths(arguments)
        self._confirm = confirm

    def check(self) -> None:
        """Refuse a folder that the result could not go to."""
        # A later run may start from an earlier one's matrix, and then writes none.
        reused = [name for name in _REUSABLE if self._is_input(self.folder / name)]
        self._check_clashes(name for name in self._names if name not in reused)
        with self._hidden_folder() as hidden, self._blaming_folder():
            # A rehearsal shows names that the file system will not take.
            (hidden / self._target.relative_to(hidden.parent)).mkdir(parents=True, exist_ok=True)

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """Yield a folder to write to. If the block ends well, its files become the result."""
        with self._hidden_folder() as hidden, self._blaming_folder():
            new = hidden / "new"
            old = hidden / "old"
            new.mkdir()
            old.mkdir()
            yield new
            for path in new.iterdir():
                with path.open("r+b") as stream:
                    os.fsync(stream.fileno())  # a full disk may show only now
            self._confirm()
            self._check_clashes(os.listdir(new))
            renames = self._plan_renames(new, old)
            with undisturbed():
                self._target.parent.mkdir(parents=True, exist_ok=True)
                _rename_all(renames)
                self.is_written = True

    @contextmanager
    def _hidden_folder(self) -> Iterator[Path]:
        nearest = next(p for p in (self._target, *self._target.parents) if os.path.lexists(p))
        if not nearest.is_dir():
            raise ValueError(f"{nearest}: this is a file, so it cannot hold the output.")
        hidden = nearest / f".skda-{os.urandom(6).hex()}"
        try:
            with self._blaming_folder():
                hidden.mkdir()
            yield hidden
        finally:
            with undisturbed():
                shutil.rmtree(hidden, ignore_errors=True)

    @contextmanager
    def _blaming_folder(self) -> Iterator[None]:
        """Name the user's folder in an error, and not the hidden one."""
        try:
            yield
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            raise OSError(f"{self.folder}: the output cannot be written ({cause}).") from error

    def _check_clashes(self, names: Iterable[str]) -> None:
        for name in names:
            path = self.folder / name
            if not os.path.lexists(path):
                continue
            if self._is_input(path) or path.is_dir():
                what = "a folder" if path.is_dir() else "an input"
                raise ValueError(
                    f"{path}: {what} has the name of an output. Give another folder as -o."
                )
            if not self._force:
                raise ValueError(f"{path}: the file exists. {self.advice}")

    def _is_input(self, path: Path) -> bool:
        inputs = filter(os.path.exists, self._inputs)
        return os.path.exists(path) and any(map(path.samefile, inputs))

    def _earlier_outputs(self) -> tuple[set[str], dict[str, str] | None]:
        """Return the files that an earlier run's record lists, and any checksums of them."""
        with suppress(OSError, ValueError, LookupError, TypeError):
            record = json.loads((self._target / RECORD).read_bytes())
            if record["program"] == "skda":
                # A record can be edited, so it counts only for names that its command writes.
                listed = set(record["outputs"]).intersection(NAMES[record["command"]])
                checksums = dict(record["checksums"]) if "checksums" in record else None
                return {RECORD, *listed}, checksums
        return set(), None

    def _is_changed(self, path: Path, new: Path, checksums: dict[str, str] | None) -> bool:
        """Say whether an earlier output may hold work of the user's that the new one does not."""
        if path.name == RECORD or not path.exists():
            return False
        now = checksum(path)
        if new.exists() and checksum(new) == now:
            return False
        if checksums is not None:
            return checksums.get(path.name) != now
        # The first two releases recorded no checksums, but wrote the record last. A copy loses the
        # times, so the sample sheet, which is there to be corrected, is never trusted to them.
        age = path.stat().st_mtime - (self._target / RECORD).stat().st_mtime
        return path.name == SAMPLES or age > _COPYING_TIME

    def _plan_renames(self, new: Path, old: Path) -> list[tuple[Path, Path]]:
        """Return the renames that move the earlier result to `old`, and bring in that in `new`.

        The earlier record leaves first and the new one comes last, so that a record is there only
        while all the files that it lists are.
        """
        if not self._target.exists():
            return [(new, self._target)]
        written = sorted(os.listdir(new), key=lambda name: name == RECORD)
        earlier, checksums = self._earlier_outputs()
        renames = []
        for name in sorted({*written, *earlier}, key=lambda name: name != RECORD):
            path = self._target / name
            if not os.path.lexists(path) or path.is_dir() or self._is_input(path):
                continue
            if name in earlier and not self._is_changed(path, new / name, checksums):
                renames.append((path, old / name))
                continue
            cause = "may have been edited" if name in earlier else "no record of skda lists"
            kept = _free_name(path)
            self.set_aside[name] = (kept, cause)
            renames.append((path, path.parent / kept))
        return renames + [(new / name, self._target / name) for name in written]


def checksum(path: Path) -> str:
    """Return a file's SHA-256, as `sha256sum` prints it."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _input_paths(arguments: Namespace) -> list[Path]:
    """Return the files that the command reads, and so must not replace."""
    paths = list(arguments.files)
    for name, value in vars(arguments).items():
        # A sample sheet may be corrected in place: the result then holds it as it is.
        if isinstance(value, Path) and name != "output" and value.name != SAMPLES:
            paths.append(value)
    return paths


def _free_name(path: Path) -> str:
    names = (f"{path.stem}.old{number or ''}{path.suffix}" for number in itertools.count())
    return next(name for name in names if not os.path.lexists(path.parent / name))


def _rename_all(renames: list[tuple[Path, Path]]) -> None:
    """Make all the renames, or none."""
    done = []
    try:
        for source, target in renames:
            source.rename(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.rename(source)
        raise
