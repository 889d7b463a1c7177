"""Run a search, review its answer, and start again if the answer does not hold.

Scenarios are loaded under guesses that can be judged only afterwards, such as the unit of cost.
These are the `Precautions`. When `postsolve.review` finds that an answer needs stricter ones, the
scenarios are loaded again into a new pool (the object that holds and solves them). The search then
forgets all that it has proven, evaluates its best decision anew, and runs again.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from pyomo_meanrisk.postsolve import review
from pyomo_meanrisk.postsolve.termination import POST_SOLVE, conclude
from pyomo_meanrisk.search.objective import Objective
from pyomo_meanrisk.search.search import Search, SearchCache
from pyomo_meanrisk.subproblems.parallel.clock import Stopped
from pyomo_meanrisk.subproblems.pool import Pool
from pyomo_meanrisk.subproblems.precautions import Precautions

#: The seconds that a restart may take past the end of the run. They let it evaluate a decision
#: whose costs have proven unreliable, so that the user still gets one.
_RESTART_GRACE_SECONDS = 2.0


class ReloadableRun(Protocol):
    """What a restart needs of a `Run`."""

    @property
    def pool(self) -> Pool:
        """The scenarios, which are loaded on first use."""

    @property
    def cache(self) -> SearchCache:
        """What the searches over the present pool share."""

    def unload(self, precautions: Precautions) -> None:
        """Drop the pool and the cache. The next pool is loaded with the given `precautions`."""


def search_until_answer_holds(
    run: ReloadableRun, search: Search, work: Callable[[Search], None], diagnose: bool = True
) -> str:
    """Do the `work` of a search until its answer passes the review, and return the status.

    With `diagnose`, an infeasible or unbounded problem gets an explanation in the search's notes.
    """
    clock = search.pool.clock
    first_method = search.method
    first_notes = list(search.notes)
    while True:
        began = clock.now
        with clock.watched_by(review.rescaling_watcher(search)):
            status = conclude(search, work, diagnose)
        precautions = review.further_precautions(search, status, seconds=clock.now - began)
        if precautions is None:
            return review.final_status(search, status)

        search.method = first_method
        search.notes = list(first_notes)
        early_status = restart_or_end(run, search, precautions)
        if early_status is not None:
            return early_status


def restart_or_end(run: ReloadableRun, search: Search, precautions: Precautions) -> str | None:
    """Restart a search under stricter `precautions`. Return None if it can go on, or its status.

    The run may be stopped before the incumbent has been evaluated anew. If that decision is
    feasible all the same, the search goes back to it, and ends with no bound.
    """
    clock = search.pool.clock
    old_pool = search.pool
    old_cache = search.cache
    old_progress = search.progress
    can_fall_back = review.incumbent_holds_under(search, precautions)

    is_loaded = _restart(run, search, precautions)

    if clock.reason is not None and search.progress.best is None and can_fall_back:
        search.restart(old_pool, old_cache, old_progress)
        review.keep_only_the_decision(search)
        return clock.reason
    if not is_loaded:
        search.notes.append("The answer failed its check, too late to solve again.")
        return clock.reason or "stalled"
    return None


def _restart(run: ReloadableRun, search: Search, precautions: Precautions) -> bool:
    """Load the scenarios again and evaluate the incumbent anew. Return whether they were loaded."""
    clock = search.pool.clock
    old_progress = search.progress
    decision = None  # In the user's units, since the new pool may have other ones.
    if old_progress.best is not None:
        decision = old_progress.best.x * search.pool.units.first_stage
    # The old answer must not stand, even if the loading is cut short.
    search.is_restarting = True
    search.progress = old_progress.afresh(old_progress.objective)
    run.unload(precautions)

    is_loaded = False
    with suppress(Stopped), clock.grace(_RESTART_GRACE_SECONDS):
        objective = Objective.of(run.pool, *old_progress.objective.stated)
        search.restart(run.pool, run.cache, old_progress.afresh(objective))
        is_loaded = True
        if decision is not None:
            with search.progress.crediting(POST_SOLVE):
                search.evaluate(decision / run.pool.units.first_stage)
        search.is_restarting = False
    return is_loaded
