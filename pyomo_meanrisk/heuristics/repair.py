"""Repair a first-stage decision that is infeasible, and offer the result as an incumbent.

A rounded decision may break a first-stage row, or leave a scenario without a feasible recourse.
The repair repeats these moves until the decision is feasible:

1. Project it, in the 1-norm, onto the first-stage rows and the feasibility cuts known so far.
2. Solve the scenario LPs, which is a *pass*. An infeasible one gives a feasibility cut, and the
   nearest first stage at which it is feasible. Move to a decision that provides what all those
   points do (see `covering`), and start over.
3. Solve the scenario MILPs. If one is infeasible although its LP is not, move to the nearest
   decision at which it has an integer recourse, and start over.
"""

import math
from collections.abc import Generator
from functools import partial

import numpy as np

from pyomo_meanrisk._common import Flags, Floats
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.scheduling.steps import Wait, Work
from pyomo_meanrisk.search.benders.passes import Pass
from pyomo_meanrisk.search.benders.projection import projection_program
from pyomo_meanrisk.search.proposals import Proposals
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.subproblems.solvers.request import Request
from pyomo_meanrisk.subproblems.tasks.gather import GatherScenarios

from .covering import covering

#: The most repairs of one decision once there is an incumbent. Before that, any decision is worth
#: having, and there is no limit.
_MOST_REPAIRS = 3
#: A decision that breaks no feasibility cut by more than this is not projected. A solver would
#: take it for feasible, and leave it where it is.
_CUT_TOLERANCE = 1e-7

#: The relative gap of a projection. Any near decision will do, so it need not be the nearest.
_PROJECTION_GAP = 0.05
#: The node limit of a projection, which is small for the same reason.
_PROJECTION_NODES = 100
#: Once there is an incumbent, a projection gets the time of this many scenario LPs, so that the
#: limit grows with the model.
_PROJECTION_LPS = 5
#: A projection gets at least this many seconds, since a MILP can be hard even if its LP is tiny.
_LEAST_PROJECTION_SECONDS = 1.0


def repair_and_offer(search: Search, x: Floats) -> Work:
    """Move the decision `x` until it is feasible, and offer it as an incumbent.

    Give up if the decision cannot beat the incumbent, or if it has been tried before.
    """
    progress = search.progress
    repair_count = 0
    while progress.best is None or repair_count <= _MOST_REPAIRS:
        decision = _project_onto_first_stage(search, x)
        if decision is None or not search.evaluator.is_new(decision):
            return

        lp_pass = search.evaluator.relax(decision, search.objective, progress.incumbent)
        if lp_pass.feasibility_cuts:
            repaired = _cover_infeasible_lps(search, decision, lp_pass)
        else:
            repaired = yield from _evaluate_or_repair(search, decision, lp_pass)
        yield None

        if repaired is None:
            return
        x = repaired
        repair_count += 1


def nearest_with_recourse(search: Search, x: Floats, infeasible: Flags) -> Floats | None:
    """Return a decision near `x` at which the first `infeasible` scenario has an integer recourse.

    Return None if the solver finds none.
    """
    chosen = np.zeros(len(infeasible), dtype=bool)
    chosen[infeasible.argmax()] = True
    [gathered] = search.pool.run(GatherScenarios(chosen))
    scenario = search.pool.first_stage.impose(gathered.program(0))
    return _project(search, scenario, x)


def _cover_infeasible_lps(search: Search, decision: Floats, lp_pass: Pass) -> Floats | None:
    """Return a decision that provides what the infeasible LPs of `lp_pass` lack at `decision`.

    It covers `decision` and, for each of those LPs, the nearest first stage at which it is
    feasible. Return None if the pass has found no such point.
    """
    feasible_points = [cut.nearest for cut in lp_pass.feasibility_cuts if cut.nearest is not None]
    if not feasible_points:
        return None
    points = np.array([decision, *feasible_points])
    # The decision itself has no weight: it is to be covered, but not to count in a mean.
    weights = np.append(0, np.ones(len(feasible_points)) / len(feasible_points))
    return covering(search, Proposals(points, weights))


def _evaluate_or_repair(
    search: Search, decision: Floats, lp_pass: Pass
) -> Generator[Wait, None, Floats | None]:
    """Evaluate and offer a `decision` for which `lp_pass` has found no infeasible LP.

    Return a repaired decision if some scenario turns out to have no integer recourse, or else None.
    """
    if not search.can_afford_evaluation(lp_pass):
        yield partial(search.can_afford_evaluation, lp_pass)
    if not search.is_worth_evaluating(lp_pass):
        return None
    evaluation = yield from search.try_decision(decision)
    infeasible = np.isposinf(evaluation.lower)
    if not infeasible.any():
        return None
    return nearest_with_recourse(search, decision, infeasible)


def _project_onto_first_stage(search: Search, x: Floats) -> Floats | None:
    """Return a decision near `x` that meets the first-stage rows and the feasibility cuts."""
    rows = search.pool.first_stage_rows
    if len(rows.violated_rows(x)) == 0 and _meets_feasibility_cuts(search, x):
        return x
    return _project(search, rows, x)


def _meets_feasibility_cuts(search: Search, x: Floats) -> bool:
    """Return whether `x` meets each cut  slopes · x + constant ≤ 0, whose constant comes last."""
    cuts = search.evaluator.cuts.feasibility
    return all(cut[:-1] @ x + cut[-1] <= _CUT_TOLERANCE for cut in cuts)


def _project(search: Search, constraints: Program, x: Floats) -> Floats | None:
    """Return a decision near `x` that meets the `constraints` and the feasibility cuts.

    The leading columns of `constraints` are the first stage. Return None if the solver finds none.
    """
    pool = search.pool
    constraints = constraints.with_cuts(search.evaluator.cuts.feasibility)
    if search.progress.best is None:
        seconds = math.inf
    else:
        seconds = max(_LEAST_PROJECTION_SECONDS, _PROJECTION_LPS * search.cache.lp_seconds)
    request = Request(gap=_PROJECTION_GAP, node_limit=_PROJECTION_NODES, seconds=seconds)
    solution = pool.solve(projection_program(pool, constraints, x), request)
    if solution.values is None:
        return None
    return pool.first_stage.snap(solution.values[: len(x)])
