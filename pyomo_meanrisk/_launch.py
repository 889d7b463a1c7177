"""Which of several MPI ranks this process is. MPI is started only if a launcher started us."""

import os
import sys
from typing import Any

from ._common import InputError

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")


def under_mpi() -> bool:
    """Whether a launcher such as mpiexec or srun started this process along with others."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized():
        return bool(mpi.COMM_WORLD.size > 1) or (_launched() or 1) > 1
    return "PMIX_RANK" in os.environ if (size := _launched()) is None else size > 1


def world() -> Any:
    """MPI's world if this process was launched as one of several ranks, and otherwise None."""
    if not under_mpi():
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"This process is one of several MPI ranks, but mpi4py cannot be loaded ({error}). "
            'Run pip install ".[mpi]" for your own MPI, or ".[mpich]" to get one.'
        ) from None
    if MPI.COMM_WORLD.size > 1:
        return MPI.COMM_WORLD
    size = _launched()
    if (size or 1) > 1 or os.environ.get("PMIX_RANK", "0") != "0":
        raise InputError(
            f"The launcher started {size or 'several'} ranks, but mpi4py sees 1: the MPI libraries "
            f"do not match, and each rank would solve alone. mpi4py uses {MPI.get_vendor()[0]}. "
            "Launch with that library's mpiexec, or install mpi4py for the launcher's MPI."
        )
    return None


def leads(comm: Any = None) -> bool:
    """Whether this is the process that prints and writes."""
    comm = world() if comm is None else comm
    return comm is None or bool(comm.rank == 0)


def _launched() -> int | None:
    """The number of ranks that the launcher's environment states."""
    stated = (os.environ.get(name, "") for name in _SIZES)
    return next((int(size) for size in stated if size.isdigit()), None)
