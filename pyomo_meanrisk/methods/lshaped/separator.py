"""Separation for the L-shaped method: where to solve the scenario LPs, and how many of them.

A *pass* solves the scenario LPs at one first-stage point, and stores their cuts. Passes take most
of the method's time, so the separator saves on them in three ways:

- A pass stops once its cuts prove that the point cannot beat the best decision known.
- At a *decision*, a point that is integer where it must be, only a sample of the scenarios is
  solved at first. The sample grows each time that the master comes back to the decision.
- At fractional points, where branching is the alternative, passes are made only while they pay.
"""

import math
from dataclasses import replace

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk._switches import is_on
from pyomo_meanrisk.search.benders.passes import Pass
from pyomo_meanrisk.search.objective import Objective
from pyomo_meanrisk.search.search import Search

from .master import NoBoundFromCuts

#: Samples at a decision grow from one scenario, and one more for every this many. They start small
#: because the cuts of a few scenarios mostly send the master elsewhere.
_SCENARIOS_PER_SAMPLED_ONE = 500
#: Each visit to a decision, the first included, multiplies its sample by this, so that a good
#: decision has had all scenarios after a few visits.
_SAMPLE_GROWTH = 4
#: A sample of more than this many times all scenarios shows that the master keeps coming back
#: although passes stop at the cutoff. The next pass then goes to the end.
_STALLED_SAMPLE_FACTOR = 16

#: The *payoff* of a pass at a fractional point is the share of the node's gap that it closes. Above
#: this payoff the master is solved again. Otherwise cutting has tailed off, and the node branches.
_PAYOFF_TO_RESOLVE = 0.2
#: While the average payoff is below this, passes at fractional points are not worth their time.
_LEAST_AVERAGE_PAYOFF = 0.1
#: The weight of the latest payoff in the average. It is low, so that one poor pass decides little.
_PAYOFF_SMOOTHING = 0.2
#: After this many skipped points in a row a pass is made anyway, to see whether they pay again.
_MOST_SKIPPED_POINTS = 20


