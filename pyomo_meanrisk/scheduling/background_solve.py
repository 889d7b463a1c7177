"""Solve an extensive form, or a sub-MIP of it, on a worker of its own.

While the solver works, its solutions go to the search as incumbents, and better incumbents from
other steps go to the solver as starts. The scheduler can pause the solver, which then blocks in one
of its callbacks. Only HiGHS can do this. Any other solver has finished by the time that the
`BackgroundSolve` is made.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.search.evaluation import Evaluation
from pyomo_meanrisk.search.extensive_form import ExtensiveForm
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.search.tolerances import NOISE
from pyomo_meanrisk.subproblems.solvers.request import Monitor, Request, Solution
from pyomo_meanrisk.subproblems.solvers.solver import Solver

from .steps import BackgroundCall
from .turns import Turns

#: About the bytes that a MILP solver comes to need for each entry and column of its matrix.
BYTES_PER_ENTRY = 1500
#: A solver gets this share of the search's gap, since it measures its gap before any rounding.
_GAP_SHARE = 0.999
#: A solver's absolute gap is below what the search can tell apart, so that reaching it counts.
_ABSOLUTE_GAP = NOISE / 2
#: Seconds between two looks at whether a pause is over.
_POLL_SECONDS = 0.005

#: Takes a proven bound on the objective, and the number of nodes that the solver has had.
BoundListener = Callable[[float, int], None]


def request_for_gap(gap: float) -> Request:
    """Return the request for a solve that is to reach a search's relative `gap`."""
    return Request(gap=_GAP_SHARE * gap, absolute_gap=_ABSOLUTE_GAP)


class BackgroundSolve(BackgroundCall):
    """One solver call on an extensive form, which starts as soon as the object is made."""

    def __init__(
        self,
        search: Search,
        form: ExtensiveForm,
        box: Box | None = None,
        update_dual_bound: BoundListener | None = None,
        request: Request | None = None,
    ) -> None:
        """Start to solve `form`, with the first stage in `box` if there is one.

        `update_dual_bound` is told the solver's bounds, which hold for that box only.
        """
        self._search = search
        self._clock = search.pool.clock
        self._form = form
        self._box = box
        self._bound_listener = update_dual_bound
        self._request = request or request_for_gap(search.progress.gap)
        self._step_name = search.progress.credited

        #: What the solver has returned, once it has ended.
        self.solution = Solution()
        #: The seconds that the solver has worked, without its pauses.
        self.seconds = 0.0
        self._working_since = self._clock.now
        #: The last incumbent that has come from the solver, or has been given to it.
        self._known_incumbent: Evaluation | None = None
        self._is_ignored = False
        #: Contexts on the solver's thread that last until the call is over.
        self._contexts = ExitStack()
        self._turns = Turns(self._clock) if self._clock.counts_work else None
        self.resting = self._turns is not None

        self._monitor = Monitor(self._on_bound, self._on_solution, self._next_start, self._rest)
        self._future = search.pool.start(self._run)
        if self._turns is not None:
            turns = self._turns
            self._future.add_done_callback(lambda _future: turns.hand_back())

    def done(self) -> bool:
        return self._future.done()

    def raise_error(self) -> None:
        self._future.result()

    def take_turn(self, seconds: float) -> None:
        assert self._turns is not None
        self._turns.give(seconds)

    def end(self) -> None:
        self.paused = False
        if self._turns is not None:
            # How far the solver gets from here on is left to chance, so none of it may count.
            self._is_ignored = True
            self._monitor.cancel()
            self._turns.end()
        self._search.pool.end(self._future, self._monitor.cancel)
        self._is_ignored = True

    # Everything below runs on the solver's thread.

    def _run(self, solver: Solver) -> None:
        with self._contexts:
            self._rest()
            if not self._is_ignored:
                self._solve(solver)

    def _solve(self, solver: Solver) -> None:
        """Make the call, and report how it has ended."""
        progress = self._search.progress
        program = self._form.program.with_cuts(self._search.evaluator.cuts.mir_cuts)
        if self._box is not None:
            program = program.within(*self._box)
        solution = solver.solve(program, replace(self._request, monitor=self._monitor))
        self.solution = solution
        self.seconds += self._clock.now - self._working_since
        self.resting = True

        if solution.values is not None:
            self._on_solution(solution.values)
        if solution.unbounded and self._form.has_all_scenarios and not self._is_ignored:
            progress.update_primal_bound(-math.inf)
            return
        # A problem with an incumbent is feasible, whatever the solver's tolerances make of it.
        is_refuted = solution.infeasible and self._box is None and progress.best is not None
        if not is_refuted:
            self._on_bound(solution.bound, solution.nodes)

    def _rest(self) -> float:
        """Wait if the solver is paused or has had its turn. Return the seconds of the wait."""
        has_to_wait = self.paused if self._turns is None else self._turns.is_over
        if not has_to_wait:
            return 0.0
        began = self._clock.now
        if not self.resting:
            self.seconds += began - self._working_since
        self.resting = True
        if self._turns is None:
            while self.paused and not self._clock.stopped:
                self._clock.sleep(_POLL_SECONDS)
        elif not self._turns.wait_for_next():
            self._contexts.enter_context(self._clock.uncounted())
        self._working_since = self._clock.now
        self.resting = False
        return self._working_since - began

    def _on_bound(self, bound: float, nodes: int) -> None:
        if self._bound_listener is not None and not self._is_ignored:
            self._bound_listener(bound / self._form.scale, nodes)

    def _on_solution(self, z: Floats) -> None:
        """Offer a solver's point to the search, unless it has only a sample of the scenarios."""
        if self._is_ignored or not self._form.has_all_scenarios:
            return
        evaluation = self._form.evaluation(z)
        if evaluation is None:
            return
        with self._search.progress.crediting(self._step_name):
            if self._search.progress.offer(evaluation):
                self._known_incumbent = evaluation

    def _next_start(self) -> Floats | None:
        """Return an incumbent from another step as a start, if there is a new one in the box."""
        best = self._search.progress.best
        if best is None or best is self._known_incumbent or not self._form.has_all_scenarios:
            return None
        self._known_incumbent = best
        if self._box is not None and not self._box.holds(best.x):
            return None
        return self._form.point(best)
