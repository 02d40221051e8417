"""The backend across MPI ranks. Importing this module starts MPI.

Every collective opens with a short roll call. A rank that has raised answers the next roll
call with its failure instead of leaving, so the others learn of it and raise too. Ctrl-C waits
for the end of a collective, since a rank that left in the middle would be out of step.
"""

import builtins
import os
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from skda._backend.base import Backend
from skda._backend.interrupts import Interrupts
from skda._backend.parcels import Parcel, make_room, pack, sizes_of, unpack
from skda._backend.threads import ThreadPool, allowed_cores, count_threads

_Item = TypeVar("_Item")

# MPI counts are 32-bit, so arrays are reduced and sent in pieces.
_PIECE_BYTES = 2**28
_SPINS_BEFORE_SLEEP = 200  # ranks that are in step meet sooner than a sleep would end
_LONGEST_SLEEP = 0.002  # seconds
_SLEEP_SHARE = 0.02  # of the time waited so far, which is then about the most that sleep adds


def _wait(request: MPI.Request, *, patiently: bool = False) -> None:
    """Wait without hogging a core that another rank may need.

    Data move only while MPI is polled, so sleep is for waits on ranks that are still working.
    """
    spins = 0
    start = time.monotonic()
    while not request.Test():
        spins += 1
        if patiently and spins > _SPINS_BEFORE_SLEEP:
            time.sleep(min(_SLEEP_SHARE * (time.monotonic() - start), _LONGEST_SLEEP))
        elif hasattr(os, "sched_yield"):
            os.sched_yield()


def _takes_a_message(kind: type) -> bool:
    """Tell a built-in type that a message alone can make, as it cannot an ExceptionGroup."""
    if getattr(builtins, kind.__name__, None) is not kind:
        return False
    try:
        kind("")
    except TypeError:
        return False
    return True


def _describe(error: BaseException) -> tuple[str, str, list[Any]]:
    """Return the nearest built-in type's name, the message, and the same for a group's members."""
    if isinstance(error, BaseExceptionGroup):
        return "BaseExceptionGroup", error.message, [_describe(each) for each in error.exceptions]
    kind = next(filter(_takes_a_message, type(error).__mro__))
    prefix = "" if kind is type(error) else f"{type(error).__name__}: "
    return kind.__name__, f"{prefix}{error}", []


def _rebuild(kind: str, message: str, members: list[Any]) -> BaseException:
    """Undo `_describe`, on any rank."""
    if members:  # this gives an ExceptionGroup where they all are Exceptions
        return BaseExceptionGroup(message, [_rebuild(*member) for member in members])
    return getattr(builtins, kind)(message)


