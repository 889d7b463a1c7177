"""The L-shaped method's master problem for a convex objective: an LP over the first stage.

It minimizes  outside · x + ρ(θ)  subject to the first-stage rows, the feasibility cuts and the
*caps*, which are the user's limits on risk. Here ρ is the risk measure, θ has one cost per group of
scenarios, and ``outside`` is any first-stage cost that stands outside the measure. Integrality is
left to the method's branching.

With few scenarios each is its own group, which is the multicut method of Birge and Louveaux (1988).
Many scenarios are merged. That can only lower a convex measure, so bounds stay valid, and the rows
of `aggregation` restore what is lost.

The LP holds only a few of the stored cuts. A solve is a cutting-plane loop of its own, which needs
no scenario LP: it solves the master, adds the stored cuts that the solution violates, and repeats.
Rows that stay slack are dropped again.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.measures.linear import Linearization, linearize
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.search.benders.cut_lp import CutLp, CutOrigin
from pyomo_meanrisk.search.objective import Objective
from pyomo_meanrisk.search.search import Search

from .aggregation import CutAggregator, ScenarioGroups
from .master import ConvexMaster, MasterSolution

#: The number of groups for many scenarios. More would take fewer rounds, but slow each one down by
#: more.
_SCENARIO_GROUPS = 32
#: Scenarios are merged only if there are more than this many per group. Fewer would save little.
_LEAST_MERGING_FACTOR = 2
#: The most rounds of one solve, as a guard against tailing off. Every round's bound is valid.
_MOST_ROUNDS = 200
#: A solve for a trial point may miss this share of the possible decrease. The model is itself only
#: an approximation, so its exact minimum is hardly a better point.
_MISSED_DECREASE_SHARE = 0.1
#: Violations that are together worth this share of the LP's distance from the model get no rows.
#: They would enlarge the LP, and barely move its solution.
_NEGLIGIBLE_ERROR_SHARE = 0.05
#: In a trust-region solve, a row may be slack for this many rounds before it is dropped. The region
#: moves on, and the store of cuts can bring a row back.
_SHORT_PATIENCE = 3
#: In other solves a row may be slack for this many rounds, since a tree returns to similar boxes.
_LONG_PATIENCE = 21
#: After this many rounds every solve has the long patience: rows that leave too soon could cycle.
_MOST_IMPATIENT_ROUNDS = 20


class LpMaster(ConvexMaster):
    """An LP that bounds the convex part of the objective, with only the cuts that it needs.

    Its columns are x, then those of `linearize` for the groups, and last one slack per cap, by
    which the cap may be broken at a penalty. With `records_origins` it remembers which scenario
    cuts each row is made of, for `multipliers`.
    """

    needs_cuts_for_all_scenarios = True
    needs_root_relaxation = True
    enforces_integrality = False

    def __init__(self, search: Search, records_origins: bool = False) -> None:
        self._search = search
        self._cuts = search.evaluator.cuts
        self._records_origins = records_origins
        objective = search.objective.without_jumps()  # Only its convex terms.
        self.objective = objective

        groups = _group_scenarios(objective.p)
        risk = linearize(objective.formula, groups.p, objective.caps)
        program = _master_program(objective, search.pool.first_stage_rows, groups, risk)
        self._aggregator = CutAggregator(objective, groups, risk, records_origins)
        self._cut_lp = CutLp(search.pool, program, self._cuts)
        self._has_optimality_cuts = False

        self._x_columns = np.arange(len(objective.outside), dtype=np.int32)
        # The caps have the program's last rows, and their slacks its last columns.
        cap_count = len(objective.caps)
        row_count, column_count = program.matrix.shape
        self._cap_rows = np.arange(row_count - cap_count, row_count, dtype=np.int32)
        self._cap_slacks = np.arange(column_count - cap_count, column_count, dtype=np.int32)
        self._cap_limits = program.row_upper[self._cap_rows]

    def solve(
        self,
        box: Box,
        value_to_beat: float = math.inf,
        seconds: float = math.inf,
        merit: Objective | None = None,
    ) -> MasterSolution:
        """Minimize the cutting-plane model over `box`. Every scenario must have a cut.

        The solve may stop after `seconds`, or once a point has most of the possible improvement on
        `value_to_beat`. `merit` is this master's objective with a penalty for broken caps.
        """
        objective = merit or self.objective
        # On a worker thread, so that the clock can end the wait for it.
        return self._search.pool.call(lambda: self._solve(box, value_to_beat, seconds, objective))

    def exclude(self, x: Floats) -> None:
        """Remove the binary decision `x` by a no-good cut."""
        self._cut_lp.add_no_good_cut(x)

    def take_cuts_at(self, x: Floats) -> None:
        """Add the rows of the cuts that are highest at `x`, whether or not they are violated."""
        cuts = self._aggregator.all_cuts(x, self._cuts.at(x))
        self._cut_lp.add_rows(cuts.rows, cuts.lower, origins=cuts.origins)
        self._has_optimality_cuts = True

    def multipliers(self) -> Iterator[tuple[float, CutOrigin]]:
        """Return the multiplier and the origin of each cut that binds in the last solve's LP."""
        # Rows may have come or gone since the LP was last solved.
        self._search.pool.call(self._cut_lp.solve)
        return self._cut_lp.multipliers()

    def _solve(
        self, box: Box, value_to_beat: float, seconds: float, objective: Objective
    ) -> MasterSolution:
        """Solve the LP and add violated cuts in rounds, until none is left or the point will do."""
        clock = self._search.pool.clock
        deadline = clock.now + seconds
        self._prepare_lp(box, objective)
        x_count = len(self._x_columns)

        # The point with the least model value so far, and the latest bound.
        best = MasterSolution(-math.inf, None)
        has_repeated_rows = False
        for round_number in range(_MOST_ROUNDS):
            solution = self._cut_lp.solve()
            if solution.values is None:
                bound = max(solution.bound, best.bound)
                return MasterSolution(bound, None, unbounded=solution.unbounded)
            is_impatient = value_to_beat < math.inf and round_number < _MOST_IMPATIENT_ROUNDS
            self._cut_lp.drop_slack_rows(_SHORT_PATIENCE if is_impatient else _LONG_PATIENCE)

            x = np.clip(solution.values[:x_count], *box)
            z = solution.values[x_count:]
            bound = solution.bound + objective.formula.constant
            highest = self._cuts.at(x)
            latest = MasterSolution(bound, x, model_value=objective.value(x, highest.values))
            if best.x is not None and best.model_value < latest.model_value:
                best = best._replace(bound=bound)
            else:
                best = latest
            if self._search.progress.prunes(bound):
                break

            negligible_error = _negligible_error(objective, latest, highest.values)
            cuts = self._aggregator.violated_cuts(x, z, highest, negligible_error)
            if self._cut_lp.has_rows(cuts.rows, cuts.lower):
                # Rounding errors make the steep cut of a penalty look violated. One more solve
                # often removes them. If it does not, further copies of the cut will not either.
                if has_repeated_rows:
                    return latest
                has_repeated_rows = True
            has_new_rows = self._cut_lp.add_rows(cuts.rows, cuts.lower, origins=cuts.origins)
            if not has_new_rows:
                return latest
            if _is_accurate_enough(best, value_to_beat) or clock.now > deadline:
                break
        return best

    def _prepare_lp(self, box: Box, objective: Objective) -> None:
        """Bring the LP up to date with the penalty, the new feasibility cuts and the box."""
        if objective.caps:
            self._set_penalty(objective.penalty, objective.margin)
        if not self._has_optimality_cuts:
            # Without any cut the groups' costs are unbounded. The cuts at any point will do.
            origin = np.zeros(len(self._x_columns))
            self.take_cuts_at(np.clip(origin, *box))
        self._cut_lp.take_feasibility_cuts(self._records_origins)
        self._cut_lp.lp.set_bounds(self._x_columns, *box)

    def _set_penalty(self, penalty: float, margin: float) -> None:
        """Tighten the caps by `margin`, and charge `penalty` per unit beyond. +inf forbids that."""
        lp = self._cut_lp.lp
        zeros = np.zeros(len(self._cap_rows))
        infinities = np.full(len(self._cap_rows), math.inf)
        lp.set_row_bounds(self._cap_rows, -infinities, self._cap_limits - margin)
        if penalty == math.inf:
            lp.set_bounds(self._cap_slacks, zeros, zeros)
            lp.set_costs(self._cap_slacks, zeros)
        else:
            lp.set_bounds(self._cap_slacks, zeros, infinities)
            lp.set_costs(self._cap_slacks, zeros + penalty)


