"""Run a command with `--mpi`: all ranks end together, with one status, and the first speaks."""

import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from skda._core.extras import require
from skda.cli._console import Console, write
from skda.cli._job import describe_error, describe_stop, run_job, stopped_status
from skda.cli._launcher import Launch, find_launch, is_from_a_script
from skda.cli._output import Output
from skda.cli._parser import Exit, try_to_parse
from skda.cli._signals import Stops

if TYPE_CHECKING:  # it loads numpy, which `--help` should not wait for
    from skda._backend import Backend

_Item = TypeVar("_Item")

_DIFFERENT = "every rank must be given the same arguments, but"
_MAY_DIFFER = ("n_jobs",)  # as machines do


class _Failure(NamedTuple):
    """What a rank has to say of the error that ended its work."""

    is_own: bool  # and not one that another rank told it of
    text: str
    is_traceback: bool


def run_on_ranks(words: Sequence[str], is_process: bool) -> int:
    """Run the command on this rank, and return the status that all ranks return."""
    launch = find_launch()
    if launch.channel is not None and (not is_process or is_from_a_script()):
        launch = launch._replace(channel=None)  # whether the job ends is then for the caller to say
    stops = Stops()
    # A rank that left now would keep the others waiting, so for now a signal is only noted.
    with stops.listening():
        parsed = try_to_parse(words)
        try:
            world = _start_mpi(launch)
        except (ImportError, ValueError) as error:
            if isinstance(parsed, Exit):
                parsed.leave(launch)
            launch.refuse(partial(Console(parsed[0].command, {}).fail, str(error)), 1)
            return 1
        early = _first_exit(_gather(parsed if isinstance(parsed, Exit) else None))
        is_first = world.Get_rank() == 0
        if early is not None:
            Exit(early.status, early.text if is_first else "").leave(Launch())
        assert not isinstance(parsed, Exit)
        return _run(*parsed, is_first, stops, is_process)


def _start_mpi(launch: Launch) -> Any:
    """Return the communicator of all ranks, or say why there is none."""
    try:
        with warnings.catch_warnings():
            # Every rank would give this guess at what is checked below.
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            world = require("mpi4py.MPI", "mpi").COMM_WORLD
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        raise ImportError(
            f"mpi4py could not start MPI ({cause}). Load your site's MPI, or pip install mpich."
        ) from error
    if launch.is_one_of_several and world.Get_size() == 1:
        raise ValueError(
            "a launcher started several ranks, but MPI sees only one, so mpi4py uses another MPI "
            "than the launcher's. Use the mpiexec of the MPI that 'python -m mpi4py "
            "--mpi-lib-version' names, or give srun the --mpi option that suits it."
        )
    return world


def _gather(value: _Item) -> list[_Item]:
    from skda._backend import open_backend

    with open_backend("mpi", n_jobs=1) as ranks:
        return ranks.gather(value)


def _first_exit(exits: list[Exit | None]) -> Exit | None:
    """Return how the flags end the command, if those of any rank do."""
    mistakes = [each for each in exits if each and each.status]
    if mistakes:
        return mistakes[0]
    if any(exits) and not all(exits):
        return Exit(2, f"skda: error: {_DIFFERENT} only some have --help or --version.\n")
    return exits[0]


def _run(
    arguments: Namespace, flags: dict[str, str], is_first: bool, stops: Stops, is_process: bool
) -> int:
    from skda._backend import open_backend

    console = Console(arguments.command, flags)
    console.is_terminal &= is_first
    output = None
    error: BaseException | None = None
    is_own = False
    try:
        with open_backend("mpi", arguments.n_jobs) as ranks:
            try:
                with stops.raising():
                    _check_same_arguments(arguments, flags, ranks)
                    if is_first:
                        output = Output(arguments, partial(_confirm, ranks, stops))
                    run_job(arguments, console, output, is_process, backend=ranks)
                    if not is_first:
                        _confirm(ranks, stops)
            except BaseException as raised:
                # An error loses its details on the way to other ranks, so its own rank words it.
                error = raised
                is_own = not ranks.has_failed
                raise
    except BaseException as raised:
        error = error or raised

    own = (stopped_status(error, stops), error and _word(error, is_own, console))
    statuses, failures = zip(*_gather(own), strict=True)
    status = max(statuses) or int(any(failures))
    if not is_first:
        return status
    if max(statuses):
        console.fail(describe_stop(output))
    elif status:
        _report(failures, console)
    else:
        console.finish()
    return status


def _check_same_arguments(arguments: Namespace, flags: Mapping[str, str], ranks: "Backend") -> None:
    of_first = ranks.broadcast(vars(arguments))
    for name, value in vars(arguments).items():
        if name not in _MAY_DIFFER and value != of_first[name]:
            what = f"another {flags[name]}" if name in flags else "other files"
            raise ValueError(f"{_DIFFERENT} rank {ranks.rank} has {what} than rank 0.")


def _confirm(ranks: "Backend", stops: Stops) -> None:
    """Raise on all ranks if any has been stopped. After this, the result is put in place."""
    ranks.gather(None)  # the others wait here while the first finishes the files
    stops.check()
    ranks.gather(None)


def _word(error: BaseException, is_own: bool, console: Console) -> _Failure:
    message = describe_error(error)
    if message is None:
        return _Failure(is_own, "".join(traceback.format_exception(error)), is_traceback=True)
    return _Failure(is_own, console.spell(message), is_traceback=False)


def _report(failures: Sequence[_Failure | None], console: Console) -> None:
    """Print the error of the lowest rank that had one of its own."""
    failed = [(rank, failure) for rank, failure in enumerate(failures) if failure]
    rank, failure = next((pair for pair in failed if pair[1].is_own), failed[0])
    if failure.is_traceback:
        write(sys.stderr, f"On rank {rank}:\n{failure.text}")
    else:
        console.fail(failure.text)
