"""The list of heuristics, and the scheduler's steps that are made from it.

A heuristic is a generator function that takes a `Search`. It reads the incumbent and the latest
*proposals* (the first stages that single scenarios would choose) from the search, and offers
decisions to it. It yields after each piece of work, so that the scheduler can run it beside the
methods. So every heuristic serves every method and measure.

To add one, write that function in a file of its own, declare it in `HEURISTICS`, and add its name
to `pyomo_meanrisk._switches.SWITCHES`.
"""

from collections.abc import Callable
from dataclasses import dataclass

from pyomo_meanrisk._switches import is_on
from pyomo_meanrisk.scheduling.steps import USUAL_PIECE_SECONDS, Role, Step, Work
from pyomo_meanrisk.search.search import Search

from .consensus_fixing import consensus_fixing
from .limit_search import limit_search
from .local_master import local_master
from .mir_cuts import mir_cuts
from .neighbourhood_search import neighbourhood_search
from .polishing import polishing
from .rounding import rounding
from .slope_scaling import slope_scaling

#: Most heuristics wait this long before they start, since many searches are over by then.
_START_DELAY_SECONDS = 0.3
#: About how long a piece of work takes that gives a MILP to the solver, and cannot be cut short.
_MILP_PIECE_SECONDS = 0.7


@dataclass(frozen=True)
class Heuristic:
    """A heuristic, with the traits by which it is scheduled."""

    #: Its name in the table of steps, which is also that of its switch.
    name: str
    #: The generator function that does the work.
    function: Callable[[Search], Work]
    #: Whether it waits for `_START_DELAY_SECONDS` before it starts.
    has_start_delay: bool = True
    #: About the seconds between two of its yields.
    piece_seconds: float = USUAL_PIECE_SECONDS
    #: Whether it also runs if the first stage has few enough decisions to list them. A method soon
    #: finds the best of those, and a sub-MIP is then no easier than the full problem.
    runs_if_listable: bool = False
    #: What it is for, which decides its priority.
    role: Role = Role.HEURISTIC


#: All heuristics. Of two that are equally due, the scheduler runs the earlier one.
HEURISTICS = [
    Heuristic(
        "rounding", rounding, has_start_delay=False, runs_if_listable=True, role=Role.CONSTRUCTION
    ),
    Heuristic("mir_cuts", mir_cuts, has_start_delay=False, role=Role.SEPARATOR),
    Heuristic("slope_scaling", slope_scaling),
    Heuristic("consensus_fixing", consensus_fixing, piece_seconds=_MILP_PIECE_SECONDS),
    Heuristic("polishing", polishing, runs_if_listable=True),
    Heuristic("neighbourhood_search", neighbourhood_search, piece_seconds=_MILP_PIECE_SECONDS),
    Heuristic("local_master", local_master, piece_seconds=_MILP_PIECE_SECONDS),
    Heuristic("limit_search", limit_search),
]


def steps(search: Search) -> list[Step]:
    """Return a step for each heuristic that suits the `search` and is switched on."""
    if search.pool.is_lp and search.objective.is_convex:
        return []  # In a pure LP, solving the scenarios at any point evaluates it.
    heuristics = [heuristic for heuristic in HEURISTICS if is_on(heuristic.name)]
    if search.pool.first_stage.is_listable:
        heuristics = [heuristic for heuristic in heuristics if heuristic.runs_if_listable]
    return [_step(search, heuristic) for heuristic in heuristics]


def _step(search: Search, heuristic: Heuristic) -> Step:
    """Return the step that runs `heuristic` on `search`."""
    start_delay = _START_DELAY_SECONDS if heuristic.has_start_delay else 0.0
    return Step(
        heuristic.name,
        heuristic.function(search),
        role=heuristic.role,
        start_delay=lambda: start_delay,
        next_piece_seconds=lambda: heuristic.piece_seconds,
    )
