"""The L-shaped method (Van Slyke and Wets 1969), as a branch and cut on the first stage.

At the root, a trust-region method solves the LP relaxation. Then nodes are taken best first. At
each, the master problem gives a bound and a point, and a *pass* over the scenario LPs at that point
gives cuts. That repeats until the node is pruned, or branching promises more than further cuts.
All cuts are valid in the whole tree.

A *decision* is a first stage that is integer where it must be. With integer recourse, the LPs' cuts
may fail to rule out a decision. It is then evaluated by the scenario MILPs, as in the integer
L-shaped method of Laporte and Louveaux (1993). In place of their optimality cut, a no-good cut
removes the decision from the master, and the tree keeps its value as a bound.

The textbook method minimizes the expected cost. Here the master applies the risk measure to the
scenarios' cuts, which gives a lower bound because the measure is monotone. A measure is a sum of
the mean, of convex *hinges* such as CVaR, and of *jumps* such as the value at risk, which are not
convex. The *pool* holds the scenarios and solves them.
"""

import math
from collections.abc import Generator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_meanrisk._common import Floats, run_to_end
from pyomo_meanrisk.methods import extensive
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.problem.matrix.program import INTEGRALITY
from pyomo_meanrisk.scheduling.steps import Role, Step, Wait, Work
from pyomo_meanrisk.search.benders.passes import Pass
from pyomo_meanrisk.search.benders.projection import Projection
from pyomo_meanrisk.search.objective import Objective
from pyomo_meanrisk.search.proposals import Proposals
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.search.tree import Node, SearchTree
from pyomo_meanrisk.subproblems.solvers.request import Request
from pyomo_meanrisk.subproblems.tasks.feasibility import FindFeasibilityCuts

from .branching import Branching, PseudoCosts
from .level import LevelMethod
from .lp_master import LpMaster
from .master import ConvexMaster, Master, MasterSolution, NoBoundFromCuts
from .milp_master import MilpMaster
from .separator import Separator
from .table_master import TableMaster
from .trust_region import LARGEST_RADIUS, REGION_PART, TrustRegion

NAME = "lshaped"

#: Before branching, the LP relaxation is solved to this relative gap. The last digits would cost
#: passes at points that are no decisions.
_ROOT_GAP = 1e-3
#: The level method solves its sample to these relative gaps, and a pass follows each. The first
#: gives a fair decision and bound early. The sample's optimum is off by about the last gap anyway.
_SAMPLE_GAPS = (0.4, 0.03)
#: After a look for an incumbent, the next waits for this many times the nodes so far. Evaluations
#: are expensive, and so they take an ever smaller part of the time.
_HEURISTIC_WAIT_FACTOR = 3
#: Once there is an incumbent, the wait is at most this many nodes, to keep it up to date.
_LONGEST_HEURISTIC_WAIT = 500
#: After a look that has found no decision, the next is due at this many times the nodes so far.
#: It has cost no evaluation, so it can be repeated sooner.
_HEURISTIC_RETRY_FACTOR = 2
#: While the master is unbounded, the region in which cuts are sought grows by this factor, so that
#: a distant optimum is reached in few passes.
_ANCHOR_RADIUS_GROWTH = 2
#: The least radius of that region, which gives it room even around the origin.
_LEAST_ANCHOR_RADIUS = 2.0
#: The search for a feasible decision takes at most this many feasibility cuts from one point. One
#: for each of very many scenarios would swamp its LP.
_MOST_FEASIBILITY_CUTS = 50


def steps(search: Search) -> list[Step]:
    """Return the scheduler's one step for the L-shaped method."""
    return [Step(NAME, _solve(search), role=Role.METHOD)]


def traced_master(search: Search) -> LpMaster | None:
    """Solve a problem that is an LP, and return the master whose last solve proves the optimum.

    That master remembers which cuts its rows are made of, so its multipliers can be traced back to
    the scenarios. Returns None if the method does not get as far as a proof.
    """
    master = LpMaster(search, records_origins=True)
    try:
        run_to_end(_LShaped(search, master).run())
    except NoBoundFromCuts:
        return None
    if not search.evaluator.cuts.has_optimality_cut.all():
        return None
    solution = master.solve(search.pool.first_stage.box)
    return master if search.progress.prunes(solution.bound) else None


def _solve(search: Search) -> Work:
    """Run the L-shaped method, and find out what is the matter if the cuts give no bound."""
    method = _LShaped(search, _choose_master(search))
    try:
        yield from method.run()
    except NoBoundFromCuts:
        # A scenario with unbounded recourse makes the problem unbounded, if that is feasible.
        if search.unbounded and method.finds_feasible_decision():
            search.progress.update_primal_bound(-math.inf)
        else:
            yield from extensive.take_over(search, "the cuts found no bound")


