"""A trust-region L-shaped method for the LP relaxation, after Linderoth and Wright (2003).

Cutting planes alone send the first stage from corner to corner, and each point costs a *pass* over
the scenario LPs. So the cutting-plane model is minimized only in a box around a center. If the
trial point achieves enough of the decrease that the model predicts, it becomes the center, which is
a serious step. Otherwise it is a null step, which only adds cuts. The box grows after good steps to
its boundary, and shrinks after several null steps.

This version departs from theirs as follows:

- Each variable has a radius of its own, in proportion to its size at the start.
- A pass stops once its cuts show that the trial point misses a descent target. That is the idea of
  on-demand accuracy (Wolf, Fábián, Koberstein and Suhl 2014).
- Far from the optimum, a sample of the scenarios decides whether a step is serious. Samples only
  steer. Bounds come from minimizing the model without the trust region, and incumbents from
  complete passes.
- *Caps*, the user's limits on risk, have the form  cap ≤ 0.  Steps minimize a *merit function*,
  whose penalty grows until the best point meets the caps::

      merit = objective + penalty · Σ max(cap + margin, 0)
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.search.benders.passes import Pass
from pyomo_meanrisk.search.saved_state import Arrays, UserUnits
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.search.tolerances import NOISE

from .master import ConvexMaster, NoBoundFromCuts
from .separator import Separator

#: The name under which a checkpoint has the region.
REGION_PART = "lshaped/trust_region"

# The size of the region.

#: The first radius, as a share of a variable's size. The starting point is expected to be good.
_INITIAL_RADIUS_SHARE = 0.1
#: The factor by which the region grows, so that a radius which is far too small costs few steps.
_EXPANSION = 2
#: The factor by which the region shrinks. It is gentle, since null steps improve the model too.
_CONTRACTION = 0.7
#: The region shrinks after this many null steps, which gives the new cuts a chance first.
_NULL_STEPS_TO_CONTRACT = 3
#: A step that is longer than this share of the radius has reached the boundary, but for rounding.
_BOUNDARY_SHARE = 0.99
#: An optimum further away than this is taken as a sign that there is none.
LARGEST_RADIUS = 1e7

# A step's *ratio* is its actual decrease over the decrease that the model has predicted.

#: A pass stops once the ratio is proven to be below this: the point is not worth the other LPs.
_TARGET_RATIO = 0.2
#: A step that is judged by a sample is serious above this ratio, which leaves room for the sample's
#: error. After a complete pass, any decrease will do.
_SAMPLED_SERIOUS_RATIO = _TARGET_RATIO / 4
#: Above this ratio the model has proved reliable, and a step to the boundary expands the region.
_EXPANSION_RATIO = 0.5
#: A region has nothing more to offer if it promises at most this share of the tolerance. The rest
#: of the tolerance is for what the model gains outside the region.
_NEGLIGIBLE_SHARE_OF_TOLERANCE = 0.5

# Samples and complete passes.

#: A sample is this share of the scenarios, so that several steps cost no more than one full pass.
_SAMPLE_SHARE = 0.15
#: A sample has at least this many scenarios, because the mean of fewer says too little.
_SMALLEST_SAMPLE = 30
#: A predicted decrease of at most this many tolerances is too fine to be judged by a sample.
_TOLERANCES_FOR_COMPLETE_PASS = 10
#: The next complete pass is due when the time in steps has grown by this factor, so that complete
#: passes get rarer as the run goes on.
_COMPLETE_PASS_TIME_GROWTH = 2
#: On top of that, it waits for this many times as long as the last complete pass took. So complete
#: passes take a small part of the time from the start.
_COMPLETE_PASS_SPACING = 6
#: With time left for fewer complete passes than this, all are complete, to end on an incumbent.
_FINAL_COMPLETE_PASSES = 4

# The time for the master.

#: The weight of the latest pass in the moving average of their times, which vary with the sample.
_PASS_SECONDS_SMOOTHING = 0.3
#: The master may seek a trial point for as long as this many passes take. Beyond that, a pass at a
#: rough point is the better use of the time.
_MASTER_SECONDS_IN_PASSES = 3
#: If the master finds no decrease in its time, the assumed time of a pass is multiplied by this, to
#: give it more.
_MASTER_TIME_GROWTH = 2
#: So that this ends, the step fails once that time is this many times the time of all steps.
_MOST_MASTER_PATIENCE = 100
#: While steps succeed, proving bounds may take this share of their time. It does not help them.
_BOUNDING_TIME_SHARE = 0.05

# The penalty on caps.

#: The first penalty per unit of excess. It is low, because a stiff penalty keeps steps short.
_INITIAL_PENALTY = 1.0
#: The factor by which the penalty grows, so that few increases reach the cap's multiplier.
_PENALTY_GROWTH = 4.0
#: The penalty stops growing here, or it would grow forever on caps that cannot be met.
_LARGEST_PENALTY = 1e6
#: The penalty grows once the remaining gap is at most this share of what the best point pays for
#: broken caps. Further steps are then unlikely to reach a point that meets them.
_GAP_SHARE_OF_PENALTY = 0.3
#: The margins inside the caps may cost this share of the gap, which leaves the rest to the steps.
_MARGIN_SHARE_OF_GAP = 0.25


class TrustRegion:
    """Minimizes a convex master's objective, from a complete pass at a feasible starting point.

    The values of all passes that it holds, `first_pass` included, are those of the merit function.
    `spread` says how uncertain each variable of that point is, if that is known.
    """

    def __init__(
        self,
        search: Search,
        master: ConvexMaster,
        separator: Separator,
        first_pass: Pass,
        spread: Floats | None = None,
    ) -> None:
        self._search = search
        self._clock = search.pool.clock
        self._master = master
        self._separator = separator
        self._box = search.pool.first_stage.box
        #: The objective, plus a penalty for broken caps once `minimize` has set one.
        self._merit = master.objective

        saved = search.saved_state.resumed(REGION_PART)
        if saved is not None:
            # The saved cuts have answered that pass without an LP, so its time says nothing.
            first_pass.seconds = max(first_pass.seconds, float(saved["pass_seconds"]))

        #: The complete pass with the least merit value.
        self.best = first_pass
        #: The pass at the center of the region, which may have solved only a sample.
        self._center = first_pass
        #: Half the width of the region, by variable.
        self._radius = _initial_radius(first_pass.x, self._box, spread)
        #: The null steps since the last serious step or contraction.
        self._null_step_count = 0

        #: The moving average of the seconds of a pass.
        self._pass_seconds = first_pass.seconds
        #: The seconds that all steps have taken, with their passes.
        self._step_seconds = first_pass.seconds
        #: The seconds that solving the master for bounds has taken.
        self._bounding_seconds = 0.0
        #: The value of `_step_seconds` from which a complete pass is due.
        self._complete_pass_due_at = _COMPLETE_PASS_SPACING * first_pass.seconds

        if saved is not None:
            self._resume(saved)
        search.saved_state.keep(REGION_PART, self._saved_form)

    def minimize(self, gap: float) -> Iterator[float]:
        """Solve the relaxation to the relative `gap`, and yield a proven bound after each step.

        The search's own gap applies if that is wider. The method also ends if it can get no
        further, and raises `NoBoundFromCuts` if the relaxation seems to be unbounded.
        """
        gap = max(gap, self._search.progress.gap)
        bound = -math.inf
        self._master.take_cuts_at(self._center.x)
        self._set_penalty(_INITIAL_PENALTY, gap)
        while True:
            tolerance = max(gap * abs(self.best.value), NOISE)
            began = self._clock.now
            made_progress = self._take_step(tolerance)
            self._step_seconds += self._clock.now - began

            if not made_progress and not self._center.exact:
                # The center looks optimal, but only by a sample. Check it on all scenarios.
                self._make_pass(self._center.x)
                self._center = self.best
                continue

            if not made_progress:
                bound = max(bound, self._prove_bound(seconds=math.inf))
            elif self._bounding_seconds < _BOUNDING_TIME_SHARE * self._step_seconds:
                bound = max(bound, self._prove_bound(seconds=self._pass_seconds))
            yield bound

            remaining_gap = self.best.value - bound
            is_stuck = False
            if not made_progress:
                has_expanded = self._expand()
                is_stuck = not has_expanded

            penalty_is_too_low = self._is_penalty_too_low(remaining_gap - tolerance)
            if is_stuck and not penalty_is_too_low:
                penalty_is_too_low = self._is_penalty_too_low(possible_gain=0)
            if penalty_is_too_low:
                self._set_penalty(_PENALTY_GROWTH * self._merit.penalty, gap)
            elif remaining_gap <= tolerance or is_stuck:
                return

    def _saved_form(self) -> Arrays:
        units = UserUnits(self._search)
        return {
            "center": units.x_to_user(self._center.x),
            "radius": units.x_to_user(self._radius),
            "pass_seconds": np.array(self.best.seconds),
        }

    def _resume(self, saved: Arrays) -> None:
        """Take up an earlier run's region. Its center counts as judged by a sample."""
        units = UserUnits(self._search)
        self._radius = units.x_from_user(saved["radius"])
        x = units.x_from_user(saved["center"])
        lower = self._search.evaluator.cuts.at(x).values
        if self._merit.value(x, lower) < self._merit.value(self.best.x, self.best.lower):
            self._center = Pass(x, lower, solved=np.zeros(len(lower), dtype=bool))

    def _take_step(self, tolerance: float) -> bool:
        """Minimize the model in the region, and take a serious or a null step to that point.

        Returns False if the region has nothing more to offer: the model promises a decrease that is
        small beside the `tolerance`, or its minimum is a point that has had its pass already.
        """
        center = self._center
        if not center.exact:
            self._correct_estimate(center)

        solution = self._master.solve(
            self._region(),
            value_to_beat=center.estimated_value,
            seconds=_MASTER_SECONDS_IN_PASSES * self._pass_seconds,
            merit=self._merit,
        )
        x = solution.x
        negligible_decrease = _NEGLIGIBLE_SHARE_OF_TOLERANCE * tolerance
        if x is None or center.estimated_value - solution.bound <= negligible_decrease:
            return False
        predicted_decrease = center.estimated_value - solution.model_value
        if predicted_decrease <= 0:
            # The master has run out of time before it found a decrease. Let it try for longer.
            self._pass_seconds *= _MASTER_TIME_GROWTH
            return self._pass_seconds < _MOST_MASTER_PATIENCE * self._step_seconds
        if self._separator.has_finished_pass_at(x):
            return False

        trial = self._make_pass(
            x,
            target=center.estimated_value - _TARGET_RATIO * predicted_decrease,
            sample_size=self._sample_size(predicted_decrease, tolerance),
        )
        ratio = (center.estimated_value - trial.estimated_value) / predicted_decrease
        if _is_serious_step(trial, ratio):
            self._center = trial
            self._null_step_count = 0
            at_boundary = np.any(np.abs(x - center.x) > _BOUNDARY_SHARE * self._radius)
            if ratio > _EXPANSION_RATIO and at_boundary:
                self._expand()
        else:
            self._null_step_count += 1
            if self._null_step_count >= _NULL_STEPS_TO_CONTRACT:
                self._radius = _CONTRACTION * self._radius
                self._null_step_count = 0
        return True

    def _region(self) -> Box:
        """Return the trust region: the part of the first stage's box within the radius."""
        lower = np.clip(self._center.x - self._radius, *self._box)
        upper = np.clip(self._center.x + self._radius, *self._box)
        return Box(lower, upper)

    def _expand(self) -> bool:
        """Expand the region, unless it spans the first stage's box. Return whether it has grown."""
        widths = self._box.upper - self._box.lower
        if np.any((self._radius > LARGEST_RADIUS) & np.isinf(widths)):
            raise NoBoundFromCuts
        if not np.any(self._radius < widths):
            return False
        self._radius = _EXPANSION * self._radius
        return True

    def _correct_estimate(self, sampled: Pass) -> None:
        """Raise the value that a sample has given a point, if later cuts prove it too low."""
        cost_bounds = self._search.evaluator.cuts.at(sampled.x).values
        model_value = self._merit.value(sampled.x, cost_bounds)
        sampled.estimated_value = max(sampled.estimated_value, model_value)

    def _sample_size(self, predicted_decrease: float, tolerance: float) -> float:
        """Return how many scenarios are to judge the next step, or +inf for a complete pass.

        Only complete passes give incumbents, and a run that is cut short needs a recent one.
        """
        if predicted_decrease <= _TOLERANCES_FOR_COMPLETE_PASS * tolerance:
            return math.inf
        time_is_nearly_up = self._clock.horizon < _FINAL_COMPLETE_PASSES * self.best.seconds
        if time_is_nearly_up or self._step_seconds > self._complete_pass_due_at:
            return math.inf
        return max(_SAMPLE_SHARE * len(self._search.pool.p), _SMALLEST_SAMPLE)

    def _make_pass(
        self, x: Floats, target: float = math.inf, sample_size: float = math.inf
    ) -> Pass:
        """Make a pass at `x`, give its cuts to the master, and update the best point.

        The pass stops once the merit value is proven to reach `target`, or after `sample_size`
        scenarios.
        """
        result = self._separator.make_pass(x, target, sample_size, objective=self._merit)
        self._master.take_cuts_at(result.x)
        self._pass_seconds *= 1 - _PASS_SECONDS_SMOOTHING
        self._pass_seconds += _PASS_SECONDS_SMOOTHING * result.seconds
        if result.exact:
            if result.value < self.best.value:
                self.best = result
            spacing = _COMPLETE_PASS_SPACING * result.seconds
            self._complete_pass_due_at = _COMPLETE_PASS_TIME_GROWTH * self._step_seconds + spacing
        return result

    def _prove_bound(self, seconds: float) -> float:
        """Return a lower bound from the master, without the trust region and the penalty."""
        began = self._clock.now
        solution = self._master.solve(self._box, value_to_beat=self.best.value, seconds=seconds)
        self._bounding_seconds = self._bounding_seconds + self._clock.now - began
        return solution.bound

    def _is_penalty_too_low(self, possible_gain: float) -> bool:
        """Return whether the best point breaks a cap, and pays far more than steps could gain."""
        merit = self._merit
        costs = self.best.lower
        if merit.penalty >= _LARGEST_PENALTY or not merit.breaks_a_cap(costs):
            return False
        negligible_gain = _GAP_SHARE_OF_PENALTY * merit.penalty * merit.excess(costs)
        return -math.inf < possible_gain <= negligible_gain

    def _set_penalty(self, penalty: float, gap: float) -> None:
        """Set the merit function's penalty, and recompute the center's and the best point's values.

        The penalty begins a margin inside each cap, so that points near the optimum meet the caps.
        """
        merit = self._merit
        if merit.caps:
            best = self.best
            unpenalized = merit.formula.value(best.lower, merit.p) + float(merit.outside @ best.x)
            affordable_loss = _MARGIN_SHARE_OF_GAP * gap * abs(unpenalized)
            margin = affordable_loss / (penalty * len(merit.caps))
            self._merit = replace(merit, penalty=penalty, margin=margin)
        for held in {self._center, self.best}:
            held.value = self._merit.value(held.x, held.lower)
            held.estimated_value = held.value


def _initial_radius(x: Floats, box: Box, spread: Floats | None) -> Floats:
    """Return each variable's first radius: a share of its size at `x`, or of its range if less.

    A variable that is small or zero counts with the mean size of the nonzero ones, so it can move.
    A known `spread` of the variables says that better.
    """
    sizes = np.abs(x)
    if spread is not None and (spread > 0)[box.lower < box.upper].all():
        return np.maximum(_INITIAL_RADIUS_SHARE * sizes, spread)
    usual_size = float(sizes[sizes > 0].mean()) if sizes.any() else 1.0
    sizes = np.maximum(sizes, usual_size)
    return _INITIAL_RADIUS_SHARE * np.minimum(sizes, box.upper - box.lower)


def _is_serious_step(trial: Pass, ratio: float) -> bool:
    """Return whether a trial point with this ratio of actual to predicted decrease is accepted."""
    if trial.exact:
        return ratio > 0
    if trial.finished:  # Some scenario has infeasible recourse there, or its LP has failed.
        return False
    return ratio > _SAMPLED_SERIOUS_RATIO
