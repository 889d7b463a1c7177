"""Run nested Benders, the extensive form, or both.

Under ``auto`` nested Benders starts at once. The extensive form joins after about the time that a
solver needs to read it, so a quick decomposition never pays for building it. With a core to spare
the two then run side by side. Otherwise they take turns, and the solver starts over in each.
Where huge penalties make the extensive form unreliable, it runs only if nested Benders gives up.
"""

import math

from pyomo_meanrisk.scheduling.background_solve import BYTES_PER_ENTRY
from pyomo_meanrisk.scheduling.scheduler import fits_in_memory

from . import extensive, nested
from .extensive import ExtensiveSolve
from .form_numerics import is_unreliable
from .search import TreeSearch

#: The head start of nested Benders, for each entry and column of the extensive form. A solver takes
#: about as long for the easiest LP of that size.
_HEAD_START_PER_ENTRY = 3e-6
#: The solver's first turn has at least these seconds, which are enough for a small tree.
_LEAST_TURN_SECONDS = 2.0
#: The solver's next turn comes when nested Benders has worked this many times as long, so that the
#: turns which were too short cost only a fraction of the last.
_TURN_GROWTH = 4


def run_method(search: TreeSearch, method: str) -> None:
    """Run ``extensive``, ``nested`` or ``auto`` until it ends, or until the clock stops."""
    if method == extensive.NAME:
        ExtensiveSolve(search).wait()
    elif method == nested.NAME or is_unreliable(search):
        _decompose(search)
    elif not fits_in_memory(BYTES_PER_ENTRY * search.tree.size):
        search.notes.append("The extensive form would not fit in memory, and was not started.")
        nested.NestedBenders(search).run()
    elif _has_a_spare_core(search):
        _run_side_by_side(search)
    else:
        _run_in_turns(search)


def explain(search: TreeSearch, method: str) -> str:
    """After a run by `method`, return the one that gave the bound. Under ``auto``, add a note."""
    progress = search.progress
    ran = [name for name in (nested.NAME, extensive.NAME) if name in progress.effort]
    best = max(ran or [method], key=lambda name: progress.bounds.get(name, -math.inf))
    if method == "auto" and len(ran) == 1:
        search.notes.insert(0, f"auto chose {best}, and ran no other method.")
    elif method == "auto" and math.isfinite(progress.bound):
        search.notes.insert(0, f"auto ran {' and '.join(ran)}; {best} gave the better bound.")
    return best


def _has_a_spare_core(search: TreeSearch) -> bool:
    context = search.executor.context
    return context.solver.threaded and context.workers.count * search.executor.size > 1


def _decompose(search: TreeSearch) -> None:
    """Run nested Benders, and the extensive form only if that gives up."""
    benders = nested.NestedBenders(search)
    benders.run()
    if benders.failure is not None:
        search.notes.append(f"Turned to the extensive form because {benders.failure}.")
        ExtensiveSolve(search).wait()


def _run_side_by_side(search: TreeSearch) -> None:
    clock = search.clock
    workers = search.executor.context.workers
    due = clock.now + _HEAD_START_PER_ENTRY * search.tree.size
    solve: ExtensiveSolve | None = None

    def watch_solver() -> None:
        nonlocal solve
        if solve is None and clock.now >= due and not clock.stopped:
            solve = ExtensiveSolve(search)
        workers.reserved = int(solve is not None and solve.is_running)

    try:
        with clock.watched_by(watch_solver):
            nested.NestedBenders(search).run()
        if solve is None and not search.hit_limit:
            solve = ExtensiveSolve(search)
        if solve is not None and not search.hit_limit:
            solve.wait()
    finally:
        workers.reserved = 0
        if solve is not None:
            solve.end()


def _run_in_turns(search: TreeSearch) -> None:
    benders = nested.NestedBenders(search)
    effort = search.progress.effort[nested.NAME]
    due = _HEAD_START_PER_ENTRY * search.tree.size
    while benders.make_a_pass():
        if effort.seconds >= due:
            turn = max(effort.seconds, _LEAST_TURN_SECONDS)
            ExtensiveSolve(search, seconds=turn).wait()
            due = _TURN_GROWTH * turn
    if not search.hit_limit:
        ExtensiveSolve(search).wait()
