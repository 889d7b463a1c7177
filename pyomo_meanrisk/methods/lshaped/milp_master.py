"""The L-shaped method's master problem for an objective that is not convex: a MILP.

A *jump* is a term that counts the scenarios above a threshold, in the objective or in a *cap*, a
limit on risk. The excess probability and the value at risk are jumps. Each needs a binary variable
per scenario, so scenarios cannot be merged into groups.

The master is therefore a small extensive form, in which scenario j's recourse is one variable θ_j
that must lie above the scenario's optimality cuts. That is the multicut master of Birge and
Louveaux (1988), with the measure's binaries and big-M rows on top of the θ_j. The first stage keeps
its integrality.

The MILP is built anew for every solve, because the cuts and the incumbent keep shrinking its big
Ms. Of the stored cuts it holds only those that were the highest at one of its own solutions.
The steep cuts of a penalty are flattened first.

A *pass* solves the scenario LPs at one decision. The *pool* holds the scenarios and solves them.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Flags, Floats
from pyomo_meanrisk.measures.linear import Range
from pyomo_meanrisk.problem.matrix.block_angular import BlockAngular
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.search.benders.cut_lp import no_good_cut
from pyomo_meanrisk.search.benders.cuts import RELATIVE_ROUNDING
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.search.tolerances import NOISE
from pyomo_meanrisk.subproblems.pool import Pool
from pyomo_meanrisk.subproblems.solvers.request import Request

from .flattening import CutFlattener
from .lp_master import LpMaster
from .master import ConvexMaster, Master, MasterSolution

#: The time limit of the first solve. It is short because a solve holds up the other steps.
_INITIAL_SECONDS = 1.0
#: The time limit grows by this factor whenever it runs out, so that few solves are cut short.
_TIME_LIMIT_GROWTH = 2
#: A solve that has used this share of its time counts as cut short. The solver's own timer and the
#: run's clock do not agree exactly.
_TIMED_OUT_SHARE = 0.9

#: A final solve has this share of the gaps that the search allows, so its bound can close them.
_FINAL_GAP_SHARE = 0.25
#: While new cuts still arrive, the last digits would be wasted. A solve then only has to be this
#: many times as accurate as the search is so far.
_ROUGH_GAP_DIVISOR = 10
#: The widest gap of a rough solve, so that its decision is still worth a pass.
_WIDEST_ROUGH_GAP = 0.01
#: A stored cut is taken if it is higher than the master's own by this: less than solvers can see.
_LEAST_CUT_IMPROVEMENT = NOISE / 10

#: The most infinite bounds of the first stage to try to make finite. Each costs an LP.
_MOST_BOUNDS_TO_TIGHTEN = 500
#: An implied bound is relaxed by this relative amount, since the LP that gives it has tolerances.
_BOUND_SAFETY = 1e-7


class MilpMaster(Master):
    """A MILP over the first stage, one cost θ per scenario, and the binaries of the jumps."""

    needs_cuts_for_all_scenarios = True
    needs_root_relaxation = True
    enforces_integrality = True

    def __init__(self, search: Search) -> None:
        self._search = search
        self._cuts = search.evaluator.cuts
        #: The first stage's bounds, finite wherever possible, because big Ms are derived from them.
        self._implied_box = _implied_box(search.pool)
        #: The optimality cuts that the master holds, one per row: the slopes, then the constant.
        self._planes = np.zeros((0, len(self._implied_box.lower) + 1))
        #: The scenario of each of those cuts.
        self._plane_scenarios = np.zeros(0, dtype=int)
        self._flattener = CutFlattener(search)
        self._no_good_cuts: list[Floats] = []
        #: The decision of the last solve, at which the method has probably generated cuts since.
        self._last_x: Floats | None = None
        self._time_limit = _INITIAL_SECONDS

    def solve(self, box: Box) -> MasterSolution:
        """Return a bound over `box`, and a decision at which to solve all scenario LPs."""
        pool = self._search.pool
        box = Box(
            np.maximum(box.lower, self._implied_box.lower),
            np.minimum(box.upper, self._implied_box.upper),
        )
        final_gap = _FINAL_GAP_SHARE * self._search.progress.gap
        rough_gap = min(self._search.progress.relative_gap / _ROUGH_GAP_DIVISOR, _WIDEST_ROUGH_GAP)
        has_new_cuts = self._take_cuts_at(self._latest_point())
        gap = max(final_gap, rough_gap) if has_new_cuts else final_gap

        program = self._build_program(box)
        request = Request(gap=gap, absolute_gap=_FINAL_GAP_SHARE * NOISE, seconds=self._time_limit)
        began = pool.clock.now
        solution = pool.call(lambda: pool.executor.context.highs.solve(program, request))
        timed_out = pool.clock.now - began > _TIMED_OUT_SHARE * self._time_limit
        if timed_out:
            self._time_limit *= _TIME_LIMIT_GROWTH
        if solution.values is None or solution.unbounded:
            return MasterSolution(
                solution.bound, None, unbounded=solution.unbounded, provisional=timed_out
            )

        x = pool.first_stage.snap(solution.values[: len(box.lower)])
        self._last_x = x
        lacked_cuts = self._take_cuts_at(x)
        provisional = lacked_cuts or timed_out or gap > final_gap
        # A solve costs too much to follow it with a mere sample of the scenarios. The infinite
        # model value asks for a complete pass.
        return MasterSolution(solution.bound, x, model_value=math.inf, provisional=provisional)

    def exclude(self, x: Floats) -> None:
        """Remove the binary decision `x` by a no-good cut."""
        self._no_good_cuts.append(no_good_cut(self._search.pool.first_stage.box, x))

    @property
    def has_weakened_cuts(self) -> bool:
        """Whether any steep cut has been flattened."""
        return self._flattener.has_flattened

    def relaxation(self) -> ConvexMaster:
        """Return a new LP master, which leaves out the jumps and the integrality."""
        return LpMaster(self._search)

    def _latest_point(self) -> Floats:
        """Return the last solve's decision, or at first the point that the search last proposed."""
        if self._last_x is None:
            proposals = self._search.cache.proposals
            assert proposals is not None
            self._last_x = proposals.x[0]
        return self._last_x

    def _take_cuts_at(self, x: Floats) -> bool:
        """Take the stored cuts that beat the master's own at `x`. Return whether there were any."""
        stored = self._cuts.at(x)
        point = np.append(x, 1)
        own_values = self._highest_by_scenario(self._planes @ point)
        scenarios = np.flatnonzero(_is_clearly_higher(stored.values, own_values))
        planes = np.column_stack([stored.slopes_of(scenarios), stored.constants[scenarios]])

        planes = self._flattener.flatten(planes, scenarios, x)
        # A flattened cut is lower at `x`, and may no longer beat the master's own.
        is_new = _is_clearly_higher(planes @ point, own_values[scenarios])
        self._planes = np.vstack([self._planes, planes[is_new]])
        self._plane_scenarios = np.append(self._plane_scenarios, scenarios[is_new])
        return bool(is_new.any())

    def _highest_by_scenario(self, cut_values: Floats) -> Floats:
        """Return each scenario's maximum of `cut_values`, which has one entry per cut held."""
        highest = np.full(len(self._search.pool.p), -math.inf)
        np.maximum.at(highest, self._plane_scenarios, cut_values)
        return highest

    def _build_program(self, box: Box) -> Program:
        """Return the MILP over `box`: the objective and its caps, applied to the θ."""
        objective = self._search.objective
        x_count = len(box.lower)
        scenario_count = len(self._search.pool.p)
        # An extensive form in which each scenario has one column, whose value is its cost.
        block_angular = BlockAngular(
            program=self._constraints(box),
            costs=sparse.eye_array(
                scenario_count, x_count + scenario_count, k=x_count, format="csr"
            ),
            offsets=np.zeros(scenario_count),
            starts=x_count + np.arange(scenario_count + 1),
        )
        cost_range = self._cost_range(box)
        program = block_angular.under(objective.formula, objective.p, objective.caps, cost_range)
        return program.with_leading_cost(objective.outside)

    def _constraints(self, box: Box) -> Program:
        """Return the first-stage rows and all cuts, as a program over (x, θ) with no objective."""
        pool = self._search.pool
        scenario_count = len(pool.p)
        first_stage = pool.first_stage_rows.with_cuts(
            [*self._cuts.feasibility, *self._no_good_cuts]
        )

        # Each optimality cut is the row  θ_j − slopes · x ≥ constant.
        cuts_on_x = sparse.csr_array(-self._planes[:, :-1])
        cuts_on_theta = sparse.eye_array(scenario_count, format="csr")[self._plane_scenarios]
        constants = self._planes[:, -1]
        blocks = [[first_stage.matrix, None], [cuts_on_x, cuts_on_theta]]

        infinities = np.full(scenario_count, math.inf)
        return Program(
            cost=np.zeros(len(box.lower) + scenario_count),
            matrix=sparse.block_array(blocks, format="csr"),
            row_lower=np.append(first_stage.row_lower, constants),
            row_upper=np.append(first_stage.row_upper, np.full(len(constants), math.inf)),
            lower=np.append(box.lower, -infinities),
            upper=np.append(box.upper, infinities),
            integer=np.append(pool.first_stage.integer, np.zeros(scenario_count, dtype=bool)),
        )

    def _cost_range(self, box: Box) -> Range:
        """Return bounds on each θ in an optimal solution over `box`, for the big Ms.

        For the cuts c_jk of scenario j, and with x in the box::

            max_k min_x c_jk(x)  ≤  θ_j  ≤  max_k max_x c_jk(x)

        The incumbent may give a lower ceiling still.
        """
        slopes = self._planes[:, :-1]
        constants = self._planes[:, -1]
        # Each term of a cut has its extremes at the variable's bounds. Avoid 0 · inf.
        at_lower = slopes * np.where(slopes == 0, 0, box.lower)
        at_upper = slopes * np.where(slopes == 0, 0, box.upper)
        cut_minima = np.minimum(at_lower, at_upper).sum(axis=1) + constants
        cut_maxima = np.maximum(at_lower, at_upper).sum(axis=1) + constants
        lower_bounds = self._highest_by_scenario(cut_minima)
        upper_bounds = self._highest_by_scenario(cut_maxima)

        incumbent = self._search.progress.incumbent
        by_incumbent = self._search.objective.cost_range(box, lower_bounds, incumbent)
        return Range(by_incumbent.floors, np.minimum(by_incumbent.ceilings, upper_bounds))


