"""The whole extensive form, for the solver."""

import math
from dataclasses import replace

from .form import Form
from .job import BYTES_AN_ENTRY, Job, to_the_gap
from .search import Search
from .steps import Step, Work

NAME = "extensive"
#: The least time that is worth a call to a solver that has to start over each time.
_FIRST_TURN = 5.0


def steps(search: Search) -> list[Step]:
    """The method's one step. It is tried whatever its size if the user has asked for it."""
    memory = 0 if search.method == NAME else BYTES_AN_ENTRY * search.pool.nonzeros
    return [Step(NAME, _solve(search), proves=True, wants_cuts=True, memory=memory)]


def take_over(search: Search, reason: str) -> None:
    """Finish for a decomposition that has found no bound, mostly because there is none."""
    search.steps += steps(search)
    if search.method != "auto":
        search.method = NAME
    search.notes.append(f"Turned to the extensive form because {reason}.")


def _solve(search: Search) -> Work:
    progress, clock, counted = search.progress, search.pool.clock, 0

    def prove(bound: float, nodes: int) -> None:
        nonlocal counted
        progress.nodes, counted = progress.nodes + max(nodes - counted, 0), max(nodes, counted)
        progress.prove(bound, NAME)

    # A solver that cannot be paused gets ever longer turns, if there is anything else to run.
    seconds = math.inf if search.pool.native or search.method == NAME else _FIRST_TURN
    while True:
        counted, request = (
            0,
            replace(to_the_gap(search), node_limit=search.node_limit, seconds=seconds),
        )
        yield (job := Job(search, Form.whole_of(search), prove=prove, request=request))
        if search.node_limit is not None and job.solution.nodes >= search.node_limit:
            search.hit_limit = True
        if job.seconds < 0.9 * seconds or clock.stopped:
            return
        seconds *= 4
