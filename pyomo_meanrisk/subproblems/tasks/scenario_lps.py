"""Solve each scenario's LP relaxation with a first stage of its own.

For each chosen scenario j, the task solves

    min (c_j + s_j)·x + q_j·y  subject to  (x, y) is feasible in the LP relaxation of scenario j,
                                           x lies in a box,

where s_j is an optional surcharge. Without one, the optimal value is a lower bound on the
scenario's cost at every decision in the box.
"""

import threading
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_meanrisk._common import Flags, Floats
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.subproblems.rank_context import RankContext
from pyomo_meanrisk.subproblems.solvers.lp import Lp
from pyomo_meanrisk.subproblems.task import Span, Task


class ScenarioLpSolutions(NamedTuple):
    """The solutions of scenario LPs, with one row per chosen scenario."""

    #: The proven optimal value: +inf if the LP is infeasible, and −inf if it has no optimum.
    values: Floats
    #: The optimal first stage; NaN without an optimum.
    x: Floats
    #: The reduced costs of the first-stage variables; NaN without an optimum.
    reduced_costs: Floats


@dataclass(frozen=True)
class SolveScenarioLps(Task[ScenarioLpSolutions, ScenarioLpSolutions]):
    """Solve the LP relaxations of the `chosen` scenarios, each with its first stage in `box`."""

    #: The bounds on the first stage.
    box: Box
    #: By scenario, whether to solve it.
    chosen: Flags
    #: What is added to the first-stage costs, with one row per chosen scenario.
    surcharges: Floats | None = None

    def for_rank(self, span: Span) -> "SolveScenarioLps":
        surcharges = self.surcharges
        if surcharges is not None:
            chosen_on_earlier_ranks = np.count_nonzero(self.chosen[: span.scenarios.start])
            surcharges = surcharges[chosen_on_earlier_ranks:]
        return SolveScenarioLps(self.box, self.chosen[span.scenarios], surcharges)

    def run(self, context: RankContext) -> ScenarioLpSolutions:
        scenarios = np.flatnonzero(self.chosen)
        count = len(scenarios)
        x_count = context.local.first
        bases = context.kept(_make_basis_store)
        solutions = ScenarioLpSolutions(
            values=np.zeros(count),
            x=np.full((count, x_count), np.nan),
            reduced_costs=np.full((count, x_count), np.nan),
        )

        def solve(position: int) -> None:
            j = int(scenarios[position])
            program = context.local.program(j).within(*self.box)
            if self.surcharges is not None:
                program = program.with_leading_cost(self.surcharges[position])
            lp = Lp(context.highs, program)

            # Start from the scenario's last basis, or else from this thread's last of that shape.
            thread_key = (threading.get_ident(), program.matrix.shape)
            basis = bases.get(j, bases.get(thread_key))
            if basis is not None:
                lp.start_from(basis)

            solution = lp.solve()
            solutions.values[position] = solution.bound
            if solution.values is not None:
                solutions.x[position] = solution.values[:x_count]
                solutions.reduced_costs[position] = lp.reduced_costs()[:x_count]
                optimal_basis = lp.basis()
                bases[j] = optimal_basis
                bases[thread_key] = optimal_basis

        context.workers.map(solve, range(count))
        context.clock.check()
        return solutions

    def join(self, parts: list[ScenarioLpSolutions]) -> ScenarioLpSolutions:
        return ScenarioLpSolutions(
            values=np.concatenate([part.values for part in parts]),
            x=np.concatenate([part.x for part in parts]),
            reduced_costs=np.concatenate([part.reduced_costs for part in parts]),
        )


def _make_basis_store(_context: RankContext) -> dict[Hashable, Any]:
    """Return an empty store for the last optimal basis of each scenario, and of each thread."""
    return {}
