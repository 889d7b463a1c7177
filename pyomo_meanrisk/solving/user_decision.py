"""Evaluate a decision that the user gives, or say what is wrong with it.

Such a decision is the argument of `evaluate`, or the ``start`` of `solve`. Unlike the decisions
that methods find, it may break a bound, be fractional, or leave out supplementary variables (those
of mpi-sppy's ``nonant_ef_suppl_list``). The checks run from the cheapest to the dearest: bounds and
integrality, then feasible recourse in every scenario, then the limits.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats, some_of
from pyomo_meanrisk.measures import Expectation, Limit
from pyomo_meanrisk.postsolve.conflicts import explain_disagreement, explain_scenario
from pyomo_meanrisk.problem.matrix.first_stage import FirstStage
from pyomo_meanrisk.problem.matrix.program import INTEGRALITY
from pyomo_meanrisk.results.table import number
from pyomo_meanrisk.search.evaluation import Evaluation
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.subproblems.solvers.request import Request

from .report import limits_of


def _no_explanation() -> str:
    return ""


class Verdict(NamedTuple):
    """What has been found out about a decision of the user's."""

    #: A lower bound on the decision's objective. It is infinite if the decision is infeasible.
    bound: float
    #: Why the decision is infeasible, as the end of a sentence; None if it is not known to be.
    fault: str | None = None
    #: The decision's scenario costs, if every scenario has feasible recourse.
    evaluation: Evaluation | None = None
    #: Returns the rows and bounds behind the fault, in words. Finding them takes time.
    explain_conflict: Callable[[], str] = _no_explanation


def offer(search: Search, decision: Floats, limits: Sequence[Limit]) -> Verdict:
    """Offer a decision to a search that has the given `limits`, and return the verdict on it.

    The `decision` is in the user's units, with NaN for a variable that was left out.
    """
    pool = search.pool
    fault = fault_in_first_stage(pool.first_stage, decision, pool.units.first_stage)
    if fault is not None:
        return Verdict(math.inf, fault)
    x = decision / pool.units.first_stage
    if np.isnan(x).any():
        verdict = _evaluate_best_completion(search, x)
        if limits:  # The fault may be a limit's, which no conflict among the rows would show.
            return verdict
        return verdict._replace(explain_conflict=partial(explain_disagreement, search, decision))

    evaluation = search.evaluate(x)
    if limits and not np.isposinf(evaluation.lower).any():
        # An evaluation stops once its decision cannot win, but the limits' values need every cost.
        search.evaluator.complete(evaluation, search.progress)
    infeasible = pool.names(np.flatnonzero(np.isposinf(evaluation.lower)))
    if infeasible:
        return Verdict(
            math.inf,
            fault=f"it leaves no feasible recourse in scenario {some_of(infeasible)}.",
            explain_conflict=partial(explain_scenario, search, infeasible, decision),
        )
    fault = _fault_in_limits(search, evaluation, limits)
    if fault is not None:
        return Verdict(math.inf, fault, evaluation)
    return Verdict(search.value_lower_bound(evaluation), evaluation=evaluation)


def fault_in_first_stage(first_stage: FirstStage, decision: Floats, scales: Floats) -> str | None:
    """Say which variable of a decision is fractional or outside its bounds, if one is.

    The `first_stage` has the user's variables divided by their `scales`.
    """
    x = decision / scales
    distance = np.abs(x - first_stage.snap(x))
    # The tolerance is absolute for an integer variable, and relative for a large continuous one.
    tolerance = INTEGRALITY * np.where(first_stage.integer, 1, np.maximum(np.abs(x), 1))
    faulty = np.flatnonzero(distance > tolerance)
    if len(faulty) > 0:
        k = faulty[0]
        is_fractional = first_stage.integer[k] and distance[k] <= 0.5
        fault = "is not an integer" if is_fractional else "is outside its bounds"
        return f"{first_stage.names[k]} = {decision[k]:g} {fault}."
    if first_stage.box.empty:
        return "no value lies within the first stage's bounds."
    return None


def _fault_in_limits(search: Search, evaluation: Evaluation, limits: Sequence[Limit]) -> str | None:
    """Say which limit an evaluated decision breaks, if it breaks one."""
    pool = search.pool
    attained_values = limits_of(pool, evaluation, Expectation(), limits)
    for limit, cap, attained in zip(limits, search.objective.caps, attained_values, strict=True):
        if cap.is_broken(evaluation.lower, pool.p):
            return f"it breaks the limit '{limit}', with {number(attained.value)}."
    return None


def _evaluate_best_completion(search: Search, x: Floats) -> Verdict:
    """Give the variables that are NaN in `x` their best values, and evaluate that decision.

    The values come from the extensive form with the other first-stage variables fixed.
    """
    first_stage = search.pool.first_stage
    is_free = np.isnan(x)
    nearest = first_stage.snap(x)
    lower = np.where(is_free, first_stage.box.lower, nearest)
    upper = np.where(is_free, first_stage.box.upper, nearest)

    form = search.extensive_form()
    solution = search.pool.solve(form.program.within(lower, upper), Request())
    if solution.values is not None:
        search.evaluate(solution.values[: len(x)])
    bound = solution.bound / form.scale
    if not solution.infeasible:
        return Verdict(bound)
    if search.objective.caps:
        return Verdict(bound, "it leaves some scenario no feasible recourse, or breaks a limit.")
    return Verdict(bound, "it leaves some scenario no feasible recourse.")
