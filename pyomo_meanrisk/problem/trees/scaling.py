"""Bring a tree into units that suit a solver's tolerances, as `numerics.scaling` does a scenario.

A column must have the same scale in all rows that use it. So each path column gets one scale for
the whole tree, which is fitted to a few of its paths.
"""

from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.matrix.family_builder import FamilyBuilder
from pyomo_meanrisk.problem.numerics.huge_bounds import HUGE, INFINITE, without_huge_bounds
from pyomo_meanrisk.problem.numerics.noise import (
    has_a_real_part,
    without_noise_in_the_bounds,
    without_noise_in_the_matrix,
)
from pyomo_meanrisk.problem.numerics.scaling import column_sizes, scale_of, scaled
from pyomo_meanrisk.problem.numerics.tightening import tightened

from .extensive_form import path_program
from .plan import Plan
from .tree import Tree

#: The sizes of the columns are fitted to this many paths, which is enough for their magnitudes.
_SAMPLED_PATHS = 7


class ScaledTree(NamedTuple):
    """A tree whose columns and rows are of ordinary sizes. Its costs are in the user's unit."""

    tree: Tree
    #: A scaled variable is the user's variable, divided by the entry of its path column here.
    column_scales: Floats

    def to_user(self, plan: Plan) -> Plan:
        """Return a plan for this tree in the user's units."""
        scales = np.split(self.column_scales, self.tree.starts[1:-1])
        pairs = zip(plan.tables, scales, strict=True)
        # Adding zero turns −0.0 into 0.0.
        return Plan([table * own + 0.0 for table, own in pairs], plan.rows)


def scaled_tree(tree: Tree) -> ScaledTree:
    """Return the tree with its columns and rows scaled, and with integer bounds where needed."""
    tree = without_bounds_from(tree, INFINITE).with_domains_of_earlier_columns()
    sizes = _column_sizes(without_bounds_from(tree, HUGE))
    has_a_part = np.zeros(len(sizes), dtype=bool)
    for t, stage in enumerate(tree.stages):
        for family in stage.programs.families:
            has_a_part[: tree.starts[t + 1]] |= has_a_real_part(family)

    def scale(t: int, family: Family) -> Family:
        on_path = slice(tree.starts[t + 1])
        family = family.with_integer_bounds()
        family = without_noise_in_the_matrix(family, sizes[on_path], has_a_part[on_path])
        return without_noise_in_the_bounds(scaled(family, sizes[on_path]).family)

    return ScaledTree(tree.changed(scale), scale_of(sizes))


def without_bounds_from(tree: Tree, huge: float) -> Tree:
    """Return the tree without the bounds that only values of `huge` or more can violate.

    It is the same object if there are none.
    """
    relaxed = tree.changed(lambda _, family: without_huge_bounds(family, huge)[0])
    pairs = zip(relaxed.stages, tree.stages, strict=True)
    is_same = all(new.programs.families == old.programs.families for new, old in pairs)
    return tree if is_same else relaxed


def cost_magnitudes(tree: Tree) -> Floats:
    """Return the distinct magnitudes of the cost coefficients of all nodes, other than 0."""
    costs = [
        np.append(family.template.cost, family.parts["cost"].values)
        for stage in tree.stages
        for family in stage.programs.families
    ]
    magnitudes = np.unique(np.abs(np.concatenate(costs)))
    return magnitudes[magnitudes > 0]


def _column_sizes(tree: Tree) -> Floats:
    """Return the size of each path column. It is 0 for one that is an integer at any node."""
    leaves = np.unique(np.linspace(0, len(tree.leaves) - 1, _SAMPLED_PATHS).astype(int)).tolist()
    builder = FamilyBuilder()
    for leaf in leaves:
        builder.add(leaf, path_program(tree, leaf), first=0, meaning=None)
    # A big M says nothing about the size of the variable that it switches.
    sizes = column_sizes(tightened(max(builder.families(leaves), key=len), first=0))
    for stage in tree.stages:
        for family in stage.programs.families:
            sizes[np.flatnonzero(family.template.integer)] = 0
    return sizes
