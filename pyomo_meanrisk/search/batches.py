"""Solve scenario problems in growing batches, for a caller that may not need them all.

The *pool* holds the scenarios, and the workers that solve them. A few scenarios often suffice to
rule out a decision or to prune a node. The first batch is small, so that little is solved in vain
then. The batches grow, so that there are few of them otherwise.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from pyomo_meanrisk._common import Integers
from pyomo_meanrisk.subproblems.pool import Pool

#: Each batch is this many times the last, so at most half of the work is in vain.
BATCH_GROWTH = 2
#: The first batch has at least this many problems per worker, to keep the workers busy.
_FIRST_BATCH_PER_WORKER = 2
#: The first batch has at least the problems divided by this: enough that it may settle the
#: question, and few enough that most of the work is saved if it does.
_FIRST_BATCH_DIVISOR = 12
#: Batches grow while they are quicker than this. Each one leaves workers idle at its end, but a
#: long one holds up the other steps.
_LONG_BATCH_SECONDS = 1.0


class SolvedBatch(NamedTuple):
    """How many problems a batch had, and how long they took."""

    size: int
    seconds: float


def solve_in_batches(
    pool: Pool, waiting: Integers, solve: Callable[[Integers], None], first_size: int | None = None
) -> Iterator[SolvedBatch]:
    """Call `solve` on successive parts of `waiting`, and yield after each.

    A caller that has seen enough stops iterating, and the rest is then not solved.
    """
    size = first_size
    if size is None:
        size = max(_FIRST_BATCH_PER_WORKER * pool.capacity, len(waiting) // _FIRST_BATCH_DIVISOR)
    while len(waiting) > 0:
        batch = waiting[:size]
        waiting = waiting[size:]
        began = pool.clock.now
        solve(batch)
        seconds = pool.clock.now - began
        if seconds < _LONG_BATCH_SECONDS:
            size *= BATCH_GROWTH
        yield SolvedBatch(len(batch), seconds)
