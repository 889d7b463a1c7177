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
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.problem.numerics.huge_bounds import HUGE
from pyomo_meanrisk.problem.numerics.tightening import tightened
from pyomo_meanrisk.problem.trees.extensive_form import TreeForm, path_program, plan_in
from pyomo_meanrisk.problem.trees.scaling import without_bounds_from
from pyomo_meanrisk.problem.trees.tree import Tree
from pyomo_meanrisk.scheduling.background_solve import request_for_gap
from pyomo_meanrisk.subproblems.cost_unit import power_of_two
from pyomo_meanrisk.subproblems.parallel.clock import Stopped
from pyomo_meanrisk.subproblems.solvers.request import Monitor, Request, Solution

from .search import TreeSearch

NAME = "extensive"

#: The gap of the risk-neutral solve whose plan gives big Ms. Those need not be tight.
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
        self._seconds = seconds
        # Probabilities would otherwise take the costs down to the solver's tolerances.
        self._scale = power_of_two(len(search.tree.leaves))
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
        solution = self._call_solver(self._form(tree), request)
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
            self._on_bound(solution.bound, solution.nodes)
        return is_feasible

    def _call_solver(self, form: TreeForm, request: Request) -> Solution:
        program = form.program()
        program = replace(
            program, cost=self._scale * program.cost, offset=self._scale * program.offset
        )
        if program.indicators is None:
            program = tightened(Family.only(program), first=0).template
        self._check()
        return self._context.solver.solve(program, replace(request, seconds=self._seconds))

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

        risk_neutral = TreeForm(tree)
        risk_neutral.minimize_expectation()
        only_plans = replace(self._monitor, on_bound=lambda _bound, _nodes: None)
        request = Request(gap=_FIRST_PLAN_GAP, monitor=only_plans)
        values = self._call_solver(risk_neutral, request).values
        if values is not None:
            self._on_solution(values)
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
        if self._is_ignored:
            return
        progress = self._search.progress
        progress.nodes += max(nodes - self._nodes_counted, 0)
        self._nodes_counted = max(nodes, self._nodes_counted)
        progress.update_dual_bound(bound / self._scale, NAME)

    def _on_solution(self, point: Floats) -> None:
        if not self._is_ignored:
            tree = self._search.tree
            self._search.offer(plan_in(point, tree).rounded(tree))
