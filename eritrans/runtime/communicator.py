"""Collective operations. The algorithms are written for many processes; a serial run has one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from eritrans._types import Floats

T = TypeVar("T")


class Communicator:
    """A single process. Every method is collective: all processes call it, in the same order.

    Attributes:
        rank: The number of this process, as in MPI. Process 0 is the root.
        processes_on_cores: How many run on this process's cores, itself included.
        processes_on_node: How many run on this process's node, itself included.
        bytes_sent: The payload that this process has sent so far.
    """

    rank = 0
    size = 1
    processes_on_cores = 1
    processes_on_node = 1
    bytes_sent = 0

    def local_count(self, count: int) -> int:
        """How many of the first ``count`` items of a cyclic distribution are on this process."""
        return len(range(self.rank, count, self.size))

    def allreduce(self, array: Floats) -> Floats:
        """Sum a contiguous array over the processes, in place."""
        return array

    def allgather(self, value: T) -> list[T]:
        """Each process's value, on every process."""
        return [value]

    def gather(self, value: T) -> Iterator[T]:
        """Each process's value in turn on the root, and nothing on the others."""
        yield value

    def alltoall(self, values: list[T]) -> list[T]:
        """Send element i to process i, and return what each process sent here."""
        return values

    def bcast_from_root(self, work: Callable[[], T]) -> T:
        """Run ``work`` on the root, and broadcast its result or its error."""
        return work()

    @contextmanager
    def abort_on_error(self) -> Iterator[None]:
        """End the whole job if an error here would leave other processes waiting."""
        yield