class Separator:
    """Makes the L-shaped method's passes, and remembers the best decision that has had one."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._first_stage = search.pool.first_stage
        #: The complete pass at the decision that the scenario LPs have given the least objective.
        self.best_decision: Pass | None = None
        #: The points at which a pass has finished, as bytes.
        self._finished_points: set[bytes] = set()
        #: By the bytes of a decision, the size of the last sample there.
        self._sample_sizes: dict[bytes, float] = {}
        self._cuts_fractional_points = is_on("fractional_cuts")
        #: The moving average of the payoffs at fractional points. It starts out hopeful.
        self._average_payoff = 1.0
        #: The fractional points that have been skipped since the last one that had a pass.
        self._skipped_point_count = 0

    def has_finished_pass_at(self, x: Floats) -> bool:
        """Return whether a pass at `x` has finished, so that the LPs have no more cuts there."""
        return self._without_noise(x).tobytes() in self._finished_points

    def make_pass(
        self,
        x: Floats,
        target: float = math.inf,
        sample_size: float = math.inf,
        objective: Objective | None = None,
    ) -> Pass:
        """Solve scenario LPs at `x`, and store their cuts.

        The pass stops early once the cuts show that `objective`, by default the search's, reaches
        `target` at `x`, or once it has solved `sample_size` scenarios. Raises `NoBoundFromCuts` if
        some scenario's LP is unbounded, or for another reason gives no cut of either kind.
        """
        search = self._search
        x = self._without_noise(x)
        result = search.evaluator.relax(x, objective or search.objective, target, sample_size)
        if result.unbounded:
            search.unbounded = result.unbounded
            raise NoBoundFromCuts
        if not result.finished:
            return result
        self._finished_points.add(x.tobytes())
        if result.feasibility_cuts:
            return result

        some_scenario_has_no_cut = not search.evaluator.cuts.has_optimality_cut.all()
        is_decision = np.array_equal(x, self._first_stage.snap(x))
        if is_decision:
            self._update_best_decision(result)
            # With continuous recourse, the pass has already done the work of an evaluation. And
            # if the method is about to give up, this is its last chance to offer a decision.
            if some_scenario_has_no_cut or not search.pool.integer_recourse:
                search.evaluate(x)
        if some_scenario_has_no_cut:
            search.pool.clock.check()  # The LP may only have been interrupted.
            raise NoBoundFromCuts
        return result

    def separate_decision(self, x: Floats, model_value: float) -> None:
        """Add cuts that refute or confirm the master's `model_value` at the decision `x`.

        If `model_value` is infinite, the master has no estimate to refute, and no sample is taken.
        """
        cutoff = self._cutoff()
        scenario_count = len(self._search.pool.p)

        key = x.tobytes()
        seed_size = 1 + scenario_count / _SCENARIOS_PER_SAMPLED_ONE
        sample_size = _SAMPLE_GROWTH * self._sample_sizes.get(key, seed_size)
        self._sample_sizes[key] = sample_size

        # Stopping at the cutoff makes progress only if the model is clearly below it now.
        is_below_cutoff = model_value < cutoff - self._search.progress.tolerance
        has_stalled = sample_size > _STALLED_SAMPLE_FACTOR * scenario_count
        target = cutoff if is_below_cutoff and not has_stalled else math.inf
        if not math.isfinite(model_value):
            sample_size = math.inf
        self.make_pass(x, target, sample_size)

    def separate_fractional_point(self, x: Floats, model_value: float) -> bool:
        """Add cuts at the fractional point `x`, if they are needed or likely to pay.

        Returns whether the master should be solved again. If not, it is time to branch.
        """
        if self.has_finished_pass_at(x):
            return False
        if not math.isfinite(model_value):
            # These cuts are not optional: without them the master has no estimate to branch by.
            self.make_pass(x)
            return True
        if not self._cuts_fractional_points:
            return False
        pays_poorly = self._average_payoff < _LEAST_AVERAGE_PAYOFF
        if pays_poorly and self._skipped_point_count < _MOST_SKIPPED_POINTS:
            self._skipped_point_count += 1
            return False

        # The rise that would prune the point. While the cutoff is far off or infinite, the size of
        # the model's value stands in for it.
        node_gap = min(self._cutoff() - model_value, abs(model_value))
        node_gap = max(node_gap, self._search.progress.tolerance)
        result = self.make_pass(x, target=model_value + node_gap)
        payoff = float(np.clip((result.value - model_value) / node_gap, 0, 1))

        self._average_payoff *= 1 - _PAYOFF_SMOOTHING
        self._average_payoff += _PAYOFF_SMOOTHING * payoff
        self._skipped_point_count = 0
        return payoff > _PAYOFF_TO_RESOLVE

    def _update_best_decision(self, result: Pass) -> None:
        """Keep a finished pass at a decision, if it is exact and the best so far."""
        # The pass's own value may be that of another objective, such as one with a penalty.
        value = self._search.objective.value(result.x, result.lower)
        if result.exact and value < self._best_decision_value():
            self.best_decision = replace(result, value=value)

    def _best_decision_value(self) -> float:
        """Return the least objective that the scenario LPs have given a decision, or +inf."""
        return math.inf if self.best_decision is None else self.best_decision.value

    def _cutoff(self) -> float:
        """Return the objective value above which a point is of no interest for now.

        With integer recourse, the best decision's value is only a lower bound. So this cutoff may
        stop a pass, but must not prune a node.
        """
        best_value = min(self._search.progress.incumbent, self._best_decision_value())
        return self._search.objective.cutoff(best_value)

    def _without_noise(self, x: Floats) -> Floats:
        """Return `x` without the solver's rounding noise, if the first stage is continuous.

        Every point is then a decision, and has to be recognized as one. With integer variables `x`
        stays as it is, because it may be fractional on purpose.
        """
        if self._first_stage.integer.any():
            return x
        return self._first_stage.snap(x)
