"""Solve the LPs of a stage on all threads and ranks.

Every rank has the programs of all nodes, and a batch brings its cuts along. So any rank can solve
any batch, and what a rank keeps serves only to warm its LPs up.
"""

import threading
from collections import defaultdict
from dataclasses import dataclass
from itertools import chain

from pyomo_meanrisk.subproblems.executor import Executor
from pyomo_meanrisk.subproblems.parallel.ranks import scenarios_of_rank
from pyomo_meanrisk.subproblems.rank_context import RankContext
from pyomo_meanrisk.subproblems.task import Task

from .batches import Answer, NodeBatch
from .node_lp import Bases, NodeLp
from .stages import StageLps


def send_stages(executor: Executor, stages: list[StageLps]) -> None:
    """Give every rank the LPs of a tree, in place of any that it has."""
    executor.run(_TakeStages(stages))


def solve_batches(
    executor: Executor, t: int, batches: list[NodeBatch], radius: float
) -> list[Answer]:
    """Return the answers for all nodes in some batches of stage `t`, in their order."""
    shares = [scenarios_of_rank(len(batches), rank, executor.size) for rank in range(executor.size)]
    tasks = [_SolveBatches(t, batches[share.start : share.stop], radius) for share in shares]
    return executor.run(tasks[0], per_rank=tasks)


class _RankLps:
    """The LPs that one rank keeps warm."""

    def __init__(self, context: RankContext) -> None:
        self.stages: list[StageLps] = []
        self._highs = context.highs
        #: The bases of each stage and family, and the LPs of each thread for those.
        self._bases: defaultdict[tuple[int, int], Bases] = defaultdict(dict)
        self._lps: dict[tuple[int, int, int], NodeLp] = {}

    def of_this_thread(self, t: int, family: int) -> NodeLp:
        """Return the calling thread's LP for a family of stage `t`."""
        key = (threading.get_ident(), t, family)
        if key not in self._lps:
            self._lps[key] = NodeLp(self._highs, self.stages[t], family, self._bases[t, family])
        return self._lps[key]


@dataclass(frozen=True)
class _TakeStages(Task[None, None]):
    stages: list[StageLps]

    def run(self, context: RankContext) -> None:
        context.forget()
        context.kept(_RankLps).stages = self.stages

    def join(self, parts: list[None]) -> None:
        return None


@dataclass(frozen=True)
class _SolveBatches(Task[list[Answer], list[Answer]]):
    t: int
    batches: list[NodeBatch]
    radius: float

    def run(self, context: RankContext) -> list[Answer]:
        lps = context.kept(_RankLps)

        def solve(batch: NodeBatch) -> list[Answer]:
            return lps.of_this_thread(self.t, batch.family).solve(batch, self.radius)

        if lps.stages[self.t].is_tiny:
            # Most of the work is Python's, so more threads would only wait for each other.
            answers = context.workers.call(lambda: list(map(solve, self.batches)))
        else:
            answers = context.workers.map(solve, self.batches)
        context.clock.check()  # An LP that the clock has cut short looks like a failure.
        return self.join(answers)

    def join(self, parts: list[list[Answer]]) -> list[Answer]:
        return list(chain.from_iterable(parts))
