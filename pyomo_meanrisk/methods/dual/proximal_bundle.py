"""The proximal bundle method, which maximizes the Lagrangian dual function over one box.

The method follows Kiwiel (1990). It keeps a *stability center*, and a *bundle* of cuts that model
the dual function from above. Each iteration does this:

1. The master problem maximizes the model near the center, which gives a trial point and a
   predicted gain. If that gain is too small, the method stops.
2. One *pass* solves all subproblems at the trial point, and their cuts join the bundle.
3. If the true gain is a fair part of the predicted one, the center moves to the trial point: a
   *serious step*. Otherwise it stays, and only the model has improved: a *null step*.
4. The step length, which is the inverse of Kiwiel's proximity weight, is updated by safeguarded
   quadratic interpolation.

These are the main departures from the original. The model has separate cuts for each subproblem.
The subproblems are MILPs that are solved inexactly, and more exactly when their gaps hold the bound
back. Longer steps are tried before the method stops. And a child node starts from its parent's
center and cuts.

The dual variables are the *multipliers* of the nonanticipativity constraints, the *risk weights*
that linearize the risk measure, and one *limit multiplier* for each limit on risk. A limit in the
form  formula ≤ 0  is called a *cap*. Each *hinge*, a convex risk term such as CVaR, has risk
weights of its own. The first stage that a subproblem chooses is its *proposal*.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.measures import Formula
from pyomo_meanrisk.search.evaluation import Evaluation
from pyomo_meanrisk.search.proposals import Scales, scales_of
from pyomo_meanrisk.search.tolerances import NOISE
from pyomo_meanrisk.subproblems.tasks.lagrangian import SubproblemSolutions

from .bundle import Bundle
from .dual_function import DualFunction, DualPoint, DualValue
from .proximal_master import MasterSolution, solve_master

# Serious and null steps, and when to stop.

#: A step is serious if it achieves more than this fraction of the predicted gain. The fraction is
#: small because a pass is too dear to throw away a real gain.
_SERIOUS_FRACTION = 0.05
#: The method has levelled off after this many steps in a row without a better bound.
_PATIENCE = 10
#: One more such step is allowed per this many first-stage variables, since those need more cuts.
_VARIABLES_PER_EXTRA_STEP = 2
#: Over a box with no feasible decision, multipliers grow without end. Beyond this size they drown
#: the costs in rounding errors.
_MAX_MULTIPLIER = 1e10

# The step length.

#: A step that achieves more than this fraction of the predicted gain shows that the model can be
#: trusted further out.
_GOOD_FRACTION = 0.4
#: The step length is divided by at least this, so that one lucky step makes it at most tenfold.
_MIN_GROWTH_DIVISOR = 0.1
#: After a step that lost ground, the next is at most this fraction as long. That is more than the
#: half which interpolation suggests, since the new cuts also hold the next step back.
_SHRINKING = 0.7
#: The next step is at least this fraction as long, so that one bad step does not stall the method.
_MIN_SHRINKING = 0.25
#: The multiples of the step length that are tried before the method stops. Each costs a master
#: problem, but no pass.
_LENGTHENING_FACTORS = (10, 100, 1e3, 1e4)
#: A longer step is taken if it predicts this many times the tolerance, and so is clearly worth it.
_LONGER_STEP_GAIN = 2
#: Lengthening goes on while a tenfold step multiplies the predicted gain by at least this. Less
#: shows that the model is flattening out.
_MIN_GAIN_GROWTH = 5
#: Lengthening also ends at this fraction of the wanted gain, which no factor could make up for.
_HOPELESS_FRACTION = 1e-5
#: A child's step length falls as the square of the fraction of cuts that it keeps, but counts at
#: least this fraction, so that it does not start with tiny steps.
_MIN_KEPT_FRACTION = 0.2

# The accuracy of the subproblems.

#: A first pass, which has no bound to go by, is solved to this fraction of the user's relative gap.
#: That leaves most of the gap for the duality gap.
FIRST_PASS_GAP_FRACTION = 0.25
#: Later passes need be no more exact than the search's absolute tolerance, divided by this.
_TOLERANCE_DIVISOR = 10
#: Nor need they be more exact than the predicted gain divided by this, which is the margin that a
#: serious step must clear anyway.
_GAIN_DIVISOR = 20
#: The least absolute gap that is asked of a subproblem, since a solver cannot prove a gap of zero.
_MIN_ABSOLUTE_GAP = NOISE / 100
#: The subproblems' gaps hold the bound back if they sum to this many times what can be tolerated.
_EXCESSIVE_GAP_FACTOR = 2
#: Their node limit is then multiplied by this, so that few repeated passes are needed.
_NODE_LIMIT_GROWTH = 5
#: From this node limit on, branching on the first stage is the better use of the time.
_MAX_NODE_LIMIT = 100_000

# Other uses of the master problem and its solution.

#: A bound above this proves infeasibility. It is safely above the solver's tolerances.
_INFEASIBILITY_MARGIN = 10 * NOISE
#: The master moves multiplier k in steps of  step length / scale of x_k.  So multiplying the first
#: stage's scales by this pins the multipliers.
_PINNING_FACTOR = 1e4
#: With the multipliers pinned, the other dual variables get this multiple of the step length, since
#: they have to catch up in one step.
_PINNED_STEP_FACTOR = 10
#: A point is part of the primal solution if it has more than this fraction of its group's weight.
#: An interior-point method leaves no weight at exactly zero.
_MIN_PRIMAL_FRACTION = 1e-5


class WarmStart(NamedTuple):
    """The final state of a bundle method, for a child node or a later search to start from."""

    #: The stability center.
    point: DualPoint
    #: These three are the attributes of `ProximalBundle` of the same names.
    bundle: Bundle
    scales: Scales
    step_length: float
    #: The function that was maximized, and its subproblems' solutions at the center. A warm start
    #: from a checkpoint has neither.
    dual: DualFunction | None = None
    solutions: SubproblemSolutions | None = None


class ProximalBundle:
    """Maximizes a dual function, by one iteration for each call of `step`."""

    #: The stability center, with the solutions of the subproblems there.
    center: DualValue
    #: The cuts that model the dual function.
    bundle: Bundle
    #: The usual spread of the first stage and of the costs, by which the master scales its steps.
    scales: Scales
    #: How far the master may go from the center, in units of cost.
    step_length: float

    def __init__(self, dual: DualFunction, warm_start: WarmStart | None = None) -> None:
        """Make a first pass, at the center of `warm_start` or else at the origin."""
        self.dual = dual
        self._search = dual.search
        self._scenario_group = dual.search.pool.group
        #: The number of passes after the first.
        self.pass_count = 0
        self._steps_without_gain = 0
        #: The bundle of the latest master problem, and the weights that it gave those cuts.
        self._latest_master: tuple[Bundle, Floats] | None = None

        if warm_start is None:
            self._start_at_origin()
        else:
            self._start_from(warm_start)
        #: The best bound so far. A null step can raise it above the center's.
        self.bound = self.center.bound

    def step(self, tolerance: float) -> bool:
        """Take one serious or null step, and return whether the method can go on.

        The method ends, without a step, once no gain above `tolerance` is in sight.
        """
        if len(self.bundle) == 0 or self._has_levelled_off():
            return False

        # Solve the master problem, and test whether to stop.
        master = self._solve_master(self.step_length)
        center_bound = self.center.bound
        if math.isfinite(center_bound) and master.predicted_gain <= tolerance:
            longer = self._try_longer_steps(master, wanted_gain=_LONGER_STEP_GAIN * tolerance)
            if longer is None:
                # The center is optimal, unless more exact subproblems raise its bound.
                return self._tighten_subproblems(tolerance)
            master = longer
        if _has_diverged(master.point):
            return False

        # Evaluate the trial point, and update the bundle.
        self.bundle = self.bundle.aged(master.cut_weights, self.dual.group_probabilities)
        best_bound = self.bound
        trial = self._evaluate(master.point, master.predicted_gain)
        if self.bound > best_bound:
            self._steps_without_gain = 0
        else:
            self._steps_without_gain += 1

        if not math.isfinite(center_bound):
            # From a center that has no bound, any step is progress.
            self.center = trial
        elif trial.bound > center_bound + _SERIOUS_FRACTION * master.predicted_gain:
            # A serious step.
            self.center = trial
            self._update_step_length(trial.bound - center_bound, master.predicted_gain)
        else:
            # A null step. The step length stays if inexact subproblems may be the cause.
            were_inexact = self._tighten_subproblems(master.predicted_gain)
            if not were_inexact:
                self._update_step_length(trial.bound - center_bound, master.predicted_gain)
        return True

    def try_point(self, point: DualPoint) -> bool:
        """Evaluate an admissible `point`, and move the center there if its bound is better.

        Returns whether the center has moved.
        """
        trial = self._evaluate(point, predicted_gain=0.0)
        is_better = trial.bound > self.center.bound
        if is_better:
            self.center = trial
        return is_better

    def point_with(self, multipliers: Floats) -> DualPoint:
        """Return an admissible point with `multipliers` that come from another method.

        Its risk weights and limit multipliers are those that the model finds best for them.
        """
        point = self.dual.project(self.center.point._replace(multipliers=multipliers))
        has_other_variables = len(point.risk_weights) > 0 or len(point.limit_multipliers) > 0
        if not has_other_variables or len(self.bundle) == 0:
            return point
        master = solve_master(
            self.bundle,
            self.dual,
            center=point,
            scales=self.scales._replace(x=_PINNING_FACTOR * self.scales.x),
            step_length=_PINNED_STEP_FACTOR * self.step_length,
        )
        return master.point

    def add_cuts_from(self, evaluation: Evaluation) -> None:
        """Add an evaluated decision to the bundle. It is a feasible point of every subproblem."""
        group_count = len(self.dual.group_probabilities)
        unused_bounds = np.zeros(group_count)
        copies = np.tile(evaluation.x, (group_count, 1))
        is_ray = np.zeros(group_count, dtype=bool)
        solutions = SubproblemSolutions(unused_bounds, copies, evaluation.upper, is_ray)
        self.bundle += Bundle.of(solutions, self._scenario_group).within(self.dual.box)

    def weighted_proposals(self) -> tuple[Floats, Floats]:
        """Return the first stages that the master problem combines, and weights that sum to 1.

        At the dual's optimum, their average solves the convexified primal problem. Before the
        first master problem, these are the subproblems' first stages at the center.
        """
        if self._latest_master is not None:
            bundle, cut_weights = self._latest_master
            min_weights = _MIN_PRIMAL_FRACTION * self.dual.group_probabilities[bundle.group]
            is_used = ~bundle.is_ray & (cut_weights > min_weights)
            if is_used.any():
                weights = cut_weights[is_used]
                return bundle.x[is_used], weights / weights.sum()
        return self.dual.proposals(self.center)

    def proves_infeasible(self) -> bool:
        """Return whether the center proves that the box has no feasible decision.

        In an infeasible box the dual is unbounded, and the center runs off along a ray. One pass
        evaluates the center's direction under an objective of zero. Every feasible decision would
        have a value of at most 0 there, so a positive bound shows that none exists.
        """
        point = self.center.point
        feasibility_dual = replace(self.dual, formula=Formula(0.0))
        # With no objective, the multipliers have to sum to zero.
        surplus = point.multipliers.sum(axis=0)
        multipliers = point.multipliers - np.outer(feasibility_dual.group_probabilities, surplus)
        norm = np.abs(multipliers).sum() + point.limit_multipliers.sum()
        if norm == 0:
            return False

        objective_hinge_count = len(self.dual.formula.coupled)
        weights_of_limits = point.risk_weights[objective_hinge_count:]
        direction = DualPoint(
            multipliers=multipliers / norm,
            risk_weights=tuple(weights / norm for weights in weights_of_limits),
            limit_multipliers=point.limit_multipliers / norm,
        )
        return feasibility_dual.evaluate(direction).bound > _INFEASIBILITY_MARGIN

    def warm_start(self) -> WarmStart:
        """Return the present state, for another bundle method to start from."""
        return WarmStart(
            point=self.center.point,
            bundle=self.bundle,
            scales=self.scales,
            step_length=self.step_length,
            dual=self.dual,
            solutions=self.center.solutions,
        )

    # The first pass

    def _start_at_origin(self) -> None:
        """Solve the wait-and-see problem, and take the scales from the spread of its solutions."""
        dual = self.dual
        gap = FIRST_PASS_GAP_FRACTION * self._search.progress.gap
        self.center = dual.evaluate(dual.origin(), gap=gap)
        self.bundle = Bundle.of(self.center.solutions, self._scenario_group)

        proposals, weights = dual.proposals(self.center)
        costs = self.center.solutions.costs
        scales = scales_of(dual.box, proposals, weights, costs, self._search.pool.p)
        # The first step divides the costs' spread among the multipliers. The risk weights get as
        # much as all of those together, or with a large first stage they would barely move. The
        # proximal term is a sum of squares, so n variables together count √n times as much as one.
        free_count = max(int((dual.box.lower < dual.box.upper).sum()), 1)
        self.step_length = scales.cost / free_count
        self.scales = scales._replace(cost=scales.cost / math.sqrt(free_count))

    def _start_from(self, parent: WarmStart) -> None:
        """Start at the center of `parent`, with those of its cuts that hold in this box."""
        dual = self.dual
        point = parent.point
        origin = dual.origin()
        same_hinge_count = len(point.risk_weights) == len(origin.risk_weights)
        same_limit_count = len(point.limit_multipliers) == len(origin.limit_multipliers)
        if not (same_hinge_count and same_limit_count):
            point = origin._replace(multipliers=point.multipliers)

        differs_only_in_box = (
            parent.dual is not None
            and parent.dual.search is dual.search
            and parent.dual.formula == dual.formula
            and parent.dual.caps == dual.caps
        )
        if differs_only_in_box:
            parent_solutions = parent.solutions
        else:
            parent_solutions = None
            point = dual.project(point)
        self.center = dual.evaluate(
            point, absolute_gap=self._subproblem_gap(0.0), parent_solutions=parent_solutions
        )

        kept = parent.bundle.within(dual.box)
        self.bundle = kept + Bundle.of(self.center.solutions, self._scenario_group)
        self.scales = parent.scales
        # The step length suited a model with all those cuts, and would overshoot with fewer.
        kept_fraction = len(kept) / max(len(parent.bundle), 1)
        self.step_length = parent.step_length * max(kept_fraction, _MIN_KEPT_FRACTION) ** 2

    # The parts of an iteration

    def _has_levelled_off(self) -> bool:
        """Return whether too many steps in a row have brought no better bound."""
        patience = _PATIENCE + len(self.scales.x) // _VARIABLES_PER_EXTRA_STEP
        return self._steps_without_gain >= patience

    def _solve_master(self, step_length: float) -> MasterSolution:
        """Solve the master problem around the center, and remember its weights on the cuts."""
        master = solve_master(
            self.bundle,
            self.dual,
            center=self.center.point,
            scales=self.scales,
            step_length=step_length,
        )
        self._latest_master = (self.bundle, master.cut_weights)
        return master

    def _try_longer_steps(self, short: MasterSolution, wanted_gain: float) -> MasterSolution | None:
        """Look for a step length that predicts `wanted_gain`, adopt it, and return its solution.

        A `short` step predicts little wherever it starts, so it does not show that the center is
        optimal. Returns None if longer steps do show that.
        """
        previous_gain = short.predicted_gain
        for factor in _LENGTHENING_FACTORS:
            master = self._solve_master(factor * self.step_length)
            gain = master.predicted_gain
            if gain > wanted_gain:
                self.step_length *= factor
                return master
            if gain < max(_MIN_GAIN_GROWTH * previous_gain, _HOPELESS_FRACTION * wanted_gain):
                break
            previous_gain = gain
        return None

    def _evaluate(self, point: DualPoint, predicted_gain: float) -> DualValue:
        """Make a pass at `point`, add its cuts to the bundle, and update the best bound."""
        value = self.dual.evaluate(point, absolute_gap=self._subproblem_gap(predicted_gain))
        self.pass_count += 1
        self.bundle += Bundle.of(value.solutions, self._scenario_group)
        self.bound = max(self.bound, value.bound)
        return value

    def _subproblem_gap(self, predicted_gain: float) -> float:
        """Return the absolute gap for a pass. Far from the optimum, it can be wide."""
        return max(
            self._search.progress.tolerance / _TOLERANCE_DIVISOR,
            predicted_gain / _GAIN_DIVISOR,
            _MIN_ABSOLUTE_GAP,
        )

    def _tighten_subproblems(self, tolerance: float) -> bool:
        """Evaluate the center again with more nodes, if the subproblems' gaps hold the bound back.

        The model comes from the subproblems' solutions, and the center's value from their bounds.
        So the difference is the sum of their gaps. Returns whether a pass was made, which needs
        that sum to be well above `tolerance`.
        """
        dual = self.dual
        point = self.center.point
        model_value = self.bundle.model_values(dual, point).sum()
        model_value += dual.lagrangian(point.limit_multipliers).constant
        total_gap = model_value - self.center.bound
        tolerable_gap = max(tolerance, self._subproblem_gap(tolerance))
        if total_gap > _EXCESSIVE_GAP_FACTOR * tolerable_gap and dual.node_limit < _MAX_NODE_LIMIT:
            self.dual = replace(dual, node_limit=_NODE_LIMIT_GROWTH * dual.node_limit)
            self.try_point(point)
            return True
        return False

    def _update_step_length(self, gain: float, predicted_gain: float) -> None:
        """Lengthen the step after a good `gain`, and shorten it after a loss.

        With  ratio = gain / predicted_gain,  the step length is multiplied by::

            1 / max(1 − ratio, _MIN_GROWTH_DIVISOR)          if ratio > _GOOD_FRACTION
            max(_SHRINKING / (1 − ratio), _MIN_SHRINKING)    if ratio < 0

        Both are multiples of  1 / (2 (1 − ratio)),  the top of the parabola that starts with the
        predicted slope and passes through the true gain.
        """
        ratio = gain / predicted_gain
        if ratio > _GOOD_FRACTION:
            self.step_length *= 1 / max(1 - ratio, _MIN_GROWTH_DIVISOR)
        elif ratio < 0:
            self.step_length *= max(_SHRINKING / (1 - ratio), _MIN_SHRINKING)


def _has_diverged(point: DualPoint) -> bool:
    """Return whether some multiplier of `point` is too large to compute with."""
    multipliers = np.append(point.multipliers, point.limit_multipliers)
    return bool((np.abs(multipliers) > _MAX_MULTIPLIER).any())
