"""The base class of the MILP solvers, which checks and repairs what a solver returns.

A subclass only makes single calls, in `Solver.attempt`. `Solver.solve` builds a reliable answer
from them:

- A call that ends without a bound or without a point is repeated once, with cautious settings.
- "Unbounded or infeasible" is decided by a search for any feasible point.
- The point is rounded to exact integers, and checked against the rows.

The last step matters in models with big Ms. A solver takes a binary b = 1e-7 for 0, and yet the row
y ≤ 1e7·b then lets y = 1 through for free. If rounding violates a row or raises the cost, we fix
the integers and solve for the continuous variables again. If a row was violated and that does not
reach the cost that the solver has claimed, we branch on the offending variable ourselves.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.subproblems.parallel.clock import Clock

from .indicators import solve_with_indicators
from .request import INFEASIBLE, Request, Solution

#: How deep we branch on variables that a solver leaves nearly integer. The depth is limited because
#: each level has three branches, and each branch is a full solve.
_MOST_BRANCHING_DEPTH = 8
#: A repaired point may cost this much more than the solver's own, which is of the order of a
#: solver's tolerances.
_ABSOLUTE_COST_TOLERANCE = 1e-7
#: Beyond that, it may use up the requested relative gap divided by this, so that most of it stays.
_GAP_DIVISOR = 10
#: The relative excess that is allowed even at a gap of 0, for rounding errors in a large cost.
_RELATIVE_COST_TOLERANCE = 1e-9


class Solver(ABC):
    """Solves LPs and MILPs within the time on a clock.

    A subclass sets `threaded` and `clock`, and defines `attempt`, `cancel` and `close`.
    """

    #: Whether calls may run side by side on threads.
    threaded: bool
    #: The clock of the run. No call goes on after it has stopped.
    clock: Clock

    @abstractmethod
    def attempt(self, program: Program, request: Request) -> Solution:
        """Call the solver once, and return its answer unchecked.

        Here `Solution.unbounded` may also stand for "unbounded or infeasible".
        """

    @abstractmethod
    def cancel(self) -> None:
        """Ask the running calls to end, except those that are cancelled through their monitor."""

    @abstractmethod
    def close(self) -> None:
        """Release what the solver holds."""

    def solve(self, program: Program, request: Request) -> Solution:
        """Solve a program, and check the answer.

        Unless the program is unbounded, any values that are returned satisfy its rows, and are
        exactly integer where they must be.
        """
        if program.indicators is not None:
            return solve_with_indicators(self.solve, program, request, self.clock)
        return self._solve_and_repair(program, request, _MOST_BRANCHING_DEPTH)

    def _solve_and_repair(self, program: Program, request: Request, depth_left: int) -> Solution:
        """Solve a program, and repair the point by rounding, by an LP, or at last by branching."""
        solution = self._attempt_with_retry(program, request)
        z = solution.values
        if z is None or solution.unbounded:
            return solution

        rounded = program.rounded(z)
        violated_rows = program.violated_rows(rounded)
        if len(violated_rows) == 0 and _costs_no_more(program, rounded, z, request):
            return solution._replace(values=rounded)

        repaired = self._reoptimize_continuous(program, z, rounded)
        solution = solution._replace(values=repaired)
        if repaired is not None and _costs_no_more(program, repaired, z, request):
            return solution

        column = _most_offending_column(program, violated_rows, z, rounded)
        if column is None or depth_left == 0:
            return solution
        branch_solutions = [
            self._solve_and_repair(branch, request.for_a_branch(), depth_left - 1)
            for branch in _branches(program, column, rounded[column])
        ]
        return _combine(program, solution, branch_solutions)

    def _reoptimize_continuous(self, program: Program, z: Floats, rounded: Floats) -> Floats | None:
        """Return a feasible point with the integer values of `z`, or None if none is found.

        If the LP over the continuous variables gives no point, the `rounded` one is tried.
        """
        lp_values = self._attempt_with_retry(program.with_integers_fixed(z), Request()).values
        point = rounded if lp_values is None else program.rounded(lp_values)
        if len(program.violated_rows(point)) > 0:
            return None
        return point

    def _attempt_with_retry(self, program: Program, request: Request) -> Solution:
        """Call the solver, and once more with cautious settings if its answer is incomplete."""
        if (program.lower > program.upper).any():
            return INFEASIBLE
        began = self.clock.now
        solution = self.attempt(program, request)
        seconds_left = request.seconds - (self.clock.now - began)

        is_background_solve = request.monitor is not None
        if not solution.complete and not is_background_solve and seconds_left > 0:
            retry = replace(request, key=None, node_limit=None, cautious=True, seconds=seconds_left)
            second = self.attempt(program, retry)
            values = solution.values if second.values is None else second.values
            solution = second._replace(bound=max(solution.bound, second.bound), values=values)
        elif solution.unbounded and is_background_solve and seconds_left > 0:
            # Presolve takes tiny costs for 0, such as those of a tail with a small weight, and
            # then finds a ray that is none.
            solution = self.attempt(program, replace(request, cautious=True, seconds=seconds_left))

        if solution.unbounded:
            return self._decide_unbounded_or_infeasible(program)
        return solution

    def _decide_unbounded_or_infeasible(self, program: Program) -> Solution:
        """Tell the two cases apart by a search for any feasible point.

        That is enough for a MILP too. With rational data, a feasible MILP is unbounded whenever its
        LP relaxation is. If the search fails, the solution claims nothing.
        """
        feasibility = self.attempt(program.without_objective(), Request(cautious=True))
        # Without an objective, "unbounded or infeasible" can only mean infeasible.
        if feasibility.infeasible or feasibility.unbounded:
            return INFEASIBLE
        return Solution(values=feasibility.values, unbounded=feasibility.values is not None)


def _costs_no_more(program: Program, point: Floats, z: Floats, request: Request) -> bool:
    """Return whether a point is, within tolerances, as cheap as the solver's own point `z`."""
    claimed_cost = program.cost @ z
    relative_tolerance = max(request.gap / _GAP_DIVISOR, _RELATIVE_COST_TOLERANCE)
    tolerance = _ABSOLUTE_COST_TOLERANCE + relative_tolerance * abs(claimed_cost)
    return bool(program.cost @ point - claimed_cost <= tolerance)


