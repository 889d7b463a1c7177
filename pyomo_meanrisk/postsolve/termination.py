"""End a search: finish evaluating its incumbent, explain a missing one, and name its status.

A method may be stopped at any point, by the gap, the time limit or a signal. The search's
`Progress` is always up to date, so the status follows from the bound and the incumbent there. An
infeasible problem has the bound +∞, and an unbounded one the incumbent −∞.
"""

import math
from collections.abc import Callable
from contextlib import suppress

from pyomo_meanrisk._common import some_of
from pyomo_meanrisk.search.progress import Progress
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.search.tolerances import NOISE
from pyomo_meanrisk.subproblems.parallel.clock import Stopped
from pyomo_meanrisk.subproblems.tasks.single_scenarios import FindFaultyScenarios

from .conflicts import explain_disagreement, explain_scenario

#: The name in the table of steps for what is found after the methods and heuristics have ended.
POST_SOLVE = "post-solve"

#: The seconds past the end of any run for evaluating an incumbent whose recourse may not be
#: optimal. The objective that the user gets is then the decision's true one.
_LEAST_GRACE_SECONDS = 0.6
#: A long run gets this share of its time in addition, since its scenarios tend to be harder.
_GRACE_SHARE = 0.03
#: The most seconds past the end of a run, so that a time limit or Ctrl-C still ends it promptly.
_LONGEST_GRACE_SECONDS = 2.0


def conclude(search: Search, method: Callable[[Search], object], diagnose: bool = True) -> str:
    """Run a method on a search until it ends or is stopped, wrap up, and return the status."""
    with suppress(Stopped):
        if search.pool.first_stage.box.empty:
            search.progress.update_dual_bound(math.inf, search.method)
        else:
            method(search)
    return wrap_up(search, diagnose)


def wrap_up(search: Search, diagnose: bool = True) -> str:
    """Finish evaluating the incumbent of a search whose method has ended, and return the status.

    With `diagnose`, an infeasible or unbounded problem gets an explanation in the search's notes.
    """
    clock = search.pool.clock
    progress = search.progress
    stop_reason = clock.reason
    progress.halts = False  # A closed gap must not stop the work below.

    grace = min(_LEAST_GRACE_SECONDS + _GRACE_SHARE * clock.now, _LONGEST_GRACE_SECONDS)
    with suppress(Stopped), clock.grace(grace), progress.crediting(POST_SOLVE):
        _finish_evaluating_incumbent(search)
        if search.pool.ill_conditioned and not _is_unbounded(search):
            progress.invalidate_bounds()
        if diagnose:
            _explain_infeasible_or_unbounded(search)
    if _has_unproven_recourse(search):
        search.notes.append(
            "Some scenario costs are those of feasible recourse that is not proven optimal."
        )

    status = status_of(progress, stop_reason, search.hit_limit)
    if not progress.closed:
        _note_numerical_trouble(search, status)
    return status


def status_of(progress: Progress, stop_reason: str | None, hit_limit: bool) -> str:
    """Return the status of a search. `stop_reason` is the clock's, if that has ended the method."""
    if progress.closed:
        if progress.incumbent == -math.inf:
            return "unbounded"
        if progress.incumbent == math.inf:
            return "infeasible"
        return "optimal"
    if stop_reason is not None:
        return stop_reason
    return "iteration_limit" if hit_limit else "stalled"


def _is_unbounded(search: Search) -> bool:
    return search.progress.incumbent == -math.inf


def _finish_evaluating_incumbent(search: Search) -> None:
    """Solve the scenarios whose recourse at the incumbent is not yet proven optimal.

    The extensive form, for one, leaves recourse slack where the objective does not press on it.
    """
    best = search.progress.best
    if best is not None and best.open.any() and not _is_unbounded(search):
        search.evaluator.complete(best, search.progress)


def _has_unproven_recourse(search: Search) -> bool:
    """Return whether some scenario's cost at the incumbent may still be above its optimum."""
    best = search.progress.best
    if best is None or _is_unbounded(search):
        return False
    # A solver that has finished may leave its bound a tolerance short.
    has_gap = best.lower + NOISE < best.upper
    return bool((best.open & has_gap).any())


def _note_numerical_trouble(search: Search, status: str) -> None:
    """Tell the user if the model's numbers may be why the gap is still open."""
    is_contradicted = search.progress.contradicted
    if is_contradicted:
        search.notes.append("The model's numbers defeat the solver, so no bound is proven.")
    if search.pool.conditioning_note and (is_contradicted or status == "stalled"):
        search.notes.append(search.pool.conditioning_note)


def _explain_infeasible_or_unbounded(search: Search) -> None:
    """Note the scenarios that make the problem infeasible or unbounded, if it is either.

    A problem that is infeasible under limits is left to `infeasible_limits`.
    """
    pool = search.pool
    if search.progress.bound == math.inf and not search.objective.caps:
        search.notes.append(_why_infeasible(search))
    elif _is_unbounded(search):
        names = pool.names(search.unbounded or pool.run(FindFaultyScenarios("unbounded")))
        if names:
            search.notes.append(f"{_scenarios_are(names)} unbounded by itself. Is the sense right?")


def _why_infeasible(search: Search) -> str:
    """Say which scenarios are infeasible, alone or together, and which of their rows conflict."""
    pool = search.pool
    names = pool.names(pool.run(FindFaultyScenarios("infeasible")))
    if names:
        cause = f"{_scenarios_are(names)} infeasible by itself, whatever the first stage."
        return cause + explain_scenario(search, names)
    cause = "Each scenario is feasible by itself, but they have no first-stage decision in common."
    return cause + explain_disagreement(search)


def _scenarios_are(names: list[str]) -> str:
    """Return the subject and the verb of a sentence about each of the named scenarios."""
    if len(names) == 1:
        return f"Scenario {names[0]!r} is"
    return f"Each of the scenarios {some_of(names)} is"
