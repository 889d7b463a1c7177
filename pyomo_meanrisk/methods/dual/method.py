"""Dual decomposition: branch and bound on the first stage, with Lagrangian bounds.

This is the algorithm of Carøe and Schultz (1999), which section 4 of Märkert and Schultz (2004)
applies to mean-risk objectives. A node is a box of first-stage decisions. Its bound comes from the
Lagrangian dual in which every scenario has its own copy of the first stage. The optimal copy is the
scenario's *proposal*, and solving all scenarios once is a *pass*. The proposals suggest feasible
decisions, and the node is branched on where they disagree.

Beyond the published algorithm:

- Bounds from LPs come before the first pass over MILPs, and can warm up the multipliers.
- A child starts from its parent's multipliers, cuts and subproblem solutions.
- With continuous first-stage variables, a small *center box* around the root's proposals is also
  given to the MILP solver as an extensive form.
- Where no multipliers give a bound, the extensive form takes over.

The *pool* holds the scenarios, with their probabilities ``p``, and solves them. A *cap* is a user's
limit on risk.
"""

import math
from collections.abc import Generator
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk._switches import is_on
from pyomo_meanrisk.heuristics.sub_mip import extensive_form_is_small
from pyomo_meanrisk.methods import extensive
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.scheduling.steps import Role, Step, Wait, Work
from pyomo_meanrisk.search.proposals import spread
from pyomo_meanrisk.search.saved_state import Arrays
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.search.tree import Node, SearchTree
from pyomo_meanrisk.subproblems.tasks.scenario_lps import SolveScenarioLps
from pyomo_meanrisk.subproblems.tasks.single_scenarios import FindFaultyScenarios

from .bounds import RISK_ADJUSTED, start_bundle_method
from .branching import bisect, split_at_disagreement
from .center_box import CenterBox, has_few_free_variables
from .dual_function import DualFunction
from .node_dual import NodeDual
from .primal_recovery import is_discontinuous
from .proximal_bundle import ProximalBundle, WarmStart
from .saving import saved_form, warm_start_from

NAME = "dual"
#: The name under which a checkpoint has the bundle method of the root.
BUNDLE_PART = f"{NAME}/bundle"

#: A guess at how many times longer a scenario's MILP takes than its LP, for the time of a pass.
_MILP_TO_LP_TIME = 10
#: A pass of up to this many seconds holds no other step up, and so need not wait.
_SHORT_PASS_SECONDS = 5.0
#: The most bisections on the way from the root to a node. They separate no proposals, so without a
#: limit they might never end. A node that is left keeps counting with its bound.
_MAX_BISECTIONS = 4


class _NodeState(NamedTuple):
    """What a node inherits from its parent."""

    #: Which of the three Lagrangian bounds the node computes.
    bound_kind: str
    #: Where its bundle method starts, or None for the origin.
    warm_start: WarmStart | None
    #: The number of its ancestors that were bisected for lack of a better split.
    bisections: int = 0


def steps(search: Search) -> list[Step]:
    """Return the method as a step for the scheduler.

    A pass cannot be paused. So beside other methods, the step first waits for about as long as its
    first pass will take.
    """
    pool = search.pool
    pass_seconds = _MILP_TO_LP_TIME * search.cache.lp_seconds * len(pool.p) / pool.capacity
    delay = pass_seconds - _SHORT_PASS_SECONDS
    return [Step(NAME, _solve(search), role=Role.METHOD, start_delay=lambda: delay)]


def _solve(search: Search) -> Work:
    """Run the method. As a generator, this builds nothing until the scheduler starts the step."""
    yield from _Dual(search).run()


