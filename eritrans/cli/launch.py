"""Whether an MPI launcher started this process, and whether that matches --mpi."""

import os
from typing import Any

from eritrans.errors import InputError


def _launcher(*names: str) -> int:
    values = [os.environ.get(name, "") for name in names]
    return max((int(value) for value in values if value.isdecimal()), default=0)


def launched_rank() -> int:
    """This process's rank according to MPICH, Intel MPI, Open MPI or SLURM's PMI."""
    return _launcher("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")


def world(mpi: bool) -> Any:
    """The communicator of the whole job, or None for a serial run."""
    size = _launcher("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
    if not mpi:
        if size > 1 or launched_rank():
            raise InputError(
                "An MPI launcher started several copies of this command, which would all write "
                "the same file. Add --mpi so that they share the work."
            )
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise InputError(
            "--mpi needs mpi4py and an MPI library: pip install mpi4py, "
            "and mpich too if the machine has no MPI of its own."
        ) from None
    if MPI.COMM_WORLD.Get_size() == 1 and (size > 1 or launched_rank()):
        raise InputError(
            "The processes cannot see one another: the launcher belongs to another MPI library "
            "than mpi4py uses. Start the job with that library's mpiexec."
        )
    return MPI.COMM_WORLD
