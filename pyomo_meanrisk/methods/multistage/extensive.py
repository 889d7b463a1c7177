"""Hand the extensive form of a tree to the solver."""

import math
from concurrent import futures
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.measures import Formula
from pyomo_meanrisk.measures.linear import Range
from pyomo_meanrisk.problem.matrix.cost_ranges import cost_ranges
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.problem.numerics.huge_bounds import HUGE
from pyomo_meanrisk.problem.trees.extensive_form import TreeForm, path_program, plan_in
from pyomo_meanrisk.problem.trees.scaling import without_bounds_from
from pyomo_meanrisk.problem.trees.tree import Tree
from pyomo_meanrisk.scheduling.background_solve import request_for_gap
from pyomo_meanrisk.subproblems.parallel.clock import Stopped
from pyomo_meanrisk.subproblems.solvers.request import Monitor, Request, Solution

from .form_numerics import is_unreliable, scaled_form
from .search import TreeSearch

NAME = "extensive"

#: The gap of the risk-neutral solve whose plan gives big Ms, or shows that there is a plan.
_FIRST_PLAN_GAP = 0.05
#: The seconds between two looks at whether the solver has ended.
_POLL_SECONDS = 0.02


class ExtensiveSolve:
    """One solve of the extensive form for at most `seconds`, which starts when it is made.

    HiGHS works on a thread of its own. Any other solver has ended by the time that this is made.
    """

    def __init__(self, search: TreeSearch, seconds: float = math.inf) -> None:
        self._search = search
        self._context = search.executor.context
        #: The seconds that are left for the solver's calls.
        self._seconds = seconds
        #: The factor on the objective of the present call, and the units of its columns.
        self._scale = 1.0
        self._column_scales = np.ones(0)
        self._is_unreliable = is_unreliable(search)
        self._nodes_counted = 0
        self._is_ignored = False
        self._monitor = Monitor(
            on_bound=self._on_bound,
            on_solution=self._on_solution,
            next_start=lambda: None,
            rest=lambda: 0.0,
        )
        self._future: futures.Future[None] | None = None
        if self._context.solver.threaded:
            self._future = self._context.workers.start(self._run)
        else:
            self._run()

    @property
    def is_running(self) -> bool:
        """Whether the solver is still at work."""
        return self._future is not None and not self._future.done()

    def wait(self) -> None:
        """Wait until the solver has ended, or the clock stops."""
        try:
            while self._future is not None and self.is_running:
                futures.wait([self._future], timeout=_POLL_SECONDS)
                self._search.clock.poll()
        finally:
            self.end()

    def end(self) -> None:
        """Cancel the solve, and raise any error that it has met."""
        if self._future is not None:
            self._context.workers.end([self._future], self._monitor.cancel)
            self._is_ignored = True
            if self._future.done():
                self._future.result()

    # Everything below runs on the solver's thread.

    def _run(self) -> None:
        search = self._search
        with suppress(Stopped), search.progress.timing(NAME, workers=1):
            relaxed = without_bounds_from(search.tree, HUGE)
            if not self._solve(relaxed) and relaxed is not search.tree:
                self._solve(search.tree)

    def _solve(self, tree: Tree) -> bool:
        """Solve the form of `tree`. Return False if the answer needs bounds that the tree lacks."""
        search = self._search
        progress = search.progress
        request = replace(
            request_for_gap(progress.gap), node_limit=search.node_limit, monitor=self._monitor
        )
        solution = self._solve_with_retry(tree, request)
        if self._is_ignored:
            return True
        if solution.unbounded:
            if tree is search.tree:
                progress.update_primal_bound(-math.inf)
            return False
        if search.node_limit is not None and solution.nodes >= search.node_limit:
            search.hit_limit = True
        is_feasible = solution.values is None or search.offer(plan_in(solution.values, tree))
        # A problem with an incumbent is feasible, whatever the solver's tolerances make of it.
        if not solution.infeasible or progress.best is None:
            self._report_bound(solution.bound, solution.nodes)
        return is_feasible

    def _solve_with_retry(self, tree: Tree, request: Request) -> Solution:
        """Solve the form of `tree`, and once more with caution if that does not end the search."""
        form = self._form(tree)
        first = self._solve_and_confirm(tree, form, request)
        # Only a second solve can confirm that the limits are what leaves no plan.
        if first.unbounded or (first.infeasible and not self._search.objective.caps):
            return first
        if first.values is not None:
            self._offer(first.values)
        if not first.infeasible:
            self._report_bound(first.bound, first.nodes)
        if self._is_over(first):
            return first
        second = self._solve_and_confirm(tree, form, replace(request, cautious=True))
        return first if second.unbounded and math.isfinite(first.bound) else second

    def _solve_and_confirm(self, tree: Tree, form: TreeForm, request: Request) -> Solution:
        """Solve a form, and claim nothing if only the rows of its measure seem infeasible.

        In those rows the costs are coefficients, and a huge penalty there can mislead the solver.
        """
        solution = self._call_solver(form, request)
        if solution.infeasible and form.has_costs_in_rows and not self._search.objective.caps:
            return solution if self._solve_risk_neutral(tree).infeasible else Solution()
        return solution

    def _is_over(self, solution: Solution) -> bool:
        """Return whether a solve has reached a limit, or halted the clock by closing the gap."""
        node_limit = self._search.node_limit
        if node_limit is not None and solution.nodes >= node_limit:
            return True
        return self._seconds <= 0 or self._monitor.cancelled or self._search.clock.stopped

    def _solve_risk_neutral(self, tree: Tree) -> Solution:
        """Minimize the expected cost roughly and without limits, and offer the plan."""
        form = TreeForm(tree)
        form.minimize_expectation()
        only_plans = replace(self._monitor, on_bound=lambda _bound, _nodes: None)
        solution = self._call_solver(form, Request(gap=_FIRST_PLAN_GAP, monitor=only_plans))
        if solution.values is not None:
            self._offer(solution.values)
        return solution

    def _call_solver(self, form: TreeForm, request: Request) -> Solution:
        """Solve a form in the units that suit it. The solution is in those of the search."""
        program, self._scale, self._column_scales = scaled_form(form, self._search.tree)
        self._check()
        clock = self._search.clock
        began = clock.now
        solution = self._context.solver.solve(program, replace(request, seconds=self._seconds))
        self._seconds = max(self._seconds - (clock.now - began), 0.0)
        values = None if solution.values is None else solution.values * self._column_scales
        return solution._replace(bound=solution.bound / self._scale, values=values)

    def _form(self, tree: Tree) -> TreeForm:
        objective = self._search.objective
        known = None if objective.is_convex else self._cost_range(tree)
        form = TreeForm(tree)
        if objective.by_stage is None:
            form.add_whole_cost(objective.formula, objective.caps, known)
        else:
            form.minimize_nested(objective.by_stage)
            form.add_whole_cost(Formula(mean=0.0), objective.caps, known)
        return form

    def _cost_range(self, tree: Tree) -> Range:
        """Return bounds on the leaves' costs in some optimal plan, which give the big Ms."""
        search = self._search
        paths = [self._range_of(path_program(tree, leaf)) for leaf in range(len(tree.leaves))]
        lower, upper = map(np.concatenate, zip(*paths, strict=True))
        if search.objective.by_stage is not None:
            return Range(lower, upper)

        self._solve_risk_neutral(tree)
        box = Box(tree.root.lower, tree.root.upper)
        lower, implied_upper = search.objective.cost_range(box, lower, search.progress.incumbent)
        return Range(lower, np.minimum(upper, implied_upper))

    def _range_of(self, path: Program) -> Range:
        """Return bounds on the cost of a path whose leaf does its best, whatever comes before."""
        self._check()
        return cost_ranges([path], first=self._search.tree.starts[-2])

    def _check(self) -> None:
        """Raise `Stopped` if the solve is to end. The clock's own check is for the main thread."""
        if self._monitor.cancelled or self._search.clock.stopped:
            raise Stopped

    def _on_bound(self, bound: float, nodes: int) -> None:
        self._report_bound(bound / self._scale, nodes)

    def _report_bound(self, bound: float, nodes: int) -> None:
        if self._is_ignored:
            return
        progress = self._search.progress
        progress.nodes += max(nodes - self._nodes_counted, 0)
        self._nodes_counted = max(nodes, self._nodes_counted)
        is_confirmed = bound == math.inf and not self._search.objective.caps
        if is_confirmed or not self._is_unreliable:
            progress.update_dual_bound(bound, NAME)

    def _on_solution(self, point: Floats) -> None:
        self._offer(point * self._column_scales)

    def _offer(self, point: Floats) -> None:
        if not self._is_ignored:
            tree = self._search.tree
            self._search.offer(plan_in(point, tree).rounded(tree))
