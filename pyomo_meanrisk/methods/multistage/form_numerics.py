"""Bring a tree's extensive form into units that suit a solver, and tell when none do."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.problem.numerics.huge_bounds import HUGE
from pyomo_meanrisk.problem.numerics.scaling import column_sizes, scaled
from pyomo_meanrisk.problem.numerics.tightening import tightened
from pyomo_meanrisk.problem.trees.extensive_form import TreeForm
from pyomo_meanrisk.problem.trees.scaling import cost_magnitudes
from pyomo_meanrisk.problem.trees.tree import Tree
from pyomo_meanrisk.subproblems.cost_unit import GREATEST_COST, power_of_two

from .search import TreeSearch

#: The weight that the rarest scenario is to have in the objective: well above the dual tolerance.
_LEAST_WEIGHT = 1e-3
#: For that the objective is scaled up by at most this. With more, the rounding errors in the duals
#: of likely scenarios would reach that tolerance.
_GREATEST_SCALE = 2.0**20
#: A cost beyond this is too large a coefficient for a row that also has a 1.
_PENALTY = 2.0**22


class ScaledForm(NamedTuple):
    """The program to give to a solver."""

    program: Program
    #: Its objective is this many times the search's.
    objective_scale: float
    #: Its variables are the form's, divided by these.
    column_scales: Floats


def scaled_form(form: TreeForm, tree: Tree) -> ScaledForm:
    """Return the form of a scaled `tree`, with its big Ms tightened and its objective scaled."""
    program = form.program()
    column_scales = np.ones(len(program.cost))
    if program.indicators is None:
        family = tightened(Family.only(program), first=0)
        if form.has_costs_in_rows and cost_magnitudes(tree).max(initial=0) > _PENALTY:
            # The tree's own scales leave out the rows of the measure.
            sizes = np.where(program.integer, 0, column_sizes(family))
            family, column_scales, _ = scaled(family, sizes)
        program = family.template
    scale = _objective_scale(tree.leaf_probabilities, program.cost)
    program = replace(program, cost=scale * program.cost, offset=scale * program.offset)
    return ScaledForm(program, scale, column_scales)


def is_unreliable(search: TreeSearch) -> bool:
    """Return whether the extensive form is a MILP with huge costs in the rows of its measure.

    Branch and bound then cuts off the optimum now and then, however the form is scaled. So its
    bounds prove nothing.
    """
    objective = search.objective
    tree = search.tree
    formulas = objective.by_stage or [objective.formula]
    has_costs_in_rows = bool(objective.caps) or any(formula.nonlinear for formula in formulas)
    is_milp = tree.root.integer.any() or tree.has_later_integers or not objective.is_convex
    return bool(has_costs_in_rows and is_milp and cost_magnitudes(tree).max(initial=0) >= HUGE)


def _objective_scale(p: Floats, cost: Floats) -> float:
    """Return the factor on the objective that keeps all scenarios' costs in the solver's sight.

    Their probabilities `p` would otherwise take them down to its tolerance. It would then stop at a
    plan that is poor in a rare scenario, and report the cost of that plan as a bound.
    """
    for_the_rarest = _LEAST_WEIGHT / p[p > 0].min()
    for_the_costs = GREATEST_COST / np.abs(cost).max(initial=1.0)
    return power_of_two(max(len(p), min(for_the_rarest, for_the_costs, _GREATEST_SCALE)))
