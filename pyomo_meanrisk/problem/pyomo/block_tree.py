"""Read the scenario tree that nested risk blocks state.

Each scenario of a block is a child of that block's node. A child is itself a node with children if
its cost holds the `objective` of another block::

    cost of the child  =  linear terms  +  discount · other_block.objective

The model's objective has the same form, and gives the root.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo.core.expr.visitor import identify_variables, replace_expressions

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk.blocks import Statement
from pyomo_meanrisk.measures import Measure, Nested, NestedByStage

from . import compiler
from .compiler import Row
from .goals import new_stand_in

_GIVE_TO_A_SOLVER = "or give the whole model to a MILP solver."


@dataclass(eq=False)
class BlockNode:
    """A node of the tree."""

    parent: "BlockNode | None"
    #: The keys of the scenarios that lead from the root's block to this node.
    keys: tuple[Any, ...]
    #: The probability of reaching the node.
    probability: float
    #: The linear terms of the node's cost or profit.
    cost: Row
    #: The variables that the cost names, but with the coefficient 0.
    unpriced: list[Any]
    #: The block over the node's children, and the factor on its objective. A leaf has no block.
    statement: Statement | None
    discount: float
    children: list["BlockNode"] = field(default_factory=list)

    @property
    def depth(self) -> int:
        """The number of nodes above this one."""
        return len(self.keys)

    def path(self) -> list["BlockNode"]:
        """Return the nodes from the root down to this one."""
        return [self] if self.parent is None else [*self.parent.path(), self]

    def common_ancestor(self, other: "BlockNode") -> "BlockNode":
        """Return the deepest node that is on the paths of both."""
        one = self
        while one is not other:
            if one.depth < other.depth:
                one, other = other, one
            assert one.parent is not None
            one = one.parent
        return one


class BlockTree:
    """The tree of all the `statements` of a model that has this `objective`."""

    def __init__(self, statements: Sequence[Statement], objective: Any) -> None:
        #: The block of each of the blocks' own variables, by the variable's id.
        self._owner = {id(each): block for block in statements for each, _ in block.variables}
        #: A variable for the objective of each block, by the id of that objective.
        self._stand_ins = {id(each.block.objective): new_stand_in() for each in statements}
        self._statement_of_stand_in = {
            id(self._stand_ins[id(each.block.objective)]): each for each in statements
        }
        #: For each block that has been reached, the component that uses it.
        self._user_of: dict[Statement, Any] = {}

        root = self._read(objective, parent=None, keys=(), probability=1.0)
        if root.statement is None:
            raise InputError(f"The objective {objective.name} uses the objective of no risk block.")
        #: 1 if the blocks hold costs, and −1 if they hold profits.
        self.sign = root.statement.sign
        if root.discount * self.sign * compiler.objective_sign(objective) < 0:
            block = root.statement.block
            raise InputError(
                f"The objective {objective.name} has the wrong sense: {block.objective.name} must "
                f"be {block.sense.name}d."
            )
        #: All nodes, each after its parent.
        self.nodes = [root]
        for node in self.nodes:  # The list grows while it is read.
            self._add_children(node)
        for statement in statements:
            if statement not in self._user_of:
                raise InputError(
                    f"{statement.block.name} is no node of the tree that {objective.name} states. "
                    f"Deactivate it, {_GIVE_TO_A_SOLVER}"
                )

    def leaves(self) -> list[BlockNode]:
        """Return the leaves, branch by branch."""
        leaves = []
        stack = [self.nodes[0]]
        while stack:
            node = stack.pop()
            stack += reversed(node.children)
            if not node.children:
                leaves.append(node)
        return leaves

    def measure(self) -> Nested:
        """Return the measure of the tree, and refuse one that differs within a stage."""
        first_at_depth: dict[int, Statement] = {}
        for node in self.nodes:
            if node.statement is not None:
                _check_same_measure(
                    first_at_depth.setdefault(node.depth, node.statement), node.statement
                )
        root, *later = map(_nestable_measure, first_at_depth.values())
        if all(measure == root for measure in later):
            return Nested(root)
        return NestedByStage(root, tuple(later))

    def refuse_limit(self, row: Row) -> None:
        """Refuse a constraint that uses a block."""
        for variable in row.variables:
            if id(variable) in self._owner:
                raise InputError(
                    f"{row.component.name} limits {self._owner[id(variable)].block.name}, and "
                    "nested blocks cannot be decomposed under a limit. Remove it, "
                    f"{_GIVE_TO_A_SOLVER}"
                )

    def _add_children(self, node: BlockNode) -> None:
        statement = node.statement
        if statement is None:
            return
        if statement.sign != self.sign:
            raise InputError(
                f"{statement.block.name} is nested in blocks of the other sense. Give all of them "
                "costs, or all of them profits."
            )
        probabilities = statement.probabilities().tolist()
        for (key, cost), p in zip(statement.outcomes.items(), probabilities, strict=True):
            child = self._read(cost, node, (*node.keys, key), node.probability * p)
            if child.discount < 0:
                raise InputError(f"{cost.name} has a negative factor on a risk block's objective.")
            node.children.append(child)
        self.nodes += node.children

    def _read(
        self, component: Any, parent: BlockNode | None, keys: tuple[Any, ...], probability: float
    ) -> BlockNode:
        """Return the node whose cost is the expression of a `component`."""
        expression = replace_expressions(component.expr, self._stand_ins)
        row = compiler.linear_row(component, expression)
        priced = set(map(id, row.variables))
        unpriced = [each for each in identify_variables(expression) if id(each) not in priced]
        variables = []
        coefficients = []
        blocks = []
        for variable, coefficient in zip(row.variables, row.coefficients, strict=True):
            if id(variable) in self._owner:
                raise InputError(
                    f"{component.name} uses {variable.name}. To decompose nested blocks, use each "
                    "only through its objective."
                )
            if id(variable) in self._statement_of_stand_in:
                blocks.append((self._statement_of_stand_in[id(variable)], float(coefficient)))
            else:
                variables.append(variable)
                coefficients.append(coefficient)
        self._note_use(component, [statement for statement, _ in blocks])
        cost = Row(component, variables, coefficients, row.constant)
        statement, discount = blocks[0] if blocks else (None, 1.0)
        return BlockNode(parent, keys, probability, cost, unpriced, statement, discount)

    def _note_use(self, component: Any, used: list[Statement]) -> None:
        """Refuse a node with two blocks, and a block with two parents."""
        if len(used) > 1:
            raise InputError(
                f"{component.name} uses both {used[0].block.name} and {used[1].block.name}, and a "
                f"node of a tree has one block. Combine them, {_GIVE_TO_A_SOLVER}"
            )
        for statement in used:
            earlier = self._user_of.setdefault(statement, component)
            if earlier is not component:
                raise InputError(
                    f"Both {earlier.name} and {component.name} use {statement.block.name}, and a "
                    f"node of a tree has one parent. Give each its own block, {_GIVE_TO_A_SOLVER}"
                )


def _check_same_measure(one: Statement, other: Statement) -> None:
    if one.measure != other.measure:
        raise InputError(
            f"{one.block.name} has {one.measure}, and {other.block.name} has {other.measure}. Give "
            f"the blocks of one stage the same measure, {_GIVE_TO_A_SOLVER}"
        )


def _nestable_measure(statement: Statement) -> Measure:
    try:
        return Nested(statement.measure).measure
    except InputError as error:
        raise InputError(f"{statement.block.name}: {error}") from None
