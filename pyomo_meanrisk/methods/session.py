"""Searches over one pool, which share what they learn about decisions and cuts."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from .._common import some_of
from ..measures import Formula
from ..subproblems import Crew, Stopped, load
from ..subproblems.tasks import Faulty
from .evaluator import Evaluator
from .objective import Objective
from .progress import Progress
from .search import Search

#: Seconds past the end of a run for pricing an incumbent whose recourse may not be optimal.
_LONGEST_GRACE = 2.0


class Session:
    """Starts, runs and wraps up searches. It lives on the leading rank."""

    def __init__(self, crew: Crew) -> None:
        self.pool = load(crew)
        self._evaluator = Evaluator(self.pool)
        self._memory: dict[str, Any] = {}

    def objective(self, formula: Formula, with_outside_cost: bool = True) -> Objective:
        """The user's `formula` in the pool's sign and units."""
        return Objective.of(self.pool, formula, with_outside_cost)

    def search(self, objective: Objective, gap: float, **settings: Any) -> Search:
        """A new search."""
        self.pool.clock.resume()
        progress = Progress(objective, self.pool.clock, gap)
        return Search(self.pool, self._evaluator, progress, memory=self._memory, **settings)

    def run(self, search: Search, method: Callable[[Search], object], diagnose: bool = True) -> str:
        """Run a method until it ends or is stopped, and return the status."""
        with suppress(Stopped):
            if self.pool.outline.box.empty:
                search.progress.prove(math.inf, search.method)
            else:
                method(search)
        return self.wrap_up(search, diagnose)

    def wrap_up(self, search: Search, diagnose: bool = True) -> str:
        """Finish pricing the incumbent, explain why there is none, and return the status."""
        clock, progress = self.pool.clock, search.progress
        reason, progress.halts = clock.reason, False
        with suppress(Stopped), clock.grace(min(0.6 + 0.03 * clock.elapsed, _LONGEST_GRACE)):
            self._settle(search)
            if self.pool.defeated and progress.incumbent > -math.inf:
                progress.distrust()
            if diagnose:
                self._diagnose(search)
        if (
            progress.best is not None
            and progress.incumbent > -math.inf
            and progress.best.open.any()
        ):
            search.notes.append(
                "Some scenario costs are those of feasible recourse that is not proven optimal."
            )
        if progress.closed:
            return {-math.inf: "unbounded", math.inf: "infeasible"}.get(
                progress.incumbent, "optimal"
            )
        status = reason or ("iteration_limit" if search.hit_limit else "stalled")
        if progress.contradicted:
            search.notes.append("The model's numbers defeat the solver, so no bound is proven.")
        if self.pool.trouble and (progress.contradicted or status == "stalled"):
            search.notes.append(self.pool.trouble)
        return status

    def _settle(self, search: Search) -> None:
        """The extensive form leaves recourse slack where the objective does not press on it."""
        best = search.progress.best
        if best is not None and best.open.any() and search.progress.incumbent > -math.inf:
            self._evaluator.complete(best, search.progress)

    def _diagnose(self, search: Search) -> None:
        progress, pool = search.progress, self.pool
        if progress.bound == math.inf:
            culprits = pool.names(pool.run(Faulty("infeasible")))
            search.notes.append(
                f"{_scenarios(culprits)} infeasible by itself, whatever the first stage."
                if culprits
                else "Each scenario is feasible by itself, but they have "
                "no first-stage decision in common."
            )
        elif progress.incumbent == -math.inf and (
            culprits := pool.names(search.unbounded or pool.run(Faulty("unbounded")))
        ):
            search.notes.append(f"{_scenarios(culprits)} unbounded by itself. Is the sense right?")


def _scenarios(names: list[str]) -> str:
    return (
        f"Scenario {names[0]!r} is"
        if len(names) == 1
        else f"Each of the scenarios {some_of(names)} is"
    )