def _most_offending_column(
    program: Program, violated_rows: Integers, z: Floats, rounded: Floats
) -> int | None:
    """Return the integer column whose rounding moves the violated rows most, if any moves them."""
    weight_in_rows = abs(program.matrix[violated_rows]).sum(axis=0)
    effects = np.where(program.integer, weight_in_rows * np.abs(rounded - z), 0.0)
    if not effects.any():
        return None
    return int(np.argmax(effects))


def _branches(program: Program, column: int, value: float) -> Iterator[Program]:
    """Yield the programs in which an integer variable is fixed at `value`, below it, and above it.

    The usual two branches would not do, since the solver could again stay just off `value`.
    """
    at_value = (value, value)
    below = (program.lower[column], value - 1)
    above = (value + 1, program.upper[column])
    for lowest, highest in (at_value, below, above):
        lower = program.lower.copy()
        upper = program.upper.copy()
        lower[column] = lowest
        upper[column] = highest
        yield replace(program, lower=lower, upper=upper)


def _combine(program: Program, parent: Solution, branches: list[Solution]) -> Solution:
    """Return the best bound and the cheapest point that a solve and its branches give together."""
    bound_of_branches = min(branch.bound for branch in branches)
    points = [each.values for each in (parent, *branches) if each.values is not None]
    cheapest = min(points, key=lambda point: program.cost @ point, default=None)
    return parent._replace(bound=max(parent.bound, bound_of_branches), values=cheapest)
