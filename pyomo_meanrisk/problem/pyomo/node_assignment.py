"""Give each variable and each constraint of one model to a node of its tree.

The user names only the root's variables. An assignment of the others is valid if a cost uses only
variables on its node's path, and if the variables of each row are on one path. Every valid
assignment states the user's model, so the choice matters only for how well the tree decomposes. We
put each variable as deep as we can:

1. A variable with a cost is *pinned* to the deepest node that is above all its costs. If
   another cost names it at a price of 0, it only starts there.
2. From the deepest nodes upward, a row goes to the node of a variable in it, and every other
   variable of the row moves up until it is above that node.
3. If a row is still not on one path, its variables move up further. If only pinned ones could mend
   it, the row links two branches, and is refused.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

from pyomo_meanrisk._common import InputError

from .block_tree import BlockNode
from .compiler import Row


class Assignment(NamedTuple):
    """The variables and the rows of each node."""

    variables: defaultdict[BlockNode, list[Any]]
    rows: defaultdict[BlockNode, list[Row]]


def assign(
    nodes: Sequence[BlockNode],
    rows: Sequence[Row],
    first_stage: Sequence[Any],
    order: Sequence[Any],
) -> Assignment:
    """Return a valid assignment. `order` has all variables, in the order for each node's own."""
    places = _Places(nodes, first_stage)
    places.spread(rows)
    for row in rows:
        places.bring_onto_one_path(row)

    assignment = Assignment(defaultdict(list), defaultdict(list))
    for variable in order:
        if id(variable) in places.node_of:
            assignment.variables[places.node_of[id(variable)]].append(variable)
    for row in rows:
        assignment.rows[places.deepest(row.variables)].append(row)
    return assignment


class _Places:
    """The node of each variable, which only ever moves up."""

    def __init__(self, nodes: Sequence[BlockNode], first_stage: Sequence[Any]) -> None:
        self._root = nodes[0]
        self._greatest_depth = nodes[-1].depth
        #: By the id of each variable that has been reached, its node.
        self.node_of: dict[int, BlockNode] = dict.fromkeys(map(id, first_stage), self._root)
        for node in nodes:
            for variable in node.cost.variables:
                self._lift(variable, node)
        unpriced = {id(variable) for node in nodes for variable in node.unpriced}
        self._pinned = set(self.node_of) - unpriced

    def deepest(self, variables: Sequence[Any]) -> BlockNode:
        """Return the deepest node of some variables, of which any may not have been reached."""
        nodes = (self.node_of.get(id(variable), self._root) for variable in variables)
        return max(nodes, key=lambda node: node.depth, default=self._root)

    def spread(self, rows: Sequence[Row]) -> None:
        """Give a node to every variable of the `rows`."""
        rows_with = defaultdict(list)
        for k, row in enumerate(rows):
            for variable in row.variables:
                rows_with[id(variable)].append(k)
        waiting = set(range(len(rows)))

        for depth in range(self._greatest_depth, 0, -1):
            frontier = list(self.node_of)
            while frontier:
                # All nodes of a depth take each step together. A variable of their parent is then
                # reached by several at once, and has moved up before its other rows are taken.
                at_depth = (key for key in frontier if self.node_of[key].depth == depth)
                reached = {k for key in at_depth for k in rows_with.pop(key, ())} & waiting
                waiting -= reached
                placed = [(rows[k], self.deepest(rows[k].variables)) for k in sorted(reached)]
                frontier = [key for row, node in placed for key in self._lift_free(row, node)]
        for k in waiting:
            self._lift_free(rows[k], self._root)

    def bring_onto_one_path(self, row: Row) -> None:
        """Move the variables of a row up until they are on one path."""
        pinned = [variable for variable in row.variables if id(variable) in self._pinned]
        anchor = self.deepest(pinned)
        for variable in pinned:
            node = self.node_of[id(variable)]
            if node.common_ancestor(anchor) is not node:
                raise _link_error(row, variable, node, anchor)
        path = self.deepest(row.variables).path()
        off_path = {self.node_of[id(variable)] for variable in row.variables}.difference(path)
        if off_path:
            meeting = reduce(BlockNode.common_ancestor, off_path, path[-1])
            self._lift_free(row, meeting if anchor in meeting.path() else anchor)

    def _lift_free(self, row: Row, node: BlockNode) -> list[int]:
        """Move a row's variables that are not pinned above a node, and return their ids."""
        free = [variable for variable in row.variables if id(variable) not in self._pinned]
        for variable in free:
            self._lift(variable, node)
        return list(map(id, free))

    def _lift(self, variable: Any, node: BlockNode) -> None:
        """Move a variable up until it is on the path of a node."""
        self.node_of[id(variable)] = self.node_of.get(id(variable), node).common_ancestor(node)


def _link_error(row: Row, variable: Any, node: BlockNode, other: BlockNode) -> InputError:
    return InputError(
        f"{row.component.name} links the nodes {node.keys!r} and {other.keys!r} of different "
        f"branches, through {variable.name}. A row can use only the variables of one path. Remove "
        "it, or give the whole model to a MILP solver."
    )