def _is_clearly_higher(values: Floats, other_values: Floats) -> Flags:
    """Return where cuts have higher `values` than others, by more than rounding explains."""
    return values - _LEAST_CUT_IMPROVEMENT - RELATIVE_ROUNDING * np.abs(values) > other_values


def _implied_box(pool: Pool) -> Box:
    """Return the first stage's box, with infinite bounds replaced by those that its rows imply.

    Each such bound comes from an LP that minimizes or maximizes the variable.
    """
    bounds = np.array(pool.first_stage.box)  # The lower bounds in row 0, and the upper in row 1.
    columns = np.arange(bounds.shape[1], dtype=np.int32)
    lp = pool.lp(replace(pool.first_stage_rows, offset=0.0))
    infinite_bounds = np.argwhere(np.isinf(bounds))
    for side, column in infinite_bounds[:_MOST_BOUNDS_TO_TIGHTEN]:
        sign = 1.0 if side == 0 else -1.0
        unit_vector = np.where(columns == column, 1.0, 0.0)
        lp.set_costs(columns, sign * unit_vector)
        minimum = pool.call(lp.solve).bound
        if math.isfinite(minimum):
            bounds[side, column] = sign * (minimum - _BOUND_SAFETY * (1 + abs(minimum)))
    return Box(lower=bounds[0], upper=bounds[1])
