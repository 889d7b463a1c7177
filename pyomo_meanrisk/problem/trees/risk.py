"""Apply a nested measure to the whole costs of a tree's leaves.

Each node's measure is translation equivariant, so all costs may be booked at the leaves. The
functions take one formula for each stage but the last.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.measures import Formula, Nested, formula_of, measures_by_stage

from .tree import Tree


def formulas_by_stage(nested: Nested, tree: Tree) -> list[Formula]:
    """Return the formula of each stage's nodes. It is the same in any units, and for profits."""
    return [formula_of(measure) for measure in measures_by_stage(nested, len(tree.stages))]


def nested_value(tree: Tree, formulas: Sequence[Formula], leaf_costs: Floats) -> float:
    """Return the value of the root."""
    values = leaf_costs
    for t in reversed(range(len(formulas))):
        values = _of_children(tree, t, formulas[t], values)
    return float(values[0])


def nested_risk(tree: Tree, nested: Nested, leaf_costs: Floats) -> float:
    """Return the risk for which  mean_weight · mean + weight · risk  is the value of the root.

    For a deviation, that is the sum of the nodes' deviations, each times the node's probability.
    For the CVaR it is the mean, plus such a sum of how far each node's CVaR is above its mean. If
    the stages have different measures, it is the risk of the root's measure that is summed.
    """
    formulas = formulas_by_stage(nested, tree)
    risk = Formula.of(nested.terms())
    above_mean = risk.plus(Formula(mean=1.0), factor=-risk.slope)
    values = leaf_costs
    probabilities = tree.leaf_probabilities
    total = risk.slope * float(probabilities @ leaf_costs)
    for t in reversed(range(len(formulas))):
        probabilities = _sums_by_parent(tree, t, probabilities)
        total += float(probabilities @ _of_children(tree, t, above_mean, values))
        values = _of_children(tree, t, formulas[t], values)
    return total


def _of_children(tree: Tree, t: int, formula: Formula, values: Floats) -> Floats:
    """Return for each node of stage `t` the formula of its children's `values`."""
    children = tree.stages[t + 1]
    p = children.probabilities
    if not formula.hinges:
        return formula.mean * _sums_by_parent(tree, t, p * values)
    spans = pairwise(tree.child_starts(t).tolist())
    return np.array([formula.value(values[start:end], p[start:end]) for start, end in spans])


def _sums_by_parent(tree: Tree, t: int, values: Floats) -> Floats:
    """Return for each node of stage `t` the sum of its children's `values`."""
    return np.bincount(tree.stages[t + 1].parents, values).astype(float)
