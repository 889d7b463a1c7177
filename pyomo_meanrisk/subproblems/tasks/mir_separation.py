"""Separate a fractional first stage by feasibility cuts that hold for integer decisions only.

In an LP, a fraction of a facility can cover a small demand for which any integer decision must
open all of it. To find such cases, we give a scenario less than the fractional point x̂ has, and
solve the feasibility problem

    find y  subject to  row_lower ≤ T x + W y ≤ row_upper,  lower ≤ y ≤ upper

at that trial point x. If it is infeasible, the solver's Farkas multipliers σ sum the rows to

    σᵀT x ≥ σ·b − max { σᵀW y : lower ≤ y ≤ upper },

where b_i is the lower bound of row i if σ_i > 0, and else the upper one. This inequality is in x
alone. Its mixed-integer rounding (MIR) can be stronger than all that the scenario's LP implies,
and may cut off x̂. We then move the trial point just past the inequality, and look for the next.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_meanrisk._common import Flags, Floats
from pyomo_meanrisk.problem.matrix.family import is_first_stage_row
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.problem.numerics.mixed_integer_rounding import Inequality, mir_cut
from pyomo_meanrisk.subproblems.local_scenarios import LocalScenarios
from pyomo_meanrisk.subproblems.rank_context import RankContext
from pyomo_meanrisk.subproblems.solvers.lp import Lp
from pyomo_meanrisk.subproblems.task import Span, Task

#: The most LPs, and so the most cuts, for one scenario. It bounds the time of a call.
_MAX_LPS_PER_SCENARIO = 8
#: A cut that x̂ violates by no more than this distance is not worth a row in the master problem.
_MIN_DEPTH = 1e-3
#: The first trial point keeps the share  factor · fraction^exponent  of each fractional value, so
#: small fractions shrink most. Both numbers are drawn at random, so that scenarios and calls try
#: different points. This is the range of the exponent.
_SHRINK_EXPONENT_RANGE = (0, 1.5)
#: The range of the factor, which also shrinks the values that are 1 or more.
_SHRINK_FACTOR_RANGE = (0.7, 1)
#: The least rate at which a variable moves toward an inequality, so that one at its bound does too.
_MIN_RATE = 1e-3
#: The step beyond an inequality, so that the next LP does not find the same one.
_OVERSHOOT = 0.05
#: A Farkas multiplier below this share of the largest is the solver's noise.
_MULTIPLIER_NOISE = 1e-9
#: A coefficient below this share of the terms that it sums is what cancellation has left of 0.
_CANCELLATION_NOISE = 1e-10


@dataclass(frozen=True)
class SeparateMirCuts(Task[list[Inequality], list[Inequality]]):
    """Find MIR cuts that `x` violates, from the `chosen` scenarios."""

    #: The fractional first stage to cut off.
    x: Floats
    #: `x`, but with each variable that only ever helps the recourse at its least helpful bound.
    least_helpful: Floats
    #: By scenario, whether to try it.
    chosen: Flags
    #: With a scenario's number, it seeds the choice of that scenario's trial point.
    seed: int

    def for_rank(self, span: Span) -> "SeparateMirCuts":
        return replace(self, chosen=self.chosen[span.scenarios])

    def run(self, context: RankContext) -> list[Inequality]:
        scenarios = np.flatnonzero(self.chosen).tolist()
        cuts_by_scenario = context.workers.map(lambda j: self._separate(context, j), scenarios)
        context.clock.check()
        return self.join(cuts_by_scenario)

    def join(self, parts: list[list[Inequality]]) -> list[Inequality]:
        return [cut for part in parts for cut in part]

    def _separate(self, context: RankContext, j: int) -> list[Inequality]:
        """Return the MIR cuts that scenario `j` gives."""
        local = context.local
        x_count = len(self.x)
        first_stage_columns = np.arange(x_count, dtype=np.int32)
        box = Box(*local.first_stage.box)
        program = _feasibility_problem(local, j)
        lp = Lp(context.highs, program, presolve="off")

        cuts = []
        point = self._first_trial_point(local.start + j)
        for _ in range(_MAX_LPS_PER_SCENARIO):
            lp.set_bounds(first_stage_columns, point, point)
            if not lp.solve().infeasible:
                break
            row = _aggregate_rows(program, lp.ray(), x_count)
            if row is None:
                break
            cut = mir_cut(row, box, local.first_stage.integer, self.x)
            if cut is not None and cut.depth(self.x) > _MIN_DEPTH:
                cuts.append(cut)

            # Move the trial point past this row, in order to find another.
            direction = np.sign(row.slopes) * (np.abs(self.x - self.least_helpful) + _MIN_RATE)
            violation = row.least - row.slopes @ point
            if violation <= 0 or not direction.any():
                break
            step = violation / (row.slopes @ direction) + _OVERSHOOT
            point = point + direction * step
        return cuts

    def _first_trial_point(self, scenario: int) -> Floats:
        """Return a random point between `least_helpful` and `x`, which may have no recourse."""
        rng = np.random.default_rng([self.seed, scenario])
        exponent = rng.uniform(*_SHRINK_EXPONENT_RANGE)
        factor = rng.uniform(*_SHRINK_FACTOR_RANGE)
        surplus = self.x - self.least_helpful
        kept_share = np.minimum(np.abs(surplus), 1) ** exponent * factor
        return self.least_helpful + kept_share * surplus


def _feasibility_problem(local: LocalScenarios, j: int) -> Program:
    """Return scenario `j` without costs, and with its first-stage rows made free.

    A trial point may violate those rows, which would tell us nothing new.
    """
    program = local.program(j).without_objective()
    scaled, _ = local.find(j)
    is_first_stage = is_first_stage_row(scaled.family, local.first)
    return replace(
        program,
        row_lower=np.where(is_first_stage, -np.inf, program.row_lower),
        row_upper=np.where(is_first_stage, np.inf, program.row_upper),
    )


def _aggregate_rows(
    program: Program, multipliers: Floats | None, x_count: int
) -> Inequality | None:
    """Return the inequality in the first `x_count` columns that a weighted sum of rows implies.

    It is valid for any `multipliers`, so it does not rest on the solver's accuracy. The result is
    None if there are no multipliers, or if an unbounded recourse variable remains in the sum.
    """
    if multipliers is None or not multipliers.any():
        return None
    multipliers = multipliers / np.abs(multipliers).max()
    sides = np.where(multipliers > 0, program.row_lower, program.row_upper)
    multipliers[(np.abs(multipliers) < _MULTIPLIER_NOISE) | np.isinf(sides)] = 0
    is_used = multipliers != 0

    coefficients = multipliers @ program.matrix
    term_magnitudes = np.abs(multipliers) @ abs(program.matrix)
    coefficients[np.abs(coefficients) < _CANCELLATION_NOISE * term_magnitudes] = 0

    # Eliminate each recourse variable at the bound at which it contributes most.
    recourse = x_count + np.flatnonzero(coefficients[x_count:])
    best_y = np.where(coefficients[recourse] > 0, program.upper[recourse], program.lower[recourse])
    right_side = float(multipliers[is_used] @ sides[is_used] - coefficients[recourse] @ best_y)
    if not np.isfinite(right_side):
        return None
    return Inequality(coefficients[:x_count], right_side)
