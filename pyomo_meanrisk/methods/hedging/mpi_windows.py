"""Two workarounds for the MPI windows through which mpi-sppy's cylinders communicate.

A *cylinder* is the hub or one of its spokes, with MPI ranks of its own. A window is memory that
other ranks can read by one-sided communication. With MPICH such a read waits for the window's
owner, and Open MPI 4 can fail when several windows are made at once.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpisppy import MPI
from mpisppy.cylinders.spoke import Spoke

#: The pause between two visits to MPI: short beside a solve, yet long enough to take little CPU.
_PAUSE_SECONDS = 0.002
#: The MPI calls of one visit. One read of a window takes several exchanges.
_PROBES_PER_VISIT = 4


@contextmanager
def making_mpi_progress(comm: Any) -> Iterator[None]:
    """Call MPI every few milliseconds from a background thread, while the block runs.

    With MPICH, a read of a window waits, spinning, until the window's owner next calls MPI. The hub
    would otherwise stand still through every long solve of a spoke. Nothing is done if the MPI
    library does not allow calls from several threads.
    """
    if MPI.Query_thread() < MPI.THREAD_MULTIPLE:
        yield
        return
    finished = threading.Event()

    def keep_probing() -> None:
        while not finished.wait(_PAUSE_SECONDS):
            for _ in range(_PROBES_PER_VISIT):
                comm.Iprobe()

    thread = threading.Thread(target=keep_probing, name="meanrisk-mpi", daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()


class SpokeWithSerialWindows(Spoke):
    """A spoke whose ranks make their MPI windows one after another.

    Open MPI 4 can give the same file name to windows that are made at the same time on one machine
    (open-mpi/ompi#9492), and then fails. The other cylinders wait too, as they share the windows.
    """

    def make_windows(self) -> None:
        """Make this rank's window when its turn comes."""
        if self.strata_comm is None:  # Cylinders of unequal sizes share a single window.
            super().make_windows()
            return
        for rank in range(self.cylinder_comm.size):
            if rank == self.cylinder_rank:
                super().make_windows()
            self.cylinder_comm.Barrier()
