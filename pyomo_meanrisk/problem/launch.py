"""Tell whether this process is one of several MPI ranks, without starting MPI."""

import os
import sys


def under_mpi() -> bool:
    """Whether a launcher such as mpiexec or srun started this process along with others."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized():
        return bool(mpi.COMM_WORLD.size > 1)
    for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE"):
        if name in os.environ:
            return os.environ[name] != "1"
    return "PMIX_RANK" in os.environ
