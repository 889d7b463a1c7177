"""Solve a tree by a two-stage method, with the root's subtrees as the scenarios."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_meanrisk.measures import Expectation, Measure, Nested, formula_of
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.problem.trees.plan import Plan, with_decision
from pyomo_meanrisk.problem.trees.recursion import Recursion
from pyomo_meanrisk.problem.trees.risk import formulas_by_stage
from pyomo_meanrisk.problem.trees.subtrees import Subtrees
from pyomo_meanrisk.results.result import Result, details_of
from pyomo_meanrisk.subproblems.parallel.clock import Stopped

from .options import Options
from .run import Run, running_on
from .tree_report import TreeAnswer, tree_of

#: A function that solves the two-stage problem of a run. Every rank calls it.
TwoStageSolve = Callable[[Run, Measure], Result]

#: The seconds past the end of a run for solving the subtrees whose values it has not kept.
_LEAST_GRACE_SECONDS = 2.0
#: A long run gets this share of its time, since it has solved each subtree many times.
_GRACE_SHARE = 0.1


def solve_subtrees(
    run: Run, measure: Measure, solve_two_stages: TwoStageSolve, box: Box | None
) -> TreeAnswer:
    """Solve a tree that has a `Recursion`, with the root in a `box` if there is one."""
    tree = tree_of(run) if box is None else with_decision(tree_of(run), *box)
    if isinstance(measure, Nested):
        recursion = Recursion(tree, formulas_by_stage(measure, tree))
        at_root = measure.measure
    else:
        sign = run.source.first_stage_names().sign
        recursion = Recursion.of_whole_cost(tree, formula_of(measure).in_units(sign))
        at_root = Expectation()
    subtrees = Subtrees(run.source, *recursion)

    with running_on(subtrees, _options_for_subtrees(run), run.comm) as inner:
        result = solve_two_stages(inner, at_root)
        plan = inner.lead(lambda: _plan_of(result, inner, subtrees))

    notes = [f"The {len(subtrees.names)} subtrees of the root were solved as scenarios."]
    if run.options.rho_setter is not None:
        notes.append("The rho_setter was not used, since it is for the models of single scenarios.")
    notes.append(result.message)
    details = details_of(result)._replace(post_solve=None)
    result = replace(result, measure=measure, message=" ".join(notes).rstrip())
    if plan is not None:
        return TreeAnswer(result, plan.cut_to(tree), details)
    return TreeAnswer(
        result if result.objective is None else _without_a_plan(result), None, details
    )


def _options_for_subtrees(run: Run) -> Options:
    remaining = run.lead(lambda: run.clock.remaining)
    time_limit = None if math.isinf(remaining) else remaining
    return replace(run.options, time_limit=time_limit, rho_setter=None)


def _plan_of(result: Result, inner: Run, subtrees: Subtrees) -> Plan | None:
    """Return the plan behind the result of the `inner` run, if there is one and time allows."""
    if result.objective is None:
        return None
    recourse = None
    grace = max(_LEAST_GRACE_SECONDS, _GRACE_SHARE * inner.clock.elapsed)
    with suppress(Stopped), inner.clock.grace(grace):
        recourse = inner.all_recourse(result)
    if recourse is None:
        return None
    return subtrees.plan(np.array(list(result.first_stage.values())), recourse)


def _without_a_plan(result: Result) -> Result:
    """Return a result whose decision is withdrawn, since its subtrees could not be solved again."""
    return replace(
        result,
        status="stalled" if result.status == "optimal" else result.status,
        gap=math.inf,
        message=f"{result.message} The plan for the best root could not be completed in time.",
    )