def _group_scenarios(p: Floats) -> ScenarioGroups:
    """Return one group per scenario if there are few, and otherwise a fixed number of groups."""
    possible_count = int(np.count_nonzero(p > 0))
    if possible_count <= _LEAST_MERGING_FACTOR * _SCENARIO_GROUPS:
        return ScenarioGroups(p, possible_count)
    return ScenarioGroups(p, _SCENARIO_GROUPS)


def _master_program(
    objective: Objective, first_stage: Program, groups: ScenarioGroups, risk: Linearization
) -> Program:
    """Return the master without any cut: the `first_stage` and the `risk` program side by side.

    Only cuts will link the two. The caps' slacks are fixed at zero.
    """
    # The groups' costs get units as `linearize` gives them to the excesses, for rare groups' sake.
    column_units = np.append(groups.units, np.ones(len(risk.cost) - groups.count))
    blocks = sparse.block_diag([first_stage.matrix, risk.matrix.multiply(column_units)])
    row_count, column_count = blocks.shape

    # Each slack has a −1 in the row of its cap. Those rows are the last.
    cap_count = len(objective.caps)
    slack_columns = -sparse.eye_array(row_count, cap_count, k=cap_count - row_count)
    slack_zeros = np.zeros(cap_count)
    return Program(
        cost=np.concatenate([objective.outside, risk.cost * column_units, slack_zeros]),
        matrix=sparse.hstack([blocks, slack_columns], format="csr"),
        row_lower=np.concatenate([first_stage.row_lower, risk.row_lower]),
        row_upper=np.concatenate([first_stage.row_upper, risk.row_upper]),
        lower=np.concatenate([first_stage.lower, risk.lower, slack_zeros]),
        upper=np.concatenate([first_stage.upper, risk.upper, slack_zeros]),
        integer=np.zeros(column_count + cap_count, dtype=bool),
    )


def _negligible_error(objective: Objective, solution: MasterSolution, costs: Floats) -> float:
    """Return the error in the objective that is not worth new rows in this round.

    `costs` are the values of the scenarios' highest cuts at the solution's point.
    """
    error = _NEGLIGIBLE_ERROR_SHARE * (solution.model_value - solution.bound)
    if objective.excess(costs, objective.margin) > 0:
        # Beyond a cap, the penalty makes the violation of any row count many times over.
        error /= 1 + objective.penalty
    # A broken cap with an infinite penalty gives inf / inf. No error is negligible then.
    return np.nan_to_num(error)


def _is_accurate_enough(solution: MasterSolution, value_to_beat: float) -> bool:
    """Return whether the point has most of the decrease from `value_to_beat` down to the bound."""
    allowed_miss = _MISSED_DECREASE_SHARE * (value_to_beat - solution.bound)
    return allowed_miss < math.inf and solution.model_value - solution.bound <= allowed_miss
