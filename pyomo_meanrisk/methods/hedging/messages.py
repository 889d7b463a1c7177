"""The messages between the first rank's search and the spokes, in the wheel that `solve` runs.

mpi-sppy's *hub* reads its *spokes* only between iterations, and gets only their objective values.
The search on the first rank needs their decisions too, and at any time. So the first rank of each
spoke also sends it ordinary MPI messages.

Each spoke scales and merges the scenarios in its own way, so all numbers are in the user's units.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.search.evaluation import Evaluation
from pyomo_meanrisk.search.saved_state import Arrays
from pyomo_meanrisk.search.search import Search

#: The rank that has the search of `solve`, which is also the hub's first.
FIRST_RANK = 0


class Incumbent(NamedTuple):
    """A feasible decision with its costs, in the user's sign, units and order of scenarios."""

    #: The first stage.
    x: Floats
    #: The mean-risk objective at the outcomes in `upper`.
    objective: float
    #: For each scenario, the proven bound on its optimal outcome.
    lower: Floats
    #: For each scenario, the outcome of the best recourse that was found.
    upper: Floats
    #: An upper bound on the magnitudes of the second-stage values.
    magnitude: float

    @classmethod
    def of(cls, search: Search) -> "Incumbent | None":
        """Return the best decision of a search, if it has one with a finite objective."""
        pool = search.pool
        best = search.progress.best
        if best is None:
            return None
        objective = search.objective.to_user(search.objective.value(best.x, best.upper))
        if not math.isfinite(objective):
            return None
        return cls(
            x=best.x * pool.units.first_stage,
            objective=objective,
            lower=pool.units.outcomes(best.lower[pool.merged]),
            upper=pool.units.outcomes(best.upper[pool.merged]),
            magnitude=best.magnitude,
        )

    def evaluation_in(self, search: Search) -> Evaluation:
        """Return the decision in the units and the distinct scenarios of another search."""
        pool = search.pool
        lower = np.empty(len(pool.p))
        upper = np.empty(len(pool.p))
        lower[pool.merged] = pool.units.costs(self.lower)
        upper[pool.merged] = pool.units.costs(self.upper)
        x = self.x / pool.units.first_stage
        return Evaluation(x, lower, upper, has_had_lps=True, magnitude=self.magnitude)


class Findings(NamedTuple):
    """What one search tells another. A field is None if there is nothing to tell."""

    #: A proven bound.
    bound: float | None = None
    incumbent: Incumbent | None = None
    #: The state of the bundle method, in the form that a checkpoint has.
    bundle: Arrays | None = None
    #: Whether the first rank's search has ended, so that further work is of no use.
    is_over: bool = False
    #: Whether a signal has reached the sender, which ends the whole run.
    is_interrupted: bool = False


class Mailbox:
    """Sends and receives `Findings` without waiting. All ranks of `comm` make one, and close it."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm.Dup()
        #: MPI's requests for the messages that may still be under way.
        self._requests: list[Any] = []
        #: The number of messages that this rank has sent to each rank, and has received in all.
        self._sent = np.zeros(comm.size, dtype=int)
        self._received = 0

    def send(self, findings: Findings, rank: int = FIRST_RANK) -> None:
        """Start to send a message."""
        self._requests = [request for request in self._requests if not request.Test()]
        self._requests.append(self._comm.isend(findings, rank))
        self._sent[rank] += 1

    def receive(self) -> Iterator[Findings]:
        """Yield the messages that have arrived."""
        while self._comm.iprobe():
            self._received += 1
            yield self._comm.recv()

    def close(self) -> list[Findings]:
        """Wait for all messages that are under way, and return those for this rank."""
        expected = self._comm.allreduce(self._sent)[self._comm.rank]
        remaining = [self._comm.recv() for _ in range(expected - self._received)]
        for request in self._requests:
            request.Wait()
        self._comm.Free()
        return remaining
