"""Branch and bound on indicator constraints, for solvers that do not have them.

An indicator constraint is a row that must hold only while its binary variable b is 0::

    b = 0  ⇒  a·z ≥ limit

It is used where no valid big M is known, for example in "this scenario's cost is below the
threshold, or else the scenario counts as an excess".

The relaxation at a node has only those rows whose binary is fixed at 0, and goes to the MILP
solver. If its solution violates another of the rows, we branch on the most violated one: either its
binary is 1, or its binary is 0 and the row holds. Nodes are taken best bound first. At every node,
setting the binaries of the violated rows to 1 gives a candidate for the incumbent.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.problem.matrix.program import FEASIBILITY, Program
from pyomo_meanrisk.subproblems.parallel.clock import Clock

from .request import LEAST_ABSOLUTE_GAP, Monitor, Request, Solution

#: A node here is a full MILP solve, so it counts as this many of a solver's nodes in a node limit.
_SOLVER_NODES_PER_NODE = 10
#: A node limit never ends the search before this many nodes: enough for the root and its children.
_FEWEST_NODES = 3


def solve_with_indicators(
    solve: Callable[[Program, Request], Solution], program: Program, request: Request, clock: Clock
) -> Solution:
    """Solve a program that has indicator constraints, given a `solve` for programs without them."""
    return _IndicatorSearch(solve, program, request, clock).run()


class _Node(NamedTuple):
    """An open node. Nodes compare as tuples: by their bound, and then the newest first."""

    #: The lower bound that the node inherits from its parent.
    bound: float
    #: A number that falls with each new node.
    tie_breaker: int
    #: The lower bounds of the indicator constraints' binaries.
    lower: Floats
    #: The upper bounds of these binaries.
    upper: Floats


class _IndicatorSearch:
    """The state of one branch and bound on a program's indicator constraints."""

    def __init__(
        self,
        solve: Callable[[Program, Request], Solution],
        program: Program,
        request: Request,
        clock: Clock,
    ) -> None:
        assert program.indicators is not None
        self._solve = solve
        self._program = program
        self._indicators = program.indicators
        self._request = request
        self._clock = clock
        self._deadline = clock.now + request.seconds

        self._incumbent: Floats | None = None
        self._incumbent_cost = math.inf
        #: The least bound of the nodes that were closed. A node whose solve has failed is closed
        #: too, and so goes on counting with the bound that it has.
        self._closed_bound = math.inf
        #: The work so far, in a solver's nodes.
        self._solver_nodes = 0
        #: The open nodes, as a heap.
        self._open: list[_Node] = []
        self._tie_breakers = itertools.count(0, -1)
        binaries = self._indicators.columns
        self._add_node(-math.inf, program.lower[binaries], program.upper[binaries])

    def run(self) -> Solution:
        """Search until the gap is closed or a limit is reached."""
        while self._open and not self._can_prune(self._open[0].bound) and self._may_go_on():
            node = heapq.heappop(self._open)
            solution = self._solve_relaxation(node)
            bound = max(node.bound, solution.bound)

            # 1 for the binaries that are still free to branch on, and 0 for the fixed ones.
            free = node.upper - node.lower
            if solution.unbounded:
                if not free.any():
                    return solution
                violations = free  # Any of the rows that were left out may cut off the ray.
            elif solution.values is not None:
                violations = self._violations(solution.values) * free
                self._update_incumbent(solution.values, node, violations)
            else:
                violations = np.zeros(len(free))

            if violations.any() and not self._can_prune(bound):
                self._branch(node, bound, int(np.argmax(violations)))
            else:
                self._closed_bound = min(self._closed_bound, bound)

            if self._request.monitor is not None and self._open:
                self._report_to(self._request.monitor)
        return Solution(self._lower_bound(), self._incumbent, nodes=self._solver_nodes)

    def _solve_relaxation(self, node: _Node) -> Solution:
        """Solve a node's program, with only those indicator rows whose binary is fixed at 0."""
        binaries = self._indicators.columns
        restricted = replace(
            self._program,
            lower=_with_entries(self._program.lower, binaries, node.lower),
            upper=_with_entries(self._program.upper, binaries, node.upper),
        )
        request = replace(self._request.for_a_branch(), seconds=self._deadline - self._clock.now)
        solution = self._solve(restricted.without_indicators(), request)
        self._solver_nodes += _SOLVER_NODES_PER_NODE
        return solution

    def _violations(self, z: Floats) -> Floats:
        """Return how far `z` falls short of each indicator row's limit, beyond the tolerance."""
        activities = self._program.matrix[self._indicators.rows] @ z
        return (self._indicators.limits - activities - FEASIBILITY).clip(min=0)

    def _update_incumbent(self, z: Floats, node: _Node, violations: Floats) -> None:
        """Switch off the rows that `z` violates, and keep that point if feasible and the best."""
        program = self._program
        binary_values = np.maximum(node.lower, violations > 0)
        candidate = _with_entries(z, self._indicators.columns, binary_values)
        cost = float(program.cost @ candidate + program.offset)
        if cost < self._incumbent_cost and len(program.violated_rows(candidate)) == 0:
            self._incumbent = candidate
            self._incumbent_cost = cost

    def _branch(self, node: _Node, bound: float, indicator: int) -> None:
        """Add the child in which an indicator's binary is 1, and the child in which it is 0."""
        self._add_node(bound, _with_entries(node.lower, indicator, 1), node.upper)
        self._add_node(bound, node.lower, _with_entries(node.upper, indicator, 0))

    def _add_node(self, bound: float, lower: Floats, upper: Floats) -> None:
        heapq.heappush(self._open, _Node(bound, next(self._tie_breakers), lower, upper))

    def _lower_bound(self) -> float:
        """Return the least bound of all nodes, open or closed."""
        if not self._open:
            return self._closed_bound
        return min(self._closed_bound, self._open[0].bound)

    def _can_prune(self, bound: float) -> bool:
        """Return whether a bound is within the requested gap of the incumbent's cost."""
        if self._incumbent is None:
            return False
        cost = self._incumbent_cost
        gap = max(self._request.gap * abs(cost), self._request.absolute_gap, LEAST_ABSOLUTE_GAP)
        return bound >= cost - gap

    def _may_go_on(self) -> bool:
        """Return whether nodes and time are left, and the solve has not been cancelled."""
        node_limit = self._request.node_limit or math.inf
        if self._solver_nodes >= max(node_limit, _FEWEST_NODES * _SOLVER_NODES_PER_NODE):
            return False
        if self._clock.now > self._deadline:
            return False
        monitor = self._request.monitor
        return monitor is None or not monitor.cancelled

    def _report_to(self, monitor: Monitor) -> None:
        """Tell the monitor the bound, and let it pause the search without using up its time."""
        monitor.on_bound(self._lower_bound(), self._solver_nodes)
        monitor.stoppers.clear()  # Each keeps the solver instance of a finished node in memory.
        self._deadline += monitor.rest()


def _with_entries(vector: Floats, positions: Integers | int, entries: Floats | float) -> Floats:
    """Return a copy of a vector with other entries at some positions."""
    changed = vector.copy()
    changed[positions] = entries
    return changed
