"""The entry to the `skda` command."""

import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from itertools import takewhile

from skda.cli._console import Console
from skda.cli._job import describe_error, describe_stop, run_job, stopped_status
from skda.cli._launcher import Launch, advice, are_jobs_separate, find_launch, is_from_a_script
from skda.cli._output import Output
from skda.cli._parser import Exit, try_to_parse
from skda.cli._ranks import run_on_ranks
from skda.cli._signals import Stops


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `skda` command.

    Parameters
    ----------
    argv : list of str, optional
        The arguments after `skda`. By default, those of the process. With `--mpi` among them,
        every rank must make this call.

    Returns
    -------
    int
        The exit status: 0, 1 for a fault in a file or a setting, 2 if a launcher started
        several ranks without `--mpi`, or 128 plus the number of a signal. `--help`, `--version`
        and a mistake in the flags raise SystemExit.

    Examples
    --------
    The same as typing the command::

        status = main(["patterns", "egf.csv", "-o", "results"])
    """
    is_process = argv is None
    if is_process:
        # Apple's Accelerate cannot be limited once it is loaded, and would fight our own threads.
        os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    words = list(sys.argv[1:] if argv is None else argv)
    # Ranks that share a job must meet even if one of them has a mistake in its flags.
    if "--mpi" in takewhile("--".__ne__, words):
        return run_on_ranks(words, is_process)

    # A program that gives its own arguments has chosen them for its rank.
    launch = find_launch() if is_process and not are_jobs_separate() else Launch()
    is_repeated = launch.is_one_of_several and not is_from_a_script()
    parsed = try_to_parse(words)
    if isinstance(parsed, Exit):
        parsed.leave(launch if is_repeated else Launch())
    arguments, flags = parsed
    console = Console(arguments.command, flags)
    if is_repeated:
        cause = "a launcher started several ranks, and each would repeat the whole job. "
        launch.refuse(lambda: console.fail(cause + advice(arguments.command)), 2)
        return 2
    return _run_alone(arguments, console, launch, is_process)


def _run_alone(arguments: Namespace, console: Console, launch: Launch, is_process: bool) -> int:
    stops = Stops()
    output = None if arguments.output is None else Output(arguments, stops.check)
    if output and launch.is_one_of_several:
        cause = "A launcher started several ranks, and another may have written it. "
        output.advice = cause + advice(arguments.command) + " " + output.advice
    with stops.listening():
        try:
            with stops.raising():
                run_job(arguments, console, output, is_process)
                console.finish()
        except BaseException as error:
            status = stopped_status(error, stops)
            message = describe_stop(output) if status else describe_error(error)
            if message is None:
                raise
            console.fail(message)
            return status or 1
    return 0