def _choose_master(search: Search) -> Master:
    """Return the master problem that suits the first stage and the objective."""
    if search.pool.first_stage.is_listable:  # It has few enough decisions to list them.
        return TableMaster(search)
    if search.objective.is_convex:
        return LpMaster(search)
    return MilpMaster(search)


class _LShaped:
    """One run of the branch and cut. Its generators yield wherever other steps may have a turn."""

    def __init__(self, search: Search, master: Master) -> None:
        self._search = search
        self._progress = search.progress
        self._pool = search.pool
        self._first_stage = search.pool.first_stage
        self._cuts = search.evaluator.cuts
        self._master = master
        self._separator = Separator(search)
        self._tree = SearchTree[Branching](search, NAME)
        self._pseudo_costs = PseudoCosts(self._first_stage.integer)
        #: The decisions that have been evaluated and excluded from the master, as bytes.
        self._excluded: set[bytes] = set()
        #: The node count at which to look for an incumbent next.
        self._next_heuristic_node = 1
        origin = np.zeros(len(self._first_stage.integer))
        #: The point near which to generate cuts while they give no bound.
        self._anchor = np.clip(origin, *self._first_stage.box)
        #: How far from the anchor cuts have been sought for a master that is unbounded.
        self._anchor_radius = 0.0
        self._has_joined_extensive_form = False

    @cached_property
    def _projection(self) -> Projection:
        """The LP for the nearest point that meets the first-stage rows and the feasibility cuts."""
        return Projection(self._pool, self._cuts)

    @cached_property
    def _relaxation(self) -> ConvexMaster:
        """The master on which the LP relaxation is solved at the root."""
        return self._master.relaxation()

    def run(self) -> Work:
        """Search the tree, until no open node can improve on the incumbent."""
        tree = self._tree
        while node := tree.pop_best():
            if tree.popped_count == 1 and node.depth == 0:
                yield from self._initialize_root(node)
            fractional_point = yield from self._bound_node(node)
            if fractional_point is not None:
                boxes, branching = self._pseudo_costs.split(node, fractional_point)
                tree.branch(node, boxes, branching)
            if tree.popped_count >= self._next_heuristic_node:
                yield from self._look_for_incumbent(fractional_point)
            yield None

    def _initialize_root(self, root: Node[Branching]) -> Work:
        """Generate the first cuts from a good starting point, by solving the LP relaxation."""
        cache = self._search.cache
        incumbent = self._progress.best
        if incumbent is not None and not self._first_stage.integer.any():
            self._anchor = incumbent.x
        else:
            self._anchor = cache.start

        if not self._master.needs_root_relaxation:
            self._separator.make_pass(self._first_stage.snap(self._anchor))
            return

        has_saved_region = self._search.saved_state.resumed(REGION_PART) is not None
        if cache.lacks_start and not has_saved_region:
            first_pass, spread = yield from self._find_start(root)
        else:
            first_pass = yield from self._pass_with_recourse(root)
            spread = None
        if first_pass is not None:
            yield from self._solve_relaxation(root, first_pass, spread)

    def _find_start(
        self, root: Node[Branching]
    ) -> Generator[None, None, tuple[Pass | None, Floats | None]]:
        """Get near the optimum on a sample, in place of the expected-value problem's LP.

        Returns a pass at the point found, and how uncertain each of its variables is.
        """
        cache = self._search.cache
        clock = self._pool.clock
        began = clock.now
        self._bound_root_at(root, self._anchor)
        last_pass = yield from self._pass_with_recourse(root)
        if last_pass is None:
            return None, None

        level_method = LevelMethod(self._search, last_pass.x)
        for gap in _SAMPLE_GAPS:
            for _ in level_method.minimize(gap):
                # The LP that was given up would take longer than cuts take to replace it.
                cache.lp_seconds = max(cache.lp_seconds, clock.now - began)
                yield None
            self._anchor = level_method.best
            last_pass = (yield from self._pass_with_recourse(root)) or last_pass
            self._bound_root_at(root, last_pass.x)
        cache.start = last_pass.x
        cache.lacks_start = False
        return last_pass, level_method.spread

    def _bound_root_at(self, root: Node[Branching], x: Floats) -> None:
        """Give the relaxed master the cuts that are highest at `x`, and take its bound."""
        if np.isfinite(self._cuts.at(x).values).all() and _has_convex_part(self._search.objective):
            self._relaxation.take_cuts_at(x)
            self._raise_root_bound(root, self._relaxation.solve(root.box).bound)

    def _pass_with_recourse(self, root: Node[Branching]) -> Generator[None, None, Pass | None]:
        """Return a pass near the anchor in which every scenario LP has an optimum, or None.

        The trust region needs such a center. Feasibility cuts push the anchor until it is one.
        """
        while True:
            x = self._projection.solve(root.box, self._anchor).values
            if x is None or self._separator.has_finished_pass_at(x):
                return None
            result = self._separator.make_pass(x)
            if result.exact:
                return result
            self._anchor = _nearest_point_with_recourse(result, default=x)
            yield None

    def _raise_root_bound(self, root: Node[Branching], bound: float) -> None:
        """Note a bound on the convex part of the objective, if that bounds the objective too."""
        # Leaving out a probability can only lower the objective. A quantile may be negative.
        if not self._search.objective.formula.quantiles:
            self._tree.raise_bound(root, bound)

    def _solve_relaxation(
        self, root: Node[Branching], first_pass: Pass, spread: Floats | None
    ) -> Work:
        """Minimize the convex part of the objective over the LP relaxation, in a trust region.

        Any jumps are left out. Cuts do not depend on the measure, so they serve the jumps later.
        `spread` says how uncertain each variable of the starting point is, if that is known.
        """
        objective = self._search.objective
        if not _has_convex_part(objective):
            return

        trust_region = TrustRegion(
            self._search,
            master=self._relaxation,
            separator=self._separator,
            first_pass=replace(first_pass),  # A copy, because the trust region writes to it.
            spread=spread,
        )
        relaxation_is_exact = objective.is_convex and not self._first_stage.integer.any()
        gap = 0.0 if relaxation_is_exact else _ROOT_GAP
        for bound in trust_region.minimize(gap):
            self._raise_root_bound(root, bound)
            yield None

        self._anchor = trust_region.best.x
        # Propose the relaxation's optimum to the heuristics, as a point to start from.
        self._search.cache.proposals = Proposals(self._anchor[None], np.ones(1))

    def _bound_node(self, node: Node[Branching]) -> Generator[Wait | Step, None, Floats | None]:
        """Raise the node's bound, by solving the master and adding cuts in turn.

        Returns the fractional point to branch on. Returns None if the node has been pruned, has
        been put back among the open nodes, or has to be left with the bound that it has.
        """
        progress = self._progress
        tree = self._tree
        separator = self._separator
        while not progress.prunes(node.bound):
            yield None
            solution = self._solve_master(node.box)
            self._pseudo_costs.record_gain(node, solution.bound)
            tree.raise_bound(node, solution.bound)

            x = solution.x
            if x is None and solution.provisional:
                continue
            if x is None or progress.prunes(node.bound):
                return None
            if node.bound > tree.next_bound + progress.tolerance:
                # Passes are expensive. Spend them on the best node, which this one no longer is.
                tree.put_back(node)
                return None

            decision = self._first_stage.snap(x)
            is_fractional = np.abs(decision - x).max(initial=0) > INTEGRALITY
            if is_fractional:
                worth_resolving = separator.separate_fractional_point(x, solution.model_value)
                if not worth_resolving:
                    return x
            elif not separator.has_finished_pass_at(decision):
                separator.separate_decision(decision, solution.model_value)
                if self._master.enforces_integrality:
                    tree.put_back(node)  # So that each decision that is tried counts as a node.
                    return None
            elif not solution.provisional:
                # The scenario LPs have no more cuts for this decision, yet the master returns it.
                yield from self._join_extensive_form_if_cuts_are_weakened()
                was_excluded = self._evaluate_and_exclude(decision)
                if not was_excluded:
                    # The master cannot get past this point within its tolerances. Branching still
                    # can, if an integer variable is off by however little.
                    can_branch = np.any((decision != x) & self._first_stage.integer)
                    return x if can_branch else None
        return None

    def _join_extensive_form_if_cuts_are_weakened(self) -> Work:
        """Start the extensive form as well, if the master has had to weaken its cuts."""
        if self._master.has_weakened_cuts and not self._has_joined_extensive_form:
            self._has_joined_extensive_form = True
            yield from extensive.join(self._search, "a penalty makes the cuts too steep")

    def _solve_master(self, box: Box) -> MasterSolution:
        """Return the master's solution, or a point to cut at while the master can give none."""
        if self._master.needs_cuts_for_all_scenarios and not self._cuts.has_optimality_cut.all():
            nearest = self._projection.solve(box, self._anchor)
            return MasterSolution(nearest.bound, nearest.values)

        solution = self._master.solve(box)
        while solution.unbounded:
            # Cuts from further out may bound the master, so seek a new point in a growing region.
            region = self._grow_region_around_anchor(box)
            x = self._master.solve(region).x
            solution = self._master.solve(box)
            if solution.unbounded and x is not None and not self._separator.has_finished_pass_at(x):
                return MasterSolution(-math.inf, x)
        return solution

    def _grow_region_around_anchor(self, box: Box) -> Box:
        """Grow the radius around the anchor, and return `box` with its infinite sides at that."""
        center = np.clip(self._anchor, *box)
        grown_radius = _ANCHOR_RADIUS_GROWTH * self._anchor_radius
        largest_magnitude = np.abs(center).max(initial=0)
        self._anchor_radius = max(grown_radius, _LEAST_ANCHOR_RADIUS, largest_magnitude)
        if self._anchor_radius > LARGEST_RADIUS:
            raise NoBoundFromCuts
        lower = np.where(np.isfinite(box.lower), box.lower, center - self._anchor_radius)
        upper = np.where(np.isfinite(box.upper), box.upper, center + self._anchor_radius)
        return Box(lower, upper)

    def _evaluate_and_exclude(self, decision: Floats) -> bool:
        """Evaluate a decision that the cuts cannot rule out, and exclude it from the master.

        Returns whether it was excluded now. That is done only once, and only with integer recourse,
        where the first stage is known to be binary.
        """
        evaluation = self._search.evaluate(decision)
        key = decision.tobytes()
        if not self._pool.integer_recourse or key in self._excluded:
            return False
        self._excluded.add(key)
        # The master's bounds no longer cover this decision, so the tree has to keep one for it.
        self._tree.leave(self._search.value_lower_bound(evaluation))
        self._master.exclude(decision)
        return True

    def _look_for_incumbent(self, fractional_point: Floats | None) -> Work:
        """Round the node's point, and evaluate the decision that the LPs have rated best so far.

        Best-first search evaluates decisions late, and a run that is cut short needs an incumbent.
        """
        search = self._search
        node_count = self._tree.popped_count
        if fractional_point is not None:
            rounded = self._first_stage.snap(fractional_point)
            if not self._separator.has_finished_pass_at(rounded):
                self._separator.separate_decision(rounded, model_value=-math.inf)

        candidate = self._separator.best_decision
        if candidate is None:
            self._next_heuristic_node = _HEURISTIC_RETRY_FACTOR * node_count
            return
        if not search.can_afford_evaluation(candidate):
            self._next_heuristic_node = node_count + 1
            return

        wait = _HEURISTIC_WAIT_FACTOR * node_count
        if self._progress.best is not None:
            wait = min(wait, _LONGEST_HEURISTIC_WAIT)
        self._next_heuristic_node = node_count + wait
        if search.is_worth_evaluating(candidate):
            yield from search.try_decision(candidate.x)

    def finds_feasible_decision(self) -> bool:
        """Return whether feasibility cuts alone lead to a decision with recourse everywhere."""
        tried: set[bytes] = set()
        while True:
            x = self._projection.solve(self._first_stage.box, self._anchor).values
            if x is None or x.tobytes() in tried:
                return False
            tried.add(x.tobytes())

            feasibility_cuts = self._pool.run(FindFeasibilityCuts(x))
            if not feasibility_cuts:
                return self._is_feasible(self._first_stage.snap(x))
            stride = 1 + len(feasibility_cuts) // _MOST_FEASIBILITY_CUTS
            for cut in feasibility_cuts[::stride]:
                self._cuts.add_feasibility_cut(x, cut)

    def _is_feasible(self, decision: Floats) -> bool:
        """Return whether the extensive form has a solution with the first stage at `decision`."""
        program = self._search.extensive_form().program
        feasibility_problem = program.without_objective().within(decision, decision)
        return self._pool.solve(feasibility_problem, Request()).values is not None


def _has_convex_part(objective: Objective) -> bool:
    """Return whether anything is left to minimize once the jumps are left out."""
    return objective.is_convex or bool(objective.formula.mean or objective.formula.hinges)


def _nearest_point_with_recourse(failed_pass: Pass, default: Floats) -> Floats:
    """Return the nearest point at which one of the pass's infeasible scenarios has recourse.

    Returns `default` if no feasibility cut of the pass has come with such a point.
    """
    for cut in failed_pass.feasibility_cuts:
        if cut.nearest is not None:
            return cut.nearest
    return default
