"""Best-first branch and bound on the first stage.

A node is a box of first-stage decisions. The `Tree` keeps the open nodes and the bound that they
prove together. How a node is bounded and split is up to the method that uses it::

    while (node := tree.pop_best()) is not None:
        tree.raise_bound(node, bound_of(node.box))
        if not progress.prunes(node.bound):
            tree.branch(node, split(node.box))

A node that is popped and not branched on keeps counting with its bound, whatever the reason for
leaving it. So a method cannot lose part of the search space, only fail to close the gap.
"""

import heapq
import itertools
import math
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from pyomo_meanrisk.problem.matrix.first_stage import Box

from .search import Search

#: Whatever a method hands from a node to its children, such as a warm start.
State = TypeVar("State")


@dataclass(eq=False)
class Node(Generic[State]):
    """A node of the branch-and-bound tree."""

    #: The first-stage decisions that belong to the node.
    box: Box
    #: A proven lower bound on their objective values.
    bound: float = -math.inf
    #: The number of splits between the root and the node.
    depth: int = 0
    #: What the method has handed down from the parent.
    state: State | None = None


class Tree(Generic[State]):
    """Keeps the open nodes, and reports their bound to the search under the name `method`."""

    def __init__(self, search: Search, method: str) -> None:
        self._search = search
        self._method = method
        #: A heap of (bound, tie-breaker, node).
        self._open: list[tuple[float, int, Node[State]]] = []
        #: Counts down, so that of nodes with equal bounds the newest comes first.
        self._tie_breakers = itertools.count(0, -1)
        #: The node that the method is working on.
        self._current: Node[State] | None = None
        #: The least bound of all decisions that have left the tree.
        self._bound_of_left = math.inf
        #: The number of nodes that have been popped.
        self.popped_count = 0
        self._push(Node(search.pool.first_stage.box))

    @property
    def next_bound(self) -> float:
        """The least bound of an open node, other than the current one; +inf if there is none."""
        if not self._open:
            return math.inf
        bound, _tie_breaker, _node = self._open[0]
        return bound

    def pop_best(self) -> Node[State] | None:
        """Leave the current node, and make the open node with the least bound the current one.

        Return that node, or None if all open nodes can be pruned or the node limit is reached.
        """
        search = self._search
        if self._current is not None:
            self.leave(self._current.bound)
            self._current = None
        self._report_bound()

        if not self._open or search.progress.prunes(self.next_bound):
            return None
        if search.node_limit is not None and self.popped_count >= search.node_limit:
            search.hit_limit = True
            return None

        search.pool.clock.check()
        self.popped_count += 1
        search.progress.nodes += 1
        _bound, _tie_breaker, self._current = heapq.heappop(self._open)
        return self._current

    def raise_bound(self, node: Node[State], bound: float) -> None:
        """Note a proven lower bound for the current `node`."""
        if bound > node.bound:
            node.bound = bound
            self._report_bound()

    def leave(self, bound: float) -> None:
        """Note the lower bound of decisions that leave the tree, so that it keeps counting."""
        self._bound_of_left = min(self._bound_of_left, bound)

    def branch(self, node: Node[State], boxes: tuple[Box, ...], state: State | None = None) -> None:
        """Replace the current `node` by one child for each of the `boxes`, which must cover it.

        The children get the node's bound and the given `state`. The last one is searched first.
        """
        is_split = len(boxes) > 1
        depth = node.depth + 1 if is_split else node.depth
        for box in boxes:
            self._push(replace(node, box=box, depth=depth, state=state))
        self._current = None

    def put_back(self, node: Node[State]) -> None:
        """Return the current `node` to the open nodes, without its state."""
        self.branch(node, (node.box,))

    def _push(self, node: Node[State]) -> None:
        """Add `node` to the open nodes."""
        heapq.heappush(self._open, (node.bound, next(self._tie_breakers), node))

    def _report_bound(self) -> None:
        """Report the least bound of the current node, the open nodes and all that has left."""
        current_bound = math.inf if self._current is None else self._current.bound
        bound = min(current_bound, self.next_bound, self._bound_of_left)
        self._search.progress.update_dual_bound(bound, self._method)
