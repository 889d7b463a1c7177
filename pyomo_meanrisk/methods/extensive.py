"""Hand the extensive form, or deterministic equivalent, to the solver as one LP or MILP.

The solver runs as a background solve, which reports its bounds and solutions to the search. HiGHS
can be paused while other steps have their turn, so one call is enough. Another solver cannot be
paused. If it runs beside a decomposition, it gets a series of ever longer turns, and starts over in
each.

A decomposition can also call on the extensive form for help, with `take_over` or `join`.

The *pool* holds the scenarios, with their probabilities ``p``, and solves them.
"""

import itertools
import math
from dataclasses import replace
from functools import partial

from pyomo_meanrisk.scheduling.background_solve import (
    BYTES_PER_ENTRY,
    BackgroundSolve,
    request_for_gap,
)
from pyomo_meanrisk.scheduling.steps import Role, Step, Work
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.subproblems.solvers.request import Solution

NAME = "extensive"

#: The first turn of a solver that has to start over each time: the least that is worth a call.
_FIRST_TURN_SECONDS = 5.0
#: The first turn while the form lacks big Ms. It is brief, because a first incumbent gives those,
#: and the form is solved far quicker with them.
_BRIEF_TURN_SECONDS = 0.5
#: Each turn is this many times as long as the one before, so that the turns which were too short
#: cost only a fraction of the last.
_TURN_GROWTH = 4
#: A solve that has used this share of its turn counts as cut short. The solver's own timer and the
#: run's clock do not agree exactly.
_TIMED_OUT_SHARE = 0.9


def steps(search: Search) -> list[Step]:
    """Return the scheduler's one step for solving the extensive form."""
    # If the user has asked for this method, it is tried whatever its size.
    memory = 0 if search.method == NAME else BYTES_PER_ENTRY * search.pool.nonzeros
    step = Step(NAME, _solve(search), role=Role.METHOD, waits_for_cuts=True, memory=memory)
    if not search.pool.uses_highs:
        step = replace(step, next_piece_seconds=partial(_seconds_charged_in_advance, search))
    return [step]


def take_over(search: Search, reason: str) -> Work:
    """Start the extensive form in place of a decomposition that has found no bound.

    Mostly that is because the problem has none. `reason` completes a note to the user.
    """
    yield from steps(search)
    if search.method != "auto":
        search.method = NAME
    search.notes.append(f"Turned to the extensive form because {reason}.")


def join(search: Search, reason: str) -> Work:
    """Start the extensive form beside a decomposition that may not close the gap by itself.

    Nothing happens if it has run already, or under ``auto``, which plans it anyway. `reason`
    completes a note to the user.
    """
    if search.method == "auto" or search.progress.effort[NAME].seconds:
        return
    yield from steps(search)
    search.notes.append(f"Ran the extensive form beside {search.method} because {reason}.")


def _solve(search: Search) -> Work:
    """Solve the extensive form in ever longer turns, until a solve ends before its turn does."""
    progress = search.progress
    nodes_counted = 0

    def update_dual_bound(bound: float, nodes: int) -> None:
        """Pass on the solver's bound, and count the nodes that are new since its last report."""
        nonlocal nodes_counted
        if nodes > nodes_counted:
            progress.nodes += nodes - nodes_counted
            nodes_counted = nodes
        progress.update_dual_bound(bound, NAME)

    # A solver needs turns only if it cannot be paused, and there is another method to run.
    needs_turns = not search.pool.uses_highs and search.method != NAME
    first_turn_seconds = _FIRST_TURN_SECONDS if needs_turns else math.inf
    clock = search.pool.clock

    for turn in itertools.count():
        form = search.extensive_form()
        nodes_counted = 0

        seconds = first_turn_seconds
        lacks_big_ms = form.program.indicators is not None
        if lacks_big_ms and progress.best is None:
            seconds = min(seconds, _BRIEF_TURN_SECONDS)
        seconds *= _TURN_GROWTH**turn

        request = replace(
            request_for_gap(search.progress.gap), node_limit=search.node_limit, seconds=seconds
        )
        solve = BackgroundSolve(search, form, update_dual_bound=update_dual_bound, request=request)
        yield solve  # The scheduler resumes this step when the solve has ended.

        if search.node_limit is not None and solve.solution.nodes >= search.node_limit:
            search.hit_limit = True
        if clock.stopped:
            return
        if solve.seconds < _TIMED_OUT_SHARE * seconds:
            if _has_no_answer(solve.solution) and not search.hit_limit:
                search.notes.append(
                    "The solver gave up on the extensive form without an answer. "
                    "Another solver, or other solver_options, may get one."
                )
            return


def _has_no_answer(solution: Solution) -> bool:
    """Return whether a solver has neither found nor proven anything."""
    return solution.values is None and solution.bound == -math.inf and not solution.unbounded


def _seconds_charged_in_advance(search: Search) -> float:
    """Return how much longer the other steps may work before the solver's next turn.

    A turn that cannot be paused holds up all other steps, so they get about as long before it
    begins. The result is in one rank's worker seconds, while efforts count those of all ranks.
    """
    pool = search.pool
    efforts = search.progress.effort
    rank_count = pool.executor.size

    # A guess: the extensive form takes as long as evaluating one decision per scenario.
    solve_seconds = search.evaluator.evaluation_seconds * len(pool.p)
    first_turn = min(solve_seconds, _FIRST_TURN_SECONDS) * pool.executor.context.workers.count
    later_turn = _TURN_GROWTH * efforts[NAME].seconds / rank_count
    next_turn = max(first_turn, later_turn)

    seconds_of_others = sum(effort.seconds for name, effort in efforts.items() if name != NAME)
    return max(next_turn - seconds_of_others / rank_count, 0.0)
