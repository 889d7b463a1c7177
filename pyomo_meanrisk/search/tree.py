"""Best-first branch and bound on the first stage.

A node is a box of first-stage decisions. The `SearchTree` keeps the open nodes and the bound that
they prove together. How a node is bounded and split is up to the method that uses it::

    while (node := tree.pop_best()) is not None:
        tree.raise_bound(node, bound_of(node.box))
        if not progress.prunes(node.bound):
            tree.branch(node, split(node.box))

A node that is popped and not branched on keeps counting with its bound, whatever the reason for
leaving it. So a method cannot lose part of the search space, only fail to close the gap.

The tree keeps its boxes and their bounds in the search's checkpoint, and resumes from there.
"""

import heapq
import itertools
import math
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from pyomo_meanrisk.problem.matrix.first_stage import Box

from .saved_state import Arrays, UserUnits
from .search import Search

#: The most numbers of boxes that are converted at a time for a checkpoint, 8 MB.
_BATCH_NUMBERS = 1_000_000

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


class SearchTree(Generic[State]):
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

        part = f"{method}/tree"
        saved = search.saved_state.resumed(part)
        if saved is None or not self._resume(saved):
            self._push(Node(search.pool.first_stage.box))
        search.saved_state.keep(part, self._saved_form)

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

    def _saved_form(self) -> Arrays:
        """Return the nodes for a checkpoint. Of a box, only the sides that differ are listed."""
        units = UserUnits(self._search)
        nodes = [node for _bound, _tie_breaker, node in self._open]
        if self._current is not None:
            nodes.append(self._current)
        root = np.array(self._search.pool.first_stage.box)
        sides = [np.zeros((0, 3), dtype=int)]
        values = [np.zeros(0)]
        batch_size = max(_BATCH_NUMBERS // max(root.size, 1), 1)
        for start in range(0, len(nodes), batch_size):
            boxes = units.x_to_user(np.array([n.box for n in nodes[start : start + batch_size]]))
            differs = boxes != units.x_to_user(root)
            sides.append(np.argwhere(differs) + np.array([start, 0, 0]))
            values.append(boxes[differs])
        return {
            "bounds": units.objective_to_user(np.array([node.bound for node in nodes], float)),
            "depths": np.array([node.depth for node in nodes], dtype=int),
            "sides": np.vstack(sides).astype(np.int32),
            "values": np.concatenate(values),
            "bound_of_left": np.array(units.objective_to_user(self._bound_of_left)),
        }

    def _resume(self, saved: Arrays) -> bool:
        """Take the nodes from a checkpoint, and return whether they are of any use.

        They are not if the earlier run has left decisions that this run's gap does not rule out.
        """
        units = UserUnits(self._search)
        bound_of_left = float(units.objective_from_user(saved["bound_of_left"]))
        if not self._search.progress.prunes(bound_of_left):
            return False
        self._bound_of_left = bound_of_left
        root = units.x_to_user(np.array(self._search.pool.first_stage.box))
        bounds = units.objective_from_user(saved["bounds"]).tolist()
        node_of_side, is_upper, column = saved["sides"].T
        edges = np.searchsorted(node_of_side, np.arange(len(bounds) + 1))
        for k, (bound, depth) in enumerate(zip(bounds, saved["depths"].tolist(), strict=True)):
            own = slice(edges[k], edges[k + 1])
            box = root.copy()
            box[is_upper[own], column[own]] = saved["values"][own]
            self._push(Node(Box(*units.x_from_user(box)), bound, depth))
        return True

    def _push(self, node: Node[State]) -> None:
        """Add `node` to the open nodes."""
        heapq.heappush(self._open, (node.bound, next(self._tie_breakers), node))

    def _report_bound(self) -> None:
        """Report the least bound of the current node, the open nodes and all that has left."""
        current_bound = math.inf if self._current is None else self._current.bound
        bound = min(current_bound, self.next_bound, self._bound_of_left)
        self._search.progress.update_dual_bound(bound, self._method)
