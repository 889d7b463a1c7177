"""Solve second-stage LPs at a fixed first stage, for cuts and for quick bounds on costs.

For some of the scenarios j, the task solves the LP relaxation

    min q_j·y  subject to  row_lower_j − T_j x ≤ W_j y ≤ row_upper_j − T_j x,
                           lower_j ≤ y ≤ upper_j.

One task is one round of a *pass*, which goes over the scenarios at one x and may stop early. Each
*family* (scenarios that differ only in their numbers) offers batches of work, and the task runs
the most urgent ones on the rank's threads. The package `subproblems.recourse` has the methods.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.subproblems.rank_context import RankContext
from pyomo_meanrisk.subproblems.recourse.family_solver import FamilySolver, PassState
from pyomo_meanrisk.subproblems.recourse.lp_results import LpResults
from pyomo_meanrisk.subproblems.recourse.planning import Batch, Planner
from pyomo_meanrisk.subproblems.recourse.thread_lps import ThreadLps
from pyomo_meanrisk.subproblems.task import Span, Task


@dataclass(frozen=True)
class SolveRecourseLps(Task[LpResults, LpResults]):
    """Do one round of a pass over the second-stage LPs at `x`."""

    #: The first stage.
    x: Floats
    #: By scenario, the lower bound at `x` that is known already. Shared dual solutions give a cut
    #: only where they beat it.
    known_bounds: Floats
    #: By scenario, how much its cost matters to the objective; 0 if it is solved already.
    importance: Floats
    #: The share of all scenarios to solve now. With 0, only stored dual solutions are tried.
    portion: float
    #: Whether to return the second-stage values of feasible recourse.
    with_recourse: bool = False

    def for_rank(self, span: Span) -> "SolveRecourseLps":
        return replace(
            self,
            known_bounds=self.known_bounds[span.scenarios],
            importance=self.importance[span.scenarios],
        )

    def run(self, context: RankContext) -> LpResults:
        planners = context.kept(_make_planners)
        states = [
            PassState(
                self.x, self.known_bounds[start:end], self.importance[start:end], self.with_recourse
            )
            for start, end in pairwise(context.local.starts)
        ]

        batches = []
        if self.portion == 0:
            for planner, state in zip(planners, states, strict=True):
                batches += planner.dual_pool_batches(state)
        else:
            for planner, state in zip(planners, states, strict=True):
                batches += planner.lp_batches(state, self.portion)
            quota = self.portion * len(context.local.p)
            batches = _most_urgent(batches, quota, context.workers.count)

        results = context.workers.map(lambda batch: batch.run(), batches)
        for planner, state in zip(planners, states, strict=True):
            results.append(planner.finish_round(state))
        context.clock.check()
        return LpResults.join(results)

    def join(self, parts: list[LpResults]) -> LpResults:
        return LpResults.join(parts)


def _make_planners(context: RankContext) -> list[Planner]:
    """Return a planner for each family of this rank. All use the same HiGHS instances."""
    local = context.local
    lps = ThreadLps(context.highs)
    takes_shortcuts = local.precautions.takes_shortcuts
    planners = []
    for scaled, start in zip(local.families, local.starts, strict=False):
        solver = FamilySolver(scaled.family, local.first_stage, lps, takes_shortcuts)
        planners.append(Planner(solver, start=local.start + start, threads=context.workers.count))
    return planners


def _most_urgent(batches: list[Batch], quota: float, threads: int) -> list[Batch]:
    """Return the batches of the highest priority that cover a `quota` of scenarios.

    One further batch per thread keeps all threads busy.
    """
    ranked = sorted(batches, key=lambda batch: -batch.priority)
    covered = np.cumsum([batch.size for batch in ranked])
    needed = 1 + int(np.searchsorted(covered, quota))
    return ranked[: needed + threads]
