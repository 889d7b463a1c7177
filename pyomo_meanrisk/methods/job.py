"""An extensive form in the hands of one worker."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from .._common import Floats
from ..problem import Box
from ..subproblems import Monitor, Request, Solution, Solver
from .form import Form
from .objective import NOISE, Evaluation
from .search import Search
from .steps import Background

#: Bytes that a MILP solver comes to need for each entry and column.
BYTES_AN_ENTRY = 1500


def to_the_gap(search: Search) -> Request:
    """A shade tighter than the search's, since a solver's gap is measured before any rounding."""
    return Request(0.999 * search.progress.gap, NOISE / 2)


class Job(Background):
    """Solves a `form`, over the whole first stage or in a `box`. Its bounds go to `prove`.

    The solutions of a whole form are offered as they come. Other solvers than HiGHS are done by
    the time the job has been made.
    """

    def __init__(
        self,
        search: Search,
        form: Form,
        box: Box | None = None,
        prove: Callable[[float, int], None] = lambda _bound, _nodes: None,
        request: Request | None = None,
    ) -> None:
        self._search, self._form, self._box, self._prove = search, form, box, prove
        self._credit = search.progress.credited
        self._shared: Evaluation | None = None
        self._heard = True
        #: Seconds of work, without those at rest.
        self.seconds, self._since = 0.0, time.monotonic()
        self.solution = Solution()
        self._monitor = Monitor(self._on_bound, self._on_solution, self._next_start, self._rest)
        self._request = request or to_the_gap(search)
        self._future = search.pool.start(self._solve)

    def done(self) -> bool:
        return self._future.done()

    def raise_error(self) -> None:
        self._future.result()

    def end(self) -> None:
        self.paused = False
        self._search.pool.end(self._future, self._monitor.cancel)
        self._heard = False

    def _solve(self, solver: Solver) -> None:
        program = self._form.program.with_cuts(self._search.evaluator.cuts.rounded)
        program = program if self._box is None else program.within(*self._box)
        self.solution = solver.solve(program, replace(self._request, monitor=self._monitor))
        self.seconds += time.monotonic() - self._since
        self.resting = True
        if self.solution.values is not None:
            self._on_solution(self.solution.values)
        if self.solution.unbounded and self._form.whole and self._heard:
            self._search.progress.hear_of(-math.inf)
        elif not self.solution.infeasible or self._box or self._search.progress.best is None:
            self._on_bound(self.solution.bound, self.solution.nodes)

    def _rest(self) -> float:
        """Wait while paused, and return the seconds that took."""
        if not self.paused:
            return 0.0
        began, self.resting = time.monotonic(), True
        self.seconds += began - self._since
        while self.paused and not self._search.pool.clock.stopped:
            time.sleep(0.005)
        self._since, self.resting = time.monotonic(), False
        return self._since - began

    def _on_bound(self, bound: float, nodes: int) -> None:
        if self._heard:
            self._prove(bound / self._form.scale, nodes)

    def _on_solution(self, z: Floats) -> None:
        evaluation = self._form.evaluation(z) if self._heard and self._form.whole else None
        with self._search.progress.crediting(self._credit):
            if evaluation is not None and self._search.progress.offer(evaluation):
                self._shared = evaluation

    def _next_start(self) -> Floats | None:
        best = self._search.progress.best
        if best is None or best is self._shared or not self._form.whole:
            return None
        self._shared = best
        return self._form.point(best) if self._box is None or self._box.holds(best.x) else None
