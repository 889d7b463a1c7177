"""The course of a solve or an evaluation of a tree. Every rank makes the calls of this module.

There are two ways. The root's subtrees go to the two-stage methods (`subtree_run`) if the user
names one of those, or if later stages have integer variables. Otherwise the tree is searched as it
is (`tree_search_run`), by nested Benders or in its extensive form. Both ways end in a plan, from
which the figures of the result are computed anew.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk.measures import Measure
from pyomo_meanrisk.methods.multistage.loading import load_tree
from pyomo_meanrisk.problem.matrix.first_stage import Box, FirstStage
from pyomo_meanrisk.problem.trees.recursion import why_no_recursion
from pyomo_meanrisk.results.result import Result, attach, details_of
from pyomo_meanrisk.subproblems.parallel.clock import Stopped

from .run import EVALUATION_GAP, Run
from .subtree_run import TwoStageSolve, solve_subtrees
from .tree_report import TreeAnswer, finished, infeasible_result, tree_of
from .tree_search_run import search_tree
from .user_decision import fault_in_first_stage

#: The methods that take a tree only through its subtrees.
_TWO_STAGE_METHODS = ("dual", "lshaped", "hedging")


def is_tree(run: Run) -> bool:
    """Return whether a run's problem has more than two stages, and load its tree if so.

    A run that is stopped meanwhile counts as one of two stages, which reports that it was.
    """
    if run.source.knows_stages and run.source.stages == 2:
        return False

    def load_unless_stopped() -> bool:
        try:
            return load_tree(run.executor)
        except Stopped:
            return False

    return run.lead(load_unless_stopped)


def solve_tree(run: Run, measure: Measure, solve_two_stages: TwoStageSolve) -> Result:
    """Find the best plan for the tree that `is_tree` has loaded."""
    for name in ("start", "checkpoint"):
        if getattr(run.options, name) is not None:
            raise InputError(
                f"{name} applies only to two stages, and this problem has {run.source.stages}."
            )
    return _solve(run, measure, solve_two_stages, box=None)


def evaluate_root(
    run: Run, measure: Measure, given: Any, solve_two_stages: TwoStageSolve
) -> Result:
    """Fix the root of the tree that `is_tree` has loaded, and find the best plan for the rest."""
    run.options = replace(run.options, gap=EVALUATION_GAP)
    root = _first_stage_of(run)
    decision = root.decision(given)
    fault = fault_in_first_stage(root, decision, scales=np.ones(len(decision)))
    if fault is not None:
        result = finished(run, TreeAnswer(infeasible_result(run, measure), plan=None))
    else:
        is_free = np.isnan(decision)
        nearest = root.snap(decision)
        box = Box(*(np.where(is_free, side, nearest) for side in root.box))
        result = _solve(run, measure, solve_two_stages, box)
        fault = "it leaves no feasible plan for the later stages"
        fault += " within the limits." if run.limits else "."
    message = f"The decision is infeasible: {fault}" if result.status == "infeasible" else ""
    evaluation = replace(result, method="evaluate", message=message or result.message)
    return attach(evaluation, **details_of(result)._asdict())


def _solve(run: Run, measure: Measure, solve_two_stages: TwoStageSolve, box: Box | None) -> Result:
    """Find the best plan, with the root's variables in a `box` if there is one."""
    if _goes_through_subtrees(run, measure):
        answer = solve_subtrees(run, measure, solve_two_stages, box)
    else:
        answer = run.lead(lambda: search_tree(run, measure, box))
    return finished(run, answer)


def _goes_through_subtrees(run: Run, measure: Measure) -> bool:
    """Return whether the two-stage methods are to solve a tree. Refuse a method that cannot."""
    method = run.options.method
    obstacle = why_no_recursion(measure, run.limits)
    if obstacle is not None:
        if method not in ("auto", "extensive"):
            raise InputError(
                f"The method {method} cannot decompose this tree, since {obstacle}. Use auto or "
                "extensive."
            )
        return False
    has_later_integers = tree_of(run).has_later_integers
    if has_later_integers and method == "nested":
        raise InputError(
            "Nested Benders needs continuous variables in all stages after the first. Use auto, "
            "which gives the root's subtrees to the two-stage methods."
        )
    return has_later_integers or method in _TWO_STAGE_METHODS


def _first_stage_of(run: Run) -> FirstStage:
    """Return the root of a run's tree as a first stage."""
    names = run.source.first_stage_names()
    root = tree_of(run).root
    box = Box(root.lower, root.upper)
    stated = FirstStage(names.names, names.sign, names.supplementary, box, root.integer)
    return FirstStage.join([stated])  # This rounds the bounds of integer variables.
