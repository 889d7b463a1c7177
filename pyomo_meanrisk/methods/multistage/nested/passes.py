"""A pass of nested Benders: forward to the leaves for states, and backward to the root for cuts.

The forward pass solves one stage at a time, and goes on from at most `breadth` states of each
future. If an LP is infeasible, it adds a feasibility cut and steps back, but only so often: a poor
state can need very many such cuts, which a better one would never touch. A pass that leaves nothing
out is *whole*, and gives a plan for the entire tree.

The backward pass gives each trial state a cut: its children's bounds and slopes, weighted by the
risk-adjusted probabilities at which the measure takes its value.
"""

import math
from collections import defaultdict

import numpy as np

from pyomo_meanrisk.measures import Formula
from pyomo_meanrisk.methods.multistage.search import TreeSearch
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.problem.numerics.huge_bounds import HUGE
from pyomo_meanrisk.problem.trees.plan import Plan
from pyomo_meanrisk.problem.trees.scaling import without_bounds_from
from pyomo_meanrisk.scheduling.background_solve import request_for_gap
from pyomo_meanrisk.subproblems.solvers.request import Solution

from .batches import Answer
from .node_lp import FIRST_RADIUS, point_in_a_box
from .stages import Future, future_of_root, lay_out
from .tasks import send_stages, solve_batches
from .visits import KnownTrialStates, TrialState, Visit, in_batches, plan_of

NAME = "nested"

#: The cuts that are left out for gaining too little, and the gap of a root with integer variables,
#: may each use up this share of the gap that is asked for.
_GAP_SHARE = 0.25
#: A pass that has run out of steps back gives the next one this many times as many.
_PATIENCE_GROWTH = 1.5


class Failure(Exception):
    """Nested Benders cannot go on. The message completes a note to the user."""