class _Dual:
    """One branch-and-bound search by dual decomposition."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._progress = search.progress
        self._first_stage = search.pool.first_stage
        self._tree = SearchTree[_NodeState](search, NAME)
        #: Set when the root is branched on, if the search uses a center box.
        self._center_box: CenterBox | None = None
        self._center_box_is_on = is_on("center_box")
        self._warm_up_is_on = is_on("lp_warm_up")
        #: The bundle method of the root, once that has made its first pass.
        self._root_method: ProximalBundle | None = None

        saved = search.saved_state.resumed(BUNDLE_PART)
        #: The root's bundle method as an earlier run has left it.
        self._resumed = None if saved is None else warm_start_from(search, saved)
        search.saved_state.keep(BUNDLE_PART, self._saved_root_method)

    def run(self) -> Work:
        """Explore the open node with the least bound, until none is left or the gap is reached."""
        self._center_box = CenterBox.resumed(self._search) if self._center_box_is_on else None
        if self._center_box is not None:
            yield self._center_box.step
        while (node := self._tree.pop_best()) is not None:
            yield from self.explore(node)
            if node.bound == -math.inf:
                reason = "no multipliers gave every scenario a bound"
                yield from extensive.take_over(self._search, reason)
                return
            yield None

    def explore(self, node: Node[_NodeState]) -> Work:
        """Bound `node`, and branch on it unless the bound prunes it."""
        # A leaf holds a single decision, whose objective is its bound.
        if np.array_equal(node.box.lower, node.box.upper):
            evaluation = self._search.evaluate(node.box.lower)
            self._tree.raise_bound(node, self._search.value_lower_bound(evaluation))
            return

        # Bound by LPs, which is cheap.
        is_first_node = node.state is None and self._resumed is None
        lp_bound = self._bound_by_lp_relaxations(node) if is_first_node else -math.inf
        cost_lower_bounds = self._bound_scenario_costs(node)
        if node.bound == -math.inf and self._search.objective.formula.quantiles:
            return  # Only the scenarios' LPs can bound a quantile, and they have not.
        self._tree.raise_bound(node, lp_bound)
        if self._can_prune(node):
            return

        # Bound by the Lagrangian dual, and look for incumbents on the way.
        state = node.state or self._first_state()
        bundle_method = yield from self._solve_dual(
            node, state, cost_lower_bounds, has_lp_bound=math.isfinite(lp_bound)
        )
        if not math.isfinite(node.bound):
            return  # The node is infeasible, or the dual has no bound to offer.
        self._tree.raise_bound(node, bundle_method.bound)
        if self._can_prune(node):
            return

        yield from self._branch(node, state, bundle_method)

    def _first_state(self) -> _NodeState:
        """Return the state of a node without a parent: the root, or one from a checkpoint.

        It starts from the root of an earlier run or of an earlier search, if there was one.
        """
        warm_start = self._resumed or self._search.cache.warm_starts.get(NAME)
        return _NodeState(self._search.bound, warm_start)

    def _saved_root_method(self) -> Arrays | None:
        if self._root_method is None:
            return None
        return saved_form(self._search, self._root_method.warm_start())

    # Bounding

    def _can_prune(self, node: Node[_NodeState]) -> bool:
        """Give `node` the center box's latest bound, and return whether it can be pruned."""
        if self._center_box is not None:
            self._tree.raise_bound(node, self._center_box.bound_over(node.box))
        return self._progress.prunes(node.bound)

    def _bound_by_lp_relaxations(self, root: Node[_NodeState]) -> float:
        """Solve the wait-and-see problem's LP relaxation, try its average, and return its bound.

        A run that ends before one pass over the MILPs then still has a bound and a decision.
        Returns −inf if the step does not apply, and +inf if some scenario is infeasible.
        """
        search = self._search
        progress = self._progress
        if not search.pool.integer_recourse or not search.pool.uses_highs:
            return -math.inf

        formula = search.objective.formula.expectation_bound()
        dual = DualFunction(search, formula, root.box, relaxed=True)
        value = dual.evaluate(dual.origin())
        self._tree.raise_bound(root, value.bound)

        if progress.best is None and not progress.prunes(value.bound):
            proposals, weights = dual.proposals(value)
            average, _ = spread(proposals, weights)
            search.evaluate(average)
            # One scenario with no integer solution should not cost a pass over all the others.
            if progress.best is None and search.pool.run(FindFaultyScenarios("infeasible")):
                return math.inf
        return value.bound

    def _bound_scenario_costs(self, node: Node[_NodeState]) -> Floats | None:
        """Bound each scenario's cost over the box by its LP, and `node` by the measure of those.

        Returns the bounds on the costs. For a convex objective without limits the dual does at
        least as well, so then no LP is solved and the result is None.
        """
        objective = self._search.objective
        pool = self._search.pool
        if objective.is_convex and not objective.caps:
            return None
        all_scenarios = np.ones(len(pool.p), dtype=bool)
        lower_bounds = pool.run(SolveScenarioLps(node.box, all_scenarios)).values
        self._tree.raise_bound(node, objective.least(node.box, lower_bounds))
        return lower_bounds

    def _solve_dual(
        self,
        node: Node[_NodeState],
        state: _NodeState,
        cost_lower_bounds: Floats | None,
        has_lp_bound: bool,
    ) -> Generator[Wait | Step, None, ProximalBundle]:
        """Maximize the Lagrangian dual of `node`, and return the bundle method that did.

        `has_lp_bound` says that the LP relaxations have given a finite bound, as a warm-up needs.
        """
        search = self._search
        clock = search.pool.clock
        is_root = node.depth == 0
        is_first_node = is_root and node.state is None

        began = clock.now
        bundle_method = start_bundle_method(
            search, state.bound_kind, node.box, state.warm_start, cost_lower_bounds
        )
        if is_first_node:
            search.cache.pass_seconds = clock.now - began
            self._root_method = bundle_method
        self._tree.raise_bound(node, bundle_method.bound)

        node_dual = NodeDual(
            search=search,
            bundle_method=bundle_method,
            raise_bound=partial(self._tree.raise_bound, node),
            can_prune=partial(self._can_prune, node),
            is_root=is_root,
            was_bisected=state.bisections > 0,
            center_box_follows=(
                is_root
                and has_few_free_variables(node.box)
                and self._wants_center_box(search.bound)
            ),
        )
        if self._warm_up_is_on and has_lp_bound and math.isfinite(bundle_method.bound):
            yield from node_dual.warm_up()
        yield from node_dual.maximize()

        if is_first_node and self._progress.best is not None:
            search.cache.warm_starts[NAME] = bundle_method.warm_start()
        return bundle_method

    # Branching

    def _branch(
        self, node: Node[_NodeState], state: _NodeState, bundle_method: ProximalBundle
    ) -> Work:
        """Replace `node` by its children. At the root, also start the steps that help the tree."""
        search = self._search
        is_root = node.depth == 0
        has_weak_bound = state.bound_kind != RISK_ADJUSTED
        proposals, weights = bundle_method.weighted_proposals()
        scale = bundle_method.scales.x
        boxes = split_at_disagreement(
            node.box,
            integer=self._first_stage.integer,
            proposals=proposals,
            weights=weights,
            scale=scale,
            integers_first=has_weak_bound,
        )

        if is_root and self._wants_center_box(state.bound_kind) and len(proposals) > 0:
            if self._center_box is None:
                self._center_box = CenterBox.around(search, proposals, weights, scale)
                yield self._center_box.step
            boxes = self._center_box.carve(node.box) or boxes
        if is_root and self._first_stage.has_continuous and not search.objective.is_convex:
            reason = "boxes of continuous variables close in slowly on a jump"
            yield from extensive.join(search, reason)

        if has_weak_bound and not (boxes and self._has_finite_integer_range(node.box)):
            # The paper's two bounds stay short of the objective even at a single decision, and
            # from here branching would never end in leaves. So go on with the strongest bound.
            child_state = _NodeState(RISK_ADJUSTED, warm_start=None)
            self._tree.branch(node, boxes or (node.box,), child_state)
        elif boxes:
            child_state = state._replace(warm_start=bundle_method.warm_start())
            self._tree.branch(node, boxes, child_state)
        elif state.bisections < _MAX_BISECTIONS:
            # The proposals seem to agree, yet the bound falls short. Then the scales are off, as
            # after one far proposal in a flat direction, so the children measure their own.
            child_state = state._replace(warm_start=None, bisections=state.bisections + 1)
            self._tree.branch(node, bisect(node.box, proposals), child_state)

    def _has_finite_integer_range(self, box: Box) -> bool:
        """Return whether `box` leaves some integer variable free, and none of them unbounded."""
        widths = (box.upper - box.lower)[self._first_stage.integer]
        return bool(widths.any() and not np.isinf(widths).any())

    def _wants_center_box(self, bound_kind: str) -> bool:
        """Return whether a root with this kind of bound is to get a center box."""
        search = self._search
        if not self._center_box_is_on:
            return False
        if bound_kind != RISK_ADJUSTED:
            return False  # The other two bounds ask for the paper's algorithms, which have none.
        if search.node_limit == 1:
            return False  # The user wants the bound of the root alone.
        # The background solve needs a solver that can be paused, which only HiGHS can.
        can_solve = search.pool.uses_highs and extensive_form_is_small(search)
        return can_solve and is_discontinuous(search)