class MPIBackend(Backend):
    """A rank of a communicator, with its own threads."""

    def __init__(
        self, communicator: MPI.Intracomm, pool: ThreadPool, interrupts: Interrupts
    ) -> None:
        super().__init__(pool)
        self._communicator = communicator
        self._interrupts = interrupts
        self.rank = communicator.Get_rank()
        self.size = communicator.Get_size()

    def roll_call(self, purpose: str, error: BaseException | None = None) -> None:
        """Meet the other ranks, and raise on all if any brings an error or another purpose."""
        if self.has_failed:
            return
        code = zlib.crc32(purpose.encode())
        # One maximum over the ranks shows any error, the highest code and, negated, the lowest.
        answers = np.array([error is not None, code, -code], np.int64)
        _wait(self._communicator.Iallreduce(MPI.IN_PLACE, answers, MPI.MAX), patiently=True)
        any_error, highest_code, negated_lowest_code = answers
        if any_error:
            self.has_failed = True
            raise self._first_error(error) from error
        if highest_code != -negated_lowest_code:
            self.has_failed = True
            raise self._out_of_step(purpose)

    def _compare(self, report: Any) -> list[Any]:
        """Gather what each rank has to say of a roll call that failed."""
        return list(map(unpack, self._swap([pack(report)] * self.size)))

    def _first_error(self, error: BaseException | None) -> BaseException:
        """Return, on every rank, the error of the lowest rank that has one."""
        reports = self._compare(None if error is None else _describe(error))
        rank = next(rank for rank, report in enumerate(reports) if report)
        kind, message, members = reports[rank]
        return _rebuild(kind, f"On rank {rank}: {message}", members)

    def _out_of_step(self, purpose: str) -> RuntimeError:
        """Return, on every rank, an error that names a rank whose call differs from rank 0's."""
        purposes = self._compare(purpose)
        rank = next(rank for rank, other in enumerate(purposes) if other != purposes[0])
        return RuntimeError(
            f"The ranks are out of step: rank 0 is at {purposes[0]}, and rank {rank} at "
            f"{purposes[rank]}. Every rank must make the same calls in the same order."
        )

    @contextmanager
    def _collective(self, purpose: str) -> Iterator[None]:
        """Make a roll call, and let no signal part the ranks until the block has ended."""
        with self._interrupts.held():
            self.roll_call(purpose)
            yield

    def _reduce(self, value: Any, operation: MPI.Op) -> Any:
        total = np.array(value, order="C")
        flat = total.reshape(-1)
        step = _PIECE_BYTES // total.itemsize
        with self._collective(f"a reduction of {total.size} {total.dtype}"):
            for start in range(0, flat.size, step):
                piece = flat[start : start + step]
                # Allreduce may round differently on each rank, and all must take the same branches.
                if self.rank == 0:
                    _wait(self._communicator.Ireduce(MPI.IN_PLACE, piece, operation))
                else:
                    _wait(self._communicator.Ireduce(piece, None, operation))
                _wait(self._communicator.Ibcast(piece))
        return total[()]

    def sum(self, value: Any) -> Any:
        return self._reduce(value, MPI.SUM)

    def max(self, value: Any) -> Any:
        return self._reduce(value, MPI.MAX)

    def min(self, value: Any) -> Any:
        return self._reduce(value, MPI.MIN)

    # Packing and unpacking can fail, so they are done outside the collective. Making room can too,
    # so a second roll call follows it.

    def gather(self, value: _Item) -> list[_Item]:
        parcel = pack(value)
        with self._collective("a gather"):
            received = self._swap([parcel] * self.size)
        return list(map(unpack, received))

    def broadcast(self, value: _Item, root: int = 0) -> _Item:
        parcel = pack(value) if self.rank == root else []
        sizes = sizes_of(parcel)
        with self._collective("a broadcast"):
            _wait(self._communicator.Ibcast(sizes, root))
            parcel = parcel or make_room(sizes)
            self.roll_call("a transfer")
            for piece in _pieces(parcel):
                _wait(self._communicator.Ibcast(piece, root))
        return unpack(parcel)

    def exchange(self, outgoing: Sequence[_Item]) -> list[_Item]:
        # A rank's share for itself is handed over as it is, not copied through MPI.
        parcels = [pack(None if rank == self.rank else item) for rank, item in enumerate(outgoing)]
        with self._collective("an exchange"):
            received = self._swap(parcels)
        incoming = list(map(unpack, received))
        incoming[self.rank] = outgoing[self.rank]
        return incoming

    def _swap(self, outgoing: list[Parcel]) -> list[Parcel]:
        """Send a parcel to each rank, and return the one from each."""
        sizes_out = np.array([sizes_of(parcel) for parcel in outgoing])
        sizes_in = np.empty_like(sizes_out)
        _wait(self._communicator.Ialltoall(sizes_out, sizes_in))
        incoming = [make_room(sizes) for sizes in sizes_in]
        self.roll_call("a transfer")
        requests = []
        for rank in range(self.size):
            requests += [self._communicator.Irecv(piece, rank) for piece in _pieces(incoming[rank])]
            requests += [self._communicator.Isend(piece, rank) for piece in _pieces(outgoing[rank])]
        for request in requests:
            _wait(request)
        return incoming


def _pieces(parcel: Parcel) -> Iterator[memoryview]:
    for part in parcel:
        for start in range(0, part.nbytes, _PIECE_BYTES):
            yield part[start : start + _PIECE_BYTES]


def _ranks_on_my_cores(ranks: Backend) -> int:
    cores = allowed_cores()
    node = MPI.Get_processor_name()
    places = ranks.gather((node, cores))
    return sum(name == node and bool(cores & others) for name, others in places)


@contextmanager
def open_ranks(backend: Any, n_jobs: int | None) -> Iterator[MPIBackend]:
    """Open a backend on a private copy of the communicator, clear of the caller's messages."""
    interrupts = Interrupts()
    with interrupts.taking_over():
        communicator, request = (MPI.COMM_WORLD if isinstance(backend, str) else backend).Idup()
        _wait(request, patiently=True)
        # This one reports to the other ranks if counting the threads fails.
        ranks = MPIBackend(communicator, ThreadPool(1), interrupts)
        try:
            try:
                with ThreadPool(count_threads(n_jobs, _ranks_on_my_cores(ranks))) as pool:
                    ranks = MPIBackend(communicator, pool, interrupts)
                    yield ranks
                # A signal that comes while this rank waits here is reported in the last roll call.
                with interrupts.held():
                    ranks.roll_call("the end")
            finally:
                interrupts.are_held = True
        except BaseException as error:
            ranks.roll_call("the end", error)
            raise
        else:
            ranks.roll_call("the end")
        finally:
            communicator.Free()