class NestedPasses:
    """Makes the passes of one search, and keeps the cuts and the answers between them."""

    def __init__(self, search: TreeSearch) -> None:
        self._search = search
        recursion = search.objective.recursion()
        self._tree = without_bounds_from(recursion.tree, HUGE)
        self._formulas = recursion.formulas
        self._stages = lay_out(self._tree)
        self._known = [KnownTrialStates(stage) for stage in self._stages[:-1]]
        self._root = Visit(
            program=int(self._tree.stages[0].program_of[0]),
            future=future_of_root(self._tree, self._stages),
            state=np.zeros(0),
        )
        #: The steps back that a forward pass may take. After those it leaves infeasible states out.
        self._most_steps_back = len(self._stages)
        self._rng = np.random.default_rng(0)
        #: The radius of the box in which an unbounded LP is solved.
        self.radius = FIRST_RADIUS
        #: Whether the root's integer variables may be fractional.
        self.is_root_relaxed = False
        #: By stage, the visits of the present pass, and the trial states that it has gone on from.
        self._layers: list[list[Visit]] = []
        self._trials: list[list[TrialState]] = []
        send_stages(search.executor, self._stages)

    @property
    def bound(self) -> float:
        """The lower bound from the root's last LP or MILP."""
        return -math.inf if self._root.answer is None else self._root.answer.bound

    def has_used_a_box(self) -> bool:
        """Return whether an LP of the last pass, which has ended, proves nothing."""
        answers = (visit.answer for visits in self._layers for visit in visits)
        return any(answer is not None and answer.bound == -math.inf for answer in answers)

    def relax_root(self, is_relaxed: bool) -> None:
        """Say whether the next passes take the root's LP relaxation."""
        self.is_root_relaxed = is_relaxed
        self._root.answer = None

    def forward(self, breadth: float) -> bool:
        """Go down to the leaves, and return whether the pass is whole.

        If the problem is infeasible, the search learns that, and the clock stops.
        """
        self._layers = [[self._root]]
        self._trials = []
        has_all = [True]  # By layer, whether it has every child of the layer before.
        steps_back = 0
        while self._layers[-1]:
            t = len(self._layers) - 1
            self._solve(t)
            if any(visit.is_infeasible for visit in self._layers[t]):
                feasible = self._cut_off_last_layer()
                has_all.pop()
                steps_back += 1
                if steps_back > self._most_steps_back:
                    self._go_on_from(feasible)
                    has_all.append(False)
            elif t == len(self._stages) - 1:
                break
            else:
                reached = self._known[t].reached_by(self._layers[t])
                self._go_on_from(self._at_most(breadth, reached))
                has_all.append(len(self._trials[t]) == len(reached))
        if steps_back > self._most_steps_back:
            self._most_steps_back = math.ceil(_PATIENCE_GROWTH * self._most_steps_back)
        return all(has_all)

    def plan(self) -> Plan:
        """Return the plan of a forward pass that was whole, and forget older passes."""
        for known in self._known:
            known.forget_older()
        plan = plan_of(self._tree, self._stages, self._layers)
        return plan.cut_to(self._search.tree).rounded(self._search.tree)

    def backward(self) -> int:
        """Go back up to the root, and return the number of new cuts."""
        least_gain = _GAP_SHARE * self._search.progress.tolerance / len(self._trials)
        count = 0
        for t in reversed(range(len(self._trials))):
            for trial in self._trials[t]:
                count += _add_optimality_cut(trial, self._formulas[t], least_gain)
            self._solve(t)
        return count

    def _at_most(self, breadth: float, trials: list[TrialState]) -> list[TrialState]:
        """Return `breadth` of each future's trial states, drawn at random, or all that it has."""
        by_future = defaultdict(list)
        for trial in trials:
            by_future[trial.future].append(trial)
        chosen = []
        for members in by_future.values():
            if len(members) > breadth:
                drawn = self._rng.choice(len(members), int(breadth), replace=False)
                chosen += [members[k] for k in sorted(drawn)]
            else:
                chosen += members
        return chosen

    def _go_on_from(self, trials: list[TrialState]) -> None:
        """Add a layer with the children of some trial states of the last one."""
        self._trials.append(trials)
        self._layers.append([child for each in trials for child in each.visit_children()])

    def _cut_off_last_layer(self) -> list[TrialState]:
        """Drop the last layer, and cut off the states that leave one of its LPs infeasible.

        Return the other trial states that have led to it.
        """
        self._layers.pop()
        if not self._layers:
            if self._search.progress.best is not None:
                raise Failure("its feasibility cuts ruled out a feasible plan")
            self._search.progress.update_dual_bound(math.inf, NAME)
            self._search.clock.check()
        trials = self._trials.pop()
        first_new_cut: dict[Future, int] = {}
        for trial in trials:
            future = trial.future
            _cut_off(trial, since=first_new_cut.setdefault(future, len(future.cuts.limits)))
        return [trial for trial in trials if not trial.is_cut_off]

    def _solve(self, t: int) -> None:
        """Solve the visits of stage `t` that have no answer under the present cuts."""
        stage = self._stages[t]
        visits = [visit for visit in self._layers[t] if not visit.is_solved(stage)]
        if not visits:
            return
        if t == 0 and self._tree.root.integer.any() and not self.is_root_relaxed:
            answers = [self._solve_root_milp()]
        else:
            visits, batches = in_batches(visits, stage)
            answers = solve_batches(self._search.executor, t, batches, self.radius)
        for visit, answer in zip(visits, answers, strict=True):
            if answer.point is None and answer.feasibility_cut is None:
                raise Failure(f"the solver failed on a node of stage {t + 1}")
            visit.settle(answer)
        if t == 0:
            self._search.progress.update_dual_bound(self.bound, NAME)

    def _solve_root_milp(self) -> Answer:
        """Solve the root with its integer variables, by the user's solver."""
        assert self._root.future is not None
        cuts = self._root.future.cuts
        program = self._stages[0].with_cuts(self._root.program, cuts)
        solution = self._solve_milp(program)
        if solution.infeasible:
            return Answer(feasibility_cut=np.ones(1))
        if not solution.unbounded:
            return Answer(solution.values, solution.bound if cuts.bounds_theta else -math.inf)
        return Answer(point_in_a_box(program, self.radius, self._solve_milp))

    def _solve_milp(self, program: Program) -> Solution:
        context = self._search.executor.context
        request = request_for_gap(_GAP_SHARE * self._search.progress.gap)
        [solution] = context.map(lambda only: context.solver.solve(only, request), [program])
        return solution


def _cut_off(trial: TrialState, since: int) -> None:
    """Add the deepest feasibility cut of a trial state's children, if any has one.

    That is not needed if one of the future's cuts from the number `since` on rules the state out.
    """
    answers = [child.answer for child in trial.children if child.answer is not None]
    cuts = [answer.feasibility_cut for answer in answers if answer.feasibility_cut is not None]
    if not cuts:
        return
    if trial.is_cut_off:
        raise Failure("its feasibility cuts were lost in the solver's tolerance")
    trial.is_cut_off = True
    future = trial.future
    if future.cuts.are_met(np.append(trial.state, 0), since):
        deepest = max(cuts, key=lambda cut: cut @ np.append(trial.state, 1))
        future.cuts = future.cuts.with_feasibility_cut(deepest)


def _add_optimality_cut(trial: TrialState, formula: Formula, least_gain: float) -> bool:
    """Add the cut at a trial state if it raises θ by more than `least_gain`, and say if it does."""
    answers = [child.answer for child in trial.children if child.answer is not None]
    bounds = np.array([answer.bound for answer in answers])
    if not np.isfinite(bounds).all():
        return False
    future = trial.future
    weights, _constant = formula.support(bounds, future.probabilities)
    value = float(weights @ bounds)
    if value <= future.cuts.least_theta(trial.state) + least_gain:
        return False
    slopes = weights @ np.array([answer.slopes for answer in answers])
    future.cuts = future.cuts.with_optimality_cut(trial.state, value, slopes)
    return True
