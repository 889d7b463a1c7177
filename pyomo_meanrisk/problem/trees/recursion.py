"""The form of a multistage problem that can be decomposed: a measure at each node of a tree."""

from collections.abc import Sequence
from typing import NamedTuple

from pyomo_meanrisk.measures import Formula, Limit, Measure, Nested, formula_of

from .tree import Tree
from .whole_cost import as_expectation, can_be_an_expectation


class Recursion(NamedTuple):
    """The problem  min V(root),  where  V(node) = cost(node) + formula(V of its children)."""

    tree: Tree
    #: The formula of each stage but the last.
    formulas: Sequence[Formula]

    @classmethod
    def of_whole_cost(cls, tree: Tree, formula: Formula) -> "Recursion":
        """Return the recursion that minimizes a formula of the whole cost, on a widened tree."""
        expectations = [Formula(mean=1.0)] * (len(tree.stages) - 1)
        return cls(as_expectation(tree, formula), expectations)


def why_no_recursion(measure: Measure, limits: Sequence[Limit]) -> str | None:
    """Say what keeps a tree from being decomposed, if anything does."""
    if limits:
        return "a limit ties all branches of a tree together"
    if isinstance(measure, Nested) or can_be_an_expectation(formula_of(measure)):
        return None
    if formula_of(measure).jumps:
        return f"{type(measure).__name__} is not convex"
    return f"{type(measure).__name__} of the whole cost ties all branches of a tree together"
