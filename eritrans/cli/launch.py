"""Whether a launcher started this process, and whether that matches --mpi."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from eritrans.errors import EritransWarning, InputError, OutputTakenError

_SRUN = "Name its MPI plugin, as in `srun --mpi=pmix` or `--mpi=pmi2`; `srun --mpi=list` shows them"


def _number(*names: str) -> int:
    values = [os.environ.get(name, "") for name in names]
    return max((int(value) for value in values if value.isdecimal()), default=0)


def _mpi_processes() -> int:
    """At least how many an MPI launcher started; 0 if none did. PMIx tells only the rank."""
    rank = _number("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")
    return max(_number("PMI_SIZE", "OMPI_COMM_WORLD_SIZE"), rank and rank + 1)


def _srun_tasks() -> int:
    # Not SLURM_NTASKS, which the batch script itself has too.
    return _number("SLURM_STEP_NUM_TASKS")


@contextmanager
def independent_job() -> Iterator[None]:
    """Without --mpi, a launcher's tasks are separate jobs. Those that share an output are told."""
    try:
        yield
    except OutputTakenError as error:
        if max(_mpi_processes(), _srun_tasks()) < 2 and "PMIX_RANK" not in os.environ:
            raise
        raise InputError(
            f"{error} Did the launcher start several copies of this command? "
            "Add --mpi so that they share the work, or give each its own -o."
        ) from None


def world() -> Any:
    """The communicator of the whole job."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise InputError(
            "--mpi needs mpi4py and an MPI library: pip install mpi4py, "
            "and mpich too if the machine has no MPI of its own."
        ) from None
    if MPI.COMM_WORLD.Get_size() > 1:
        return MPI.COMM_WORLD
    if _mpi_processes() > 1:
        raise InputError(
            "The processes cannot see one another: the launcher belongs to another MPI library "
            "than mpi4py uses. Start the job with that library's mpiexec."
            + f" Or was it srun? {_SRUN}."
            * (_srun_tasks() > 1)
        )
    if _srun_tasks() > 1 and not _mpi_processes():
        raise InputError(
            f"srun started {_srun_tasks()} tasks without MPI, so each would run alone. {_SRUN}."
        )
    return MPI.COMM_WORLD


def warn_of_binding() -> None:
    """Open MPI may bind each process to one core, however many the job has."""
    if processes := _number("OMPI_COMM_WORLD_LOCAL_SIZE"):
        with suppress(AttributeError, OSError):
            own, launchers = (len(os.sched_getaffinity(pid)) for pid in (0, os.getppid()))
            if own <= 2 and 2 * own * processes <= launchers:  # a core may be two hardware threads
                warnings.warn(
                    f"Open MPI bound this process to {own} of the {launchers} CPUs, so most of "
                    "them will be idle. Start it with `mpiexec --bind-to none`, or with "
                    "`--map-by slot:PE=N` for N cores each.",
                    EritransWarning,
                    stacklevel=2,
                )
