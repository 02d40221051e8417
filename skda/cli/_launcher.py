"""Tell from the environment whether mpiexec or srun started this process, without starting MPI."""

import os
import stat
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

SEPARATE_JOBS = "SKDA_SEPARATE_JOBS"

# The variables for a process's rank and for the number of ranks. The ranks of an mpiexec inherit
# those of Slurm, so Slurm's come later. SLURM_NTASKS is also set where srun has started nothing.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),  # Open MPI
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),  # MVAPICH
    ("PMI_RANK", "PMI_SIZE"),  # MPICH and Intel MPI
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
# MPICH sets the last for its ranks, but not for its helpers, which srun may have given a PMI_RANK.
_OF_ONE_RANK = (*(rank for rank, _ in _VARIABLES), "PMIX_RANK", "MPI_LOCALRANKID")

# In seconds:
_TIME_TO_SPEAK = 1  # for the rank that speaks. Some launchers kill all as soon as one has failed.
_TIME_TO_BE_ENDED = 10  # after which a rank takes it that the one that speaks has not failed
_TIME_TO_FORWARD = 0.1  # for the launcher to pass a message on


class Launch(NamedTuple):
    """How this process was started."""

    is_one_of_several: bool = False
    speaks: bool = True  # one rank does, for them all
    channel: int | None = None  # the socket on which MPICH's mpiexec listens to this rank

    def refuse(self, say_why: Callable[[], None], status: int) -> None:
        """Prepare to fail before the ranks have met, so that one says why and none is left waiting.

        MPICH would let a rank that has not failed wait for this one for ever, unless it is told.
        """
        if self.speaks:
            say_why()
        elif self.channel is None:
            time.sleep(_TIME_TO_SPEAK)
        else:
            time.sleep(_TIME_TO_BE_ENDED)
            say_why()
        if self.channel is not None:
            time.sleep(_TIME_TO_FORWARD)
            os.write(self.channel, f"cmd=abort exitcode={status}\n".encode())  # as MPI_Abort does


def find_launch() -> Launch:
    """Return what the environment says of a launcher."""
    for names in _VARIABLES:
        rank, n_ranks = (os.environ.get(name, "") for name in names)
        if rank.isdecimal() and n_ranks.isdecimal():
            return Launch(True, int(rank) == 0, _channel()) if int(n_ranks) > 1 else Launch()
    # PMIx does not give the number of ranks, so rank 1 is the first to know that there are several.
    rank = os.environ.get("PMIX_RANK", "")
    return Launch(True, int(rank) == 1) if rank.isdecimal() and int(rank) > 0 else Launch()


def _channel() -> int | None:
    # Slurm sets PMI_FD too, but may speak another protocol on it.
    if "MPI_LOCALRANKID" in os.environ:
        with suppress(KeyError, ValueError, OSError):
            descriptor = int(os.environ["PMI_FD"])
            return descriptor if stat.S_ISSOCK(os.fstat(descriptor).st_mode) else None
    return None


def are_jobs_separate() -> bool:
    """Say whether the user has declared that each rank runs a command of its own."""
    return os.environ.get(SEPARATE_JOBS, "") not in ("", "0")


def is_from_a_script() -> bool:
    """Say whether a script or a shell inside this rank chose the arguments, and not the launcher.

    The other ranks may then have other arguments, or not run skda at all. A program that only hands
    the arguments on, such as `time`, does not count. Only Linux can tell.
    """
    ours = {f"{name}={os.environ[name]}" for name in _OF_ONE_RANK if name in os.environ}
    arguments = " ".join(sys.argv[1:])
    parent = os.getppid()
    try:
        while ours <= set(_words_of(parent, "environ")):
            if arguments not in " ".join(_words_of(parent, "cmdline")):
                return True
            after_name = Path(f"/proc/{parent}/stat").read_bytes().rpartition(b")")[2]
            _state, grandparent, *_ = after_name.split()
            parent = int(grandparent)
    except OSError:  # there is no /proc, or the launcher is another user's
        pass
    return False


def _words_of(process: int, name: str) -> list[str]:
    return os.fsdecode(Path(f"/proc/{process}/{name}").read_bytes()).split("\0")


def advice(command: str) -> str:
    """Return what to do about ranks that each run the whole command."""
    if command == "match":
        remedy = "Give --mpi to share the work among them, or start it without the launcher."
    else:
        remedy = "Only 'skda match --mpi' shares its work. Start this one without the launcher."
    return f"{remedy} If each rank has a job of its own, set {SEPARATE_JOBS}=1."
