"""Tasks that treat each scenario as a deterministic problem, with a first stage of its own.

`WaitAndSee` solves, for each scenario j, the mixed-integer program

    min S(c_j·x + q_j·y) + g·x  subject to  (x, y) is feasible in scenario j,

where S is a function of the scenario's cost, and g·x a cost outside the risk measure. With
S(f) = f and g = 0, the mean of the optimal values is the wait-and-see value.

The other two tasks find a scenario to name when a problem or a decision is infeasible or unbounded.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.measures import Formula
from pyomo_meanrisk.problem.matrix.block_angular import BlockAngular
from pyomo_meanrisk.problem.matrix.program import INTEGRALITY
from pyomo_meanrisk.subproblems.rank_context import RankContext
from pyomo_meanrisk.subproblems.solvers.request import Request
from pyomo_meanrisk.subproblems.task import Task


@dataclass(frozen=True)
class WaitAndSee(Task[Floats, Floats]):
    """Compute each scenario's optimal value when the first stage is chosen for it alone."""

    #: S: a formula that is a sum over the scenarios, and so applies to a single one.
    separable: Formula
    #: g: the first-stage costs that are outside the risk measure.
    outside: Floats

    def run(self, context: RankContext) -> Floats:
        local = context.local

        def solve(j: int) -> float:
            scenario = BlockAngular.of(local.select(np.array([j])), local.first_stage.box)
            probability = np.ones(1)
            program = scenario.under(self.separable, probability).with_leading_cost(self.outside)
            with context.naming(j):
                return context.solver.solve(program, Request()).bound

        return np.array(context.map(solve, range(len(local.p))))

    def join(self, parts: list[Floats]) -> Floats:
        return np.concatenate(parts)


@dataclass(frozen=True)
class FindFaultyScenarios(Task[list[int], list[int]]):
    """List the scenarios that are infeasible, or unbounded, even with a first stage of their own.

    The result has their numbers among the distinct scenarios.
    """

    #: Which of the two faults to look for.
    fault: Literal["infeasible", "unbounded"]

    def run(self, context: RankContext) -> list[int]:
        local = context.local

        def has_fault(j: int) -> bool:
            program = local.own_program(j)
            with context.naming(j):
                if self.fault == "unbounded":
                    # The relaxation is enough to name a scenario, and far quicker.
                    return context.solver.solve(program.relaxed(), Request()).unbounded
                return context.solver.solve(program.without_objective(), Request()).infeasible

        is_faulty = context.map(has_fault, range(len(local.p)))
        return (local.start + np.flatnonzero(is_faulty)).tolist()

    def join(self, parts: list[list[int]]) -> list[int]:
        return [j for part in parts for j in part]


@dataclass(frozen=True)
class FindViolatedBounds(Task[list[int], list[int]]):
    """List some scenarios whose own bounds on the first stage `x` violates.

    In each *family* (scenarios that differ only in their numbers), only the one with the largest
    violation is listed. The result has their numbers in the user's problem.
    """

    #: The decision.
    x: Floats

    def run(self, context: RankContext) -> list[int]:
        x_count = len(self.x)
        violated = []
        for scaled in context.local.families:
            family = scaled.family
            scenarios = np.arange(len(family))
            lower = family.table("lower", scenarios)[:, :x_count]
            upper = family.table("upper", scenarios)[:, :x_count]
            violations = np.maximum(lower - self.x, self.x - upper).max(axis=1, initial=0)
            if violations.max() > INTEGRALITY:
                violated.append(int(family.members[violations.argmax()]))
        return violated

    def join(self, parts: list[list[int]]) -> list[int]:
        return [j for part in parts for j in part]
