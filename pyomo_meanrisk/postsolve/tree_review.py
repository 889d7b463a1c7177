"""Check a tree's numbers and the answer of a search on it, and explain one that has no plan."""

import math
from contextlib import suppress

import numpy as np

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk.methods.multistage import extensive
from pyomo_meanrisk.methods.multistage.form_numerics import is_unreliable
from pyomo_meanrisk.methods.multistage.search import TreeSearch
from pyomo_meanrisk.problem.numerics.huge_big_ms import with_capped_big_ms
from pyomo_meanrisk.problem.numerics.huge_bounds import HUGE
from pyomo_meanrisk.problem.numerics.ill_conditioning import worst_conditioned_row
from pyomo_meanrisk.problem.source import Source
from pyomo_meanrisk.problem.trees.extensive_form import path_program
from pyomo_meanrisk.problem.trees.plan import Plan
from pyomo_meanrisk.problem.trees.scaling import cost_magnitudes
from pyomo_meanrisk.problem.trees.tree import Tree
from pyomo_meanrisk.subproblems.cost_unit import CostCoefficients, without_noise
from pyomo_meanrisk.subproblems.parallel.clock import Stopped
from pyomo_meanrisk.subproblems.solvers.request import Request

from .rescaling import CANCELLATION_SHARE, ROUNDING_SHARE, factor_on_cost_unit, least_sound_size

#: The seconds for finding a scenario that is to blame for an infeasible tree.
_DIAGNOSIS_SECONDS = 2.0


def refuse_huge_big_ms(scaled: Tree, source: Source) -> None:
    """Refuse a big M that stands for "no limit" in the `scaled` tree. A solver may crash on it."""
    for t, stage in enumerate(scaled.stages):
        for family, nodes, _ in stage.programs.by_family(stage.program_of):
            capped = with_capped_big_ms(family, np.ones(scaled.starts[t + 1]), HUGE)
            if capped is not family:
                change = family.largest_magnitudes().matrix - capped.largest_magnitudes().matrix
                name = _row_name(scaled, source, t, int(nodes[0]), change.sum(axis=1).argmax())
                raise InputError(
                    f"The big M in {name} is over 1e13 times its other terms, which is too much "
                    "for a solver. Give it a smaller one."
                )


def factor_on_unit(search: TreeSearch) -> float | None:
    """Return by what to shrink the unit of cost, if the answer is too small in it."""
    progress = search.progress
    plan = search.best_plan
    magnitudes = without_noise(cost_magnitudes(search.tree))
    if plan is None or magnitudes.size == 0 or (search.clock.reason and not progress.closed):
        return None
    is_probability = search.objective.formula.is_chance
    if abs(progress.incumbent) >= least_sound_size(progress.gap) and not is_probability:
        return None

    # Costs and revenues may cancel, which no unit can help.
    gross_cost = _gross_cost(search.tree, plan)
    if gross_cost < ROUNDING_SHARE * magnitudes.min():
        size = 0.0
    elif is_probability:
        size = gross_cost
    else:
        size = max(abs(progress.incumbent), CANCELLATION_SHARE * gross_cost)
    coefficients = CostCoefficients(magnitudes.min(), magnitudes.max(), first_stage=np.zeros(0))
    return factor_on_cost_unit(size, coefficients, progress.gap)


def review(search: TreeSearch) -> None:
    """Withdraw a bound that the tree's numbers put in doubt, and say why there is no optimum."""
    progress = search.progress
    progress.halts = False
    if progress.incumbent == -math.inf:
        search.notes.append("The later stages can gain without end. Is the sense right?")
        return
    source = search.executor.source
    row = _row_that_voids_proofs(search.tree, source)
    if row is not None:
        progress.invalidate_bounds()
    if progress.contradicted:
        search.notes.append("The model's numbers defeat the solver, so no bound is proven.")
        if row is not None:
            search.notes.append(f"The row {row} has a coefficient far below its others.")
    elif progress.bound == math.inf:
        search.notes.append(_why_infeasible(search))
    elif extensive.NAME in progress.effort and not progress.closed:
        _explain_open_gap(search)


def _explain_open_gap(search: TreeSearch) -> None:
    """Say why the extensive form has not closed the gap, unless a limit has ended it."""
    if is_unreliable(search):
        search.notes.append(
            "Some costs are about 1e9 times the usual ones, or more. Beside integer variables that "
            "misleads the solver, so the extensive form proves no bound. Use smaller penalties."
        )
    elif search.clock.reason is None and not search.hit_limit:
        search.notes.append(
            "The solver gave up on the extensive form. Another solver, or other solver_options, "
            "may get further."
        )


def _gross_cost(tree: Tree, plan: Plan) -> float:
    """Return the expected sum of the magnitudes of all terms in a plan's cost."""
    magnitudes = tree.changed(lambda _, family: family.rewritten(lambda numbers, _: abs(numbers)))
    costs = Plan([np.abs(table) for table in plan.tables], plan.rows).leaf_costs(magnitudes)
    return float(tree.leaf_probabilities @ costs)


def _row_that_voids_proofs(tree: Tree, source: Source) -> str | None:
    """Name a row with a coefficient that solvers ignore although its variable can make it count."""
    for t, stage in enumerate(tree.stages):
        for family, nodes, _ in stage.programs.by_family(stage.program_of):
            worst = worst_conditioned_row(family)
            if worst is not None and worst.voids_proof:
                return _row_name(tree, source, t, int(nodes[0]), worst.row)
    return None


def _row_name(tree: Tree, source: Source, t: int, node: int, row: int) -> str:
    """Return the user's name of a row of a node of stage `t`."""
    scenario = int(tree.stages[t].scenario_of[node])
    own_row = tree.layouts[tree.layout_of[scenario]].rows[t][row]
    return source.labels(scenario).rows[own_row]


def _why_infeasible(search: TreeSearch) -> str:
    """Name a scenario that is infeasible by itself, if one is found in a moment."""
    tree = search.tree
    context = search.executor.context
    clock = search.clock

    def is_infeasible(leaf: int) -> bool:
        path = path_program(tree, leaf).without_objective()
        return context.solver.solve(path, Request()).infeasible

    if_no_culprit = "No plan is feasible in all scenarios"
    if_no_culprit += " and within the limits." if search.objective.caps else "."
    with suppress(Stopped), clock.grace(_DIAGNOSIS_SECONDS), clock.at_most(_DIAGNOSIS_SECONDS):
        for name, leaf in zip(context.source.names, tree.leaves.tolist(), strict=True):
            if context.map(is_infeasible, [leaf])[0]:
                return f"Scenario {name!r} is infeasible by itself, whatever the plan."
        return f"Each scenario is feasible by itself. {if_no_culprit}"
    return if_no_culprit
