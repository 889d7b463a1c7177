"""Primal recovery: feasible decisions from the solutions of the Lagrangian subproblems.

Each subproblem has a first stage of its own, its *proposal*. Märkert and Schultz (2004) make one
decision of them by taking the most frequent proposal, or the rounded average. This module tries
those two and a few more, and evaluates each at its true costs.

The bundle method and the evaluations help each other. The subproblems' bounds are lower bounds on
the scenario costs, so a poor decision is given up early. In return, every evaluated decision gives
the bundle one cut per subproblem.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_meanrisk._common import Floats, run_to_end
from pyomo_meanrisk.heuristics.covering import covering
from pyomo_meanrisk.heuristics.polishing import polish
from pyomo_meanrisk.heuristics.repair import nearest_with_recourse
from pyomo_meanrisk.heuristics.sub_mip import extensive_form_is_small
from pyomo_meanrisk.search.evaluation import Evaluation
from pyomo_meanrisk.search.proposals import Proposals, propose, spread
from pyomo_meanrisk.search.search import Search

from .proximal_bundle import ProximalBundle

#: This many candidates are evaluated however little time there is, since the first are the best.
_MIN_CANDIDATES = 2
#: The first candidate provides as much of each variable as this fraction of the proposals asks
#: for. With integer recourse, a small shortage is far dearer than a small surplus.
_COVERED_FRACTION = 0.8
#: Two candidates move the average's continuous variables by this many standard deviations, up and
#: down, since the average itself may be just on the wrong side of a discontinuity.
_SHIFT_IN_DEVIATIONS = 0.5
#: The last candidate is looked for among this many of the weightiest proposals, which keeps the
#: look short where there are many scenarios.
_MAX_SINGLE_PROPOSALS = 50


def is_discontinuous(search: Search) -> bool:
    """Return whether the objective can be discontinuous along a continuous first-stage variable.

    The causes are integer variables in either stage, limits, and measures that are not convex.
    """
    pool = search.pool
    objective = search.objective
    if not pool.first_stage.has_continuous:
        return False
    has_integers = pool.integer_recourse or bool(pool.first_stage.integer.any())
    has_limits = bool(objective.caps)
    return has_integers or has_limits or not objective.is_convex


def recover_decisions(search: Search, bundle_method: ProximalBundle, seconds: float) -> None:
    """Evaluate the decisions that `bundle_method` suggests, and polish the best of them.

    Once there is an incumbent, only the first candidates are begun after `seconds`.
    """
    clock = search.pool.clock
    progress = search.progress
    deadline = clock.now + seconds

    evaluations: list[Evaluation] = []
    for candidate in _candidates(search, bundle_method):
        may_stop = len(evaluations) >= _MIN_CANDIDATES and progress.best is not None
        if may_stop and clock.now > deadline:
            break
        evaluation = _evaluate_and_repair(search, bundle_method, candidate)
        bundle_method.add_cuts_from(evaluation)
        evaluations.append(evaluation)

    if evaluations and is_discontinuous(search) and extensive_form_is_small(search):
        best = min(evaluations, key=lambda each: search.objective.value(each.x, each.upper))
        is_unbeaten = progress.best is None or progress.best is best
        if is_unbeaten or clock.now < deadline:
            run_to_end(polish(search, best))


def _candidates(search: Search, bundle_method: ProximalBundle) -> Iterator[Floats]:
    """Yield decisions to evaluate, the most promising first.

    The proposals are also left in the search's cache, for the heuristics.
    """
    first_stage = search.pool.first_stage
    proposals, weights = bundle_method.weighted_proposals()
    has_proposals = len(proposals) > 0

    if has_proposals:
        search.cache.proposals = Proposals(proposals, weights)
        if search.pool.integer_recourse:
            yield covering(search, search.cache.proposals, _COVERED_FRACTION)
        average, _ = spread(proposals, weights)
        yield average  # Not rounded yet, so that a repair can stay near to it.

    # The paper's two candidates, from the proposals that the bundle's master problem combines, and
    # then from those at its stability center.
    yield from propose(first_stage, proposals, weights)
    center_proposals, center_weights = bundle_method.dual.proposals(bundle_method.center)
    yield from propose(first_stage, center_proposals, center_weights)

    if has_proposals and is_discontinuous(search):
        average, deviation = spread(proposals, weights)
        shift = np.where(first_stage.integer, 0.0, _SHIFT_IN_DEVIATIONS * deviation)
        yield first_stage.snap(average + shift)
        yield first_stage.snap(average - shift)

    # The optimum often sits on a discontinuity that only a minority of the scenarios proposes. So
    # try the weightiest proposal that has not been evaluated yet.
    weightiest = np.argsort(-weights, kind="stable")[:_MAX_SINGLE_PROPOSALS]
    for proposal in proposals[weightiest]:
        decision = first_stage.snap(proposal)
        if search.evaluator.is_new(decision):
            yield decision
            break


def _evaluate_and_repair(
    search: Search, bundle_method: ProximalBundle, candidate: Floats
) -> Evaluation:
    """Evaluate `candidate`, and the nearest repair of it if a scenario's recourse is infeasible."""
    evaluation = _evaluate(search, bundle_method, candidate)
    has_infeasible_recourse = np.isposinf(evaluation.lower)
    if has_infeasible_recourse.any():
        repaired = nearest_with_recourse(search, candidate, has_infeasible_recourse)
        if repaired is not None:
            evaluation = _evaluate(search, bundle_method, repaired)
    return evaluation


def _evaluate(search: Search, bundle_method: ProximalBundle, candidate: Floats) -> Evaluation:
    """Round `candidate` and evaluate it, with the lower bounds that the center gives its costs."""
    decision = search.pool.first_stage.snap(candidate)
    lower_bounds = bundle_method.dual.cost_lower_bounds(bundle_method.center, decision)
    return search.evaluate(decision, lower_bounds)
