"""The L-shaped method's master problem for a small integer first stage, solved by enumeration.

Recourse costs are often steep between integer points. An LP master then branches nearly down to
single decisions anyway, with a solve for each. Where the decisions are few, it is quicker to keep a
table with a lower bound for every one of them.

A solve takes the decision x̂ with the least bound, and looks up each scenario's highest optimality
cut c_j there. With a supporting hyperplane  Σ q_j f_j + b  of the risk measure at the costs
c_j(x̂), one *round* raises the whole table at once::

    bound(x)  ←  max(bound(x),  Σ q_j c_j(x) + b + outside · x)      for every decision x

Here ``outside`` is any first-stage cost that stands outside the measure. This is the single cut of
Van Slyke and Wets (1969), with q in place of the probabilities. Rounds are repeated until the least
bound stays where it is.

A nonconvex risk term, such as an excess probability or a value at risk, has no such hyperplane. The
code calls it a *jump*. It is computed from the cuts for the most promising decisions, and counts
with its least possible value for the others. A decision gets the bound +inf if it breaks a
first-stage row, a feasibility cut or a *cap*, which is a limit on risk.

An affine function in one array, such as a cut or a *plane*, has its slopes and then its constant.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.measures import Formula
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.search.benders.cuts import HighestCuts
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.search.tolerances import NOISE

from .master import Master, MasterSolution

#: For the jumps, one round computes at most this many scenario costs, over all decisions together.
#: That keeps a round cheap however many scenarios there are.
_MOST_COSTS_PER_ROUND = 10_000


class _Grid:
    """The integer points of a box, numbered from 0, with the last variable changing fastest."""

    def __init__(self, box: Box) -> None:
        self._lower = box.lower
        #: The variables that are not fixed.
        self._free = np.flatnonzero(box.lower < box.upper)
        value_counts = box.upper - box.lower + 1
        #: The number of values of each free variable.
        self._shape = tuple(value_counts[self._free].astype(int))
        #: The number of points.
        self.size = math.prod(self._shape)

    def index_of(self, x: Floats) -> int:
        """Return the number of the point `x`."""
        if not self._shape:
            return 0
        offsets = np.rint(x - self._lower)[self._free].astype(int)
        return int(np.ravel_multi_index(tuple(offsets), self._shape))

    def points(self, indices: Integers) -> Floats:
        """Return the points with these numbers, one per row."""
        points = np.tile(self._lower, (len(indices), 1))
        if self._shape:
            points[:, self._free] += np.transpose(np.unravel_index(indices, self._shape))
        return points

    def affine_values(self, slopes: Floats, constant: float = 0.0) -> Floats:
        """Return  slopes · x + constant  at every point, without listing the points."""
        # Begin with the lowest corner. Each variable in turn, from the last, then repeats the list
        # so far once for each of its values.
        values = np.array([slopes @ self._lower + constant])
        for column, value_count in zip(self._free[::-1], self._shape[::-1], strict=True):
            increments = slopes[column] * np.arange(value_count)
            values = (increments[:, None] + values).ravel()
        return values


class _Shortlist(NamedTuple):
    """The decisions for which one round computes the jumps."""

    #: Their numbers in the table.
    indices: Integers
    #: Lower bounds on the scenario costs, with one row per decision.
    costs: Floats


class TableMaster(Master):
    """Keeps a lower bound for every decision, and proposes the decision whose bound is least."""

    needs_cuts_for_all_scenarios = False
    needs_root_relaxation = False
    enforces_integrality = True

    def __init__(self, search: Search) -> None:
        self._search = search
        self._cuts = search.evaluator.cuts
        self._grid = _Grid(search.pool.first_stage.box)
        #: The table: a proven lower bound on each decision's objective.
        self._bounds = np.full(self._grid.size, -math.inf)
        #: Each decision's first-stage cost outside the risk measure.
        self._outside_costs = self._grid.affine_values(search.objective.outside)
        #: How many of the stored feasibility cuts have been applied to the table.
        self._feasibility_cuts_applied = 0
        self._apply_first_stage_rows()

    def solve(self, box: Box) -> MasterSolution:
        """Return the least bound in the table, and its decision.

        `box` is always the first stage's own, since without fractional points nothing branches.
        """
        # On a worker thread, so that the clock can end the wait for it.
        return self._search.pool.call(self._solve)

    def exclude(self, x: Floats) -> None:
        """Strike the decision `x` from the table."""
        self._bounds[self._grid.index_of(x)] = math.inf

    def _solve(self) -> MasterSolution:
        """Raise the table by the stored cuts, until they cannot raise its least bound any more."""
        search = self._search
        self._apply_new_feasibility_cuts()
        while True:
            best_index = self._index_of_least_bound()
            bound = float(self._bounds[best_index])
            if bound == math.inf:
                return MasterSolution(bound, None)
            x = self._grid.points(np.array([best_index]))[0]
            lacks_cuts = not self._cuts.has_optimality_cut.all()
            if lacks_cuts or search.progress.prunes(bound) or search.pool.clock.stopped:
                return MasterSolution(bound, x)

            new_bounds = self._objective_bounds(self._cuts.at(x), best_index)
            if new_bounds[best_index] <= bound:
                return MasterSolution(bound, x, model_value=bound)
            np.maximum(self._bounds, new_bounds, out=self._bounds)

    def _index_of_least_bound(self) -> int:
        """Return the number of the decision with the least bound.

        A tie goes to the last one. That has the largest values, and so is more often feasible.
        """
        from_the_end = int(np.argmin(self._bounds[::-1]))
        return len(self._bounds) - 1 - from_the_end

    def _apply_first_stage_rows(self) -> None:
        """Strike the decisions that break a row of the first stage."""
        rows = self._search.pool.first_stage_rows
        for row, (lower, upper) in enumerate(zip(rows.row_lower, rows.row_upper, strict=True)):
            coefficients = rows.matrix[[row]].toarray()[0]
            activities = self._grid.affine_values(coefficients)
            is_infeasible = (activities < lower - NOISE) | (activities > upper + NOISE)
            self._bounds[is_infeasible] = math.inf

    def _apply_new_feasibility_cuts(self) -> None:
        """Strike the decisions that break a feasibility cut stored since the last solve."""
        for cut in self._cuts.feasibility[self._feasibility_cuts_applied :]:
            violations = self._grid.affine_values(slopes=cut[:-1], constant=cut[-1])
            self._bounds[violations > NOISE] = math.inf
        self._feasibility_cuts_applied = len(self._cuts.feasibility)

    def _objective_bounds(self, highest_cuts: HighestCuts, best_index: int) -> Floats:
        """Return a bound for every decision, from the `highest_cuts` at decision `best_index`.

        The bound is +inf where those cuts prove that a cap is broken.
        """
        objective = self._search.objective
        shortlist = self._shortlist(highest_cuts, best_index)
        measure_bounds = self._formula_bounds(objective.formula, highest_cuts, shortlist)
        bounds = measure_bounds + self._outside_costs
        for cap in objective.caps:
            excess_bounds = self._formula_bounds(cap.formula, highest_cuts, shortlist)
            bounds[excess_bounds > cap.tolerance] = math.inf
        return bounds

    def _shortlist(self, highest_cuts: HighestCuts, best_index: int) -> _Shortlist:
        """Return the decisions with the least bounds, and the values of the cuts there."""
        if self._search.objective.is_convex:
            return _Shortlist(indices=np.zeros(0, dtype=int), costs=np.zeros(0))
        scenario_count = len(highest_cuts.values)
        count = min(_MOST_COSTS_PER_ROUND // scenario_count, len(self._bounds) - 1)
        most_promising = np.argpartition(self._bounds, count)[:count]
        indices = np.append(most_promising, best_index)
        slopes = highest_cuts.slopes_of(np.arange(scenario_count))
        costs = self._grid.points(indices) @ slopes.T + highest_cuts.constants
        return _Shortlist(indices, costs)

    def _formula_bounds(
        self, formula: Formula, highest_cuts: HighestCuts, shortlist: _Shortlist
    ) -> Floats:
        """Return a lower bound on `formula` at every decision: its plane, plus its jumps."""
        p = self._search.objective.p
        plane = highest_cuts.plane(formula, p)
        bounds = self._grid.affine_values(slopes=plane[:-1], constant=plane[-1])
        for jump in formula.jumps:
            least_value = jump.least_value
            if math.isfinite(least_value):  # This avoids 0 · −inf, which is NaN.
                least_value *= jump.scale
            jump_bounds = np.full(len(bounds), least_value)
            jump_bounds[shortlist.indices] = jump.scale * jump.values(shortlist.costs, p)
            bounds += jump_bounds
        return bounds
