"""Large neighbourhood search with Benders cuts in place of the scenarios.

All but a few related first-stage variables are fixed at the incumbent's values. Within that
neighbourhood, a short run of Benders decomposition looks for a better decision:

1. Solve a master MILP, which minimizes a cutting-plane model of the objective.
2. Solve the scenario LPs at its solution, which is a *pass*. Evaluate that decision if they show it
   to be good.
3. Add a plane to the model, and repeat until the model has no decision below the incumbent.

Each plane sums up the optimality cuts of all scenarios. So the master has only the free first-stage
variables, however large or many the scenarios are. Planes can model only a convex measure, and
convex *caps*, the user's limits on risk. Here a plane is an array of its slopes, followed by its
constant.
"""

from collections.abc import Generator
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.scheduling.steps import Wait, Work
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.subproblems.solvers.request import Request

from .mir_cuts import MirSeparator
from .neighbourhoods import Neighbourhoods

#: The seconds for all masters of one neighbourhood. They are few, since the masters are solved in
#: the foreground, where they hold up the other steps.
_MASTER_SECONDS = 1.0
#: The most decisions that are tried in one neighbourhood. Each takes a pass over the scenario LPs.
_MOST_TRIALS = 25
#: The relative gap of a master. It only suggests decisions, and need not prove anything.
_MASTER_GAP = 1e-3
#: The node limit of a master, which is small for the same reason.
_MASTER_NODES = 1000
#: The seed of the random neighbourhoods. Each heuristic has its own, so that they try other boxes.
_SEED = 1


def local_master(search: Search) -> Work:
    """Search neighbourhoods of the incumbent by Benders decomposition, until they hold all of x."""
    progress = search.progress
    neighbourhoods = Neighbourhoods(search, _SEED)
    separator = MirSeparator(search)

    def can_start() -> bool:
        every_scenario_has_a_cut = bool(search.evaluator.cuts.has_optimality_cut.all())
        return progress.best is not None and every_scenario_has_a_cut

    yield can_start
    if not search.pool.first_stage.integer.any() or not search.objective.is_convex:
        return

    while not neighbourhoods.exhausted:
        yield search.has_a_sound_incumbent
        assert progress.best is not None
        incumbent_before = progress.incumbent
        center = progress.best.x
        box = neighbourhoods.around(center)
        effort = yield from _search_neighbourhood(search, separator, box, center)
        neighbourhoods.adapt(effort, improved=progress.incumbent < incumbent_before)
        yield None


def _search_neighbourhood(
    search: Search, separator: MirSeparator, box: Box, center: Floats
) -> Generator[Wait, None, float]:
    """Try the decisions in `box` that the cuts rate better than the decision `center`.

    Return the effort: the share that was used of the time or of the trials, whichever is larger.
    """
    pool = search.pool
    evaluator = search.evaluator
    # Decisions are compared by their LP values. With integer recourse those fall short of the true
    # ones, but so does the center's.
    cutoff = evaluator.relax(center, search.objective).value - search.progress.tolerance
    master = _Master(search, box, center)
    seconds_used = 0.0

    for trial in range(_MOST_TRIALS):
        began = pool.clock.now
        solution = master.solve(cutoff, seconds=_MASTER_SECONDS - seconds_used)
        seconds_used += pool.clock.now - began
        effort = max(seconds_used / _MASTER_SECONDS, trial / _MOST_TRIALS)
        if solution is None:
            return effort

        x = pool.first_stage.snap(solution)
        lp_pass = evaluator.relax(x, search.objective, cutoff)
        if lp_pass.feasibility_cuts:
            separator.cut(x)
        elif lp_pass.value < cutoff:
            yield from search.try_decision(x)
            cutoff = lp_pass.value - search.progress.tolerance
        master.add_planes_at(x)

        yield None
        if effort >= 1:
            break
    return 1.0


class _Master:
    """The master MILP of one neighbourhood `box`, with a first plane at the decision `center`."""

    def __init__(self, search: Search, box: Box, center: Floats) -> None:
        self._search = search
        self._box = box
        #: Planes that are nowhere above the objective.
        self._objective_planes = [self._objective_plane(center)]
        #: Planes that are not positive at any decision that meets the limits.
        self._limit_planes: list[Floats] = []

    def add_planes_at(self, x: Floats) -> None:
        """Add a plane for the objective and for each limit, as high at `x` as the cuts allow."""
        search = self._search
        self._objective_planes.append(self._objective_plane(x))
        for cap in search.objective.caps:
            highest_cuts = search.evaluator.cuts.at(x)
            self._limit_planes.append(highest_cuts.plane(cap.formula, search.pool.p))

    def solve(self, cutoff: float, seconds: float) -> Floats | None:
        """Return a first stage that the planes rate at most `cutoff`, if one is found in time."""
        request = Request(gap=_MASTER_GAP, node_limit=_MASTER_NODES, seconds=seconds)
        solution = self._search.pool.solve(self._program(cutoff), request)
        if solution.values is None:
            return None
        return solution.values[:-1]

    def _objective_plane(self, x: Floats) -> Floats:
        """Return a plane under the objective that is as high at `x` as the cuts allow."""
        objective = self._search.objective
        highest_cuts = self._search.evaluator.cuts.at(x)
        under_measure = highest_cuts.plane(objective.formula, objective.p)
        outside_cost = np.append(objective.outside, 0)
        return under_measure + outside_cost

    def _program(self, cutoff: float) -> Program:
        """Return the MILP that minimizes the highest of the objective's planes.

        Its last column t is the height of that plane above the first one::

            minimize    first(x) + t
            subject to  plane(x) − first(x) − t ≤ 0   for each later plane,
                        first(x) + t ≤ cutoff,
                        t ≥ 0, and x meets the box, its rows, the feasibility cuts and the limits.
        """
        search = self._search
        box = self._box
        cuts = [*search.evaluator.cuts.feasibility, *self._limit_planes]
        rows = search.pool.first_stage_rows.within(box.lower, box.upper).with_cuts(cuts)

        planes = np.array(self._objective_planes)
        first_plane = planes[0]
        empty_column = sparse.csr_array((len(rows.row_lower), 1))
        program = replace(
            rows,
            cost=np.append(first_plane[:-1], 1),
            offset=float(first_plane[-1]),
            matrix=sparse.hstack([rows.matrix, empty_column], format="csr"),
            lower=np.append(box.lower, 0),
            upper=np.append(box.upper, np.inf),
            integer=np.append(rows.integer, False),
        )

        # The coefficient of t goes between the slopes and the constant.
        plane_rows = np.insert(planes[1:] - first_plane, len(box.lower), values=-1, axis=1)
        cutoff_row = np.append(program.cost, program.offset - cutoff)
        return program.with_cuts([*plane_rows, cutoff_row])
