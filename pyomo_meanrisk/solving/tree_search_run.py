"""Search a tree by nested Benders or in its extensive form, on the leading rank."""

import math
from contextlib import suppress
from dataclasses import replace

from pyomo_meanrisk.measures import Measure
from pyomo_meanrisk.methods.multistage.auto import explain, run_method
from pyomo_meanrisk.methods.multistage.search import TreeObjective, TreeSearch
from pyomo_meanrisk.postsolve import tree_review
from pyomo_meanrisk.postsolve.termination import status_of
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.problem.matrix.program import FEASIBILITY
from pyomo_meanrisk.problem.trees.plan import with_decision
from pyomo_meanrisk.problem.trees.recursion import why_no_recursion
from pyomo_meanrisk.problem.trees.scaling import cost_magnitudes, scaled_tree
from pyomo_meanrisk.problem.trees.tree import Tree
from pyomo_meanrisk.results.result import Details
from pyomo_meanrisk.search.progress import Progress
from pyomo_meanrisk.subproblems.cost_unit import guess_cost_unit, without_noise
from pyomo_meanrisk.subproblems.parallel.clock import Stopped

from . import report
from .run import Run
from .tree_report import TreeAnswer, empty_result, tree_of


def search_tree(run: Run, measure: Measure, box: Box | None) -> TreeAnswer:
    """Find the best plan for the tree of a run, with the root in a `box` if there is one."""
    scaled = scaled_tree(tree_of(run))
    tree = scaled.tree
    tree_review.refuse_huge_big_ms(tree, run.source)
    if box is not None:
        scales = scaled.column_scales[: len(box.lower)]
        tree = with_decision(tree, box.lower / scales, box.upper / scales)

    unit = guess_cost_unit(without_noise(cost_magnitudes(tree)))
    search = _search(run, tree, measure, unit, earlier=None)
    while (factor := tree_review.factor_on_unit(search)) is not None:
        unit *= factor
        search = _search(run, tree, measure, unit, earlier=search)

    stop_reason = run.clock.reason
    tree_review.review(search)
    progress = search.progress
    method = explain(search, run.options.method) if box is None else run.options.method
    last = report.snapshot(search.objective, progress.mark())
    result = replace(
        empty_result(run, measure, status_of(progress, stop_reason, search.hit_limit)),
        bound=last.bound,
        gap=last.gap,
        method=method,
        nodes=last.nodes,
        message=" ".join(search.notes),
        history=report.history_of(progress),
    )
    plan = search.best_plan if math.isfinite(progress.incumbent) else None
    details = Details(steps=run.logged_steps(progress), slack=FEASIBILITY * unit)
    return TreeAnswer(result, None if plan is None else scaled.to_user(plan), details)


def _search(
    run: Run, tree: Tree, measure: Measure, cost_unit: float, earlier: TreeSearch | None
) -> TreeSearch:
    """Run the method in one unit of cost, from the plan of an `earlier` search in another."""
    options = run.options
    sign = run.source.first_stage_names().sign
    objective = TreeObjective.on(tree, measure, run.limits, sign, cost_unit)
    run.clock.resume()  # An earlier search has halted the clock on reaching its gap.
    progress = Progress(objective, run.clock, options.gap, options.abs_gap)
    search = TreeSearch(run.executor, objective, progress, options.node_limit)
    if earlier is not None and earlier.best_plan is not None:
        search.offer(earlier.best_plan)

    method = options.method
    obstacle = why_no_recursion(measure, run.limits)
    if method == "auto" and obstacle is not None:
        method = "extensive"
        search.notes.append(f"Only the extensive form applies, since {obstacle}.")
    with run.reporting(search), suppress(Stopped):
        run.clock.check()
        run_method(search, method)
    return search
