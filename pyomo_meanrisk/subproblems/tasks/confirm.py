"""Solve scenarios at a decision without shortcuts, to check the costs that the search has found.

For each chosen scenario j, the task solves the mixed-integer program

    f_j(x) = c_j·x + min { q_j·y : y is feasible recourse for x in scenario j }.

The search tightens big Ms, starts from old bases, and lets scenarios share dual solutions. Here,
each program is read again from the user's model, and goes to a new solver.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Flags, Floats
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.problem.numerics.huge_big_ms import with_capped_big_ms
from pyomo_meanrisk.problem.numerics.huge_bounds import INFINITE, without_huge_bounds
from pyomo_meanrisk.problem.numerics.scaling import in_units
from pyomo_meanrisk.subproblems.local_scenarios import LocalScenarios
from pyomo_meanrisk.subproblems.rank_context import RankContext
from pyomo_meanrisk.subproblems.solvers.request import Request
from pyomo_meanrisk.subproblems.task import Span, Task

from .evaluate import evaluate_scenario


class CostRanges(NamedTuple):
    """For each chosen scenario, an interval that contains its cost."""

    #: A proven lower bound.
    lower: Floats
    #: The cost of a feasible recourse, or +inf if none is known.
    upper: Floats


@dataclass(frozen=True)
class ConfirmCosts(Task[CostRanges, CostRanges]):
    """Bound the costs of the `chosen` scenarios at `x`, from the user's own numbers."""

    #: The decision.
    x: Floats
    #: By scenario, whether to solve it.
    chosen: Flags
    #: By the number of a scenario, second-stage values that the search holds to be feasible.
    recourse: dict[int, Floats]
    #: The time limit for one scenario. A solve that reaches it gives a wider range.
    seconds: float

    def for_rank(self, span: Span) -> "ConfirmCosts":
        return replace(self, chosen=self.chosen[span.scenarios])

    def run(self, context: RankContext) -> CostRanges:
        local = context.local
        scenarios = np.flatnonzero(self.chosen).tolist()
        programs = {j: _program_as_stated(local, j) for j in scenarios}

        def solve(j: int) -> tuple[float, float]:
            request = Request(seconds=self.seconds)
            lower, upper, _ = evaluate_scenario(context.highs, programs[j], self.x, request)
            y = self.recourse.get(local.start + j)
            if y is not None:
                # Where the cost is discontinuous in x, a solver's tolerances may make it miss a
                # recourse that is feasible.
                upper = min(upper, _cost_if_feasible(programs[j], self.x, y))
            return min(lower, upper), upper

        ranges = np.reshape(context.workers.map(solve, scenarios), (-1, 2))
        return CostRanges(lower=ranges[:, 0], upper=ranges[:, 1])

    def join(self, parts: list[CostRanges]) -> CostRanges:
        return CostRanges(
            lower=np.concatenate([part.lower for part in parts]),
            upper=np.concatenate([part.upper for part in parts]),
        )


def _cost_if_feasible(program: Program, x: Floats, y: Floats) -> float:
    """Return the total cost of `x` and `y`, rounded into the bounds; +inf if a row is violated."""
    point = program.within(x, x).rounded(np.concatenate([x, y]))
    if len(program.violated_rows(point)) > 0:
        return math.inf
    return float(program.cost @ point + program.offset)


def _program_as_stated(local: LocalScenarios, j: int) -> Program:
    """Return scenario `j` with the user's own numbers, in the units of the search.

    The units are powers of two, so they change no digit. Only bounds and big Ms that stand for "no
    limit" are treated as in the search, since no solver can work with them.
    """
    scaled, _ = local.find(j)
    huge = local.precautions.huge
    # The functions below work on families of like scenarios. This family has a single member.
    family = Family.only(local.source.program(local.index(j))).with_integer_bounds()
    family, _ = without_huge_bounds(family, INFINITE)
    family = in_units(family, scaled.columns, scaled.rows)
    family, _ = without_huge_bounds(family, huge)
    family = with_capped_big_ms(family, np.ones(len(scaled.columns)), huge)
    return family.with_cost_units(local.units.cost, local.units.shift).template
