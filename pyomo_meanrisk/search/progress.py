"""The incumbent and the proven bound of a search.

Methods and heuristics report their decisions and bounds to one `Progress`, from any thread. It
keeps the best of each, and halts the clock once the gap between them is small enough, which ends
all work on the search. It also notes which *step* (method or heuristic) has found each incumbent,
for the scheduler to divide the time by.

A feasible decision that is clearly better than a "proven" bound shows that a solver has erred. All
bounds are then withdrawn, and the search ends.
"""

import math
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from pyomo_meanrisk.subproblems.parallel.clock import Clock

from .evaluation import Evaluation
from .objective import Objective
from .tolerances import BEYOND_NOISE, NOISE

#: The share of the gap that a first decision or bound counts as closing. The gap was infinite
#: before it, so the true share is undefined.
FIRST_GAIN = 0.1

#: A solver's bound can be a few tolerances short, so up to this many times `NOISE` is no gap.
_MOST_NOISE_MULTIPLE = 10
#: This share of the objective value is no gap either. It is the rounding error of a long sum.
_RELATIVE_ROUNDING_ERROR = 1e-12
#: A bound contradicts the incumbent if it is higher by this share of it, plus `BEYOND_NOISE`.
#: Solvers' tolerances can explain less.
_RELATIVE_CONTRADICTION = 1e-5

#: The history keeps every mark up to this length. Beyond it, marks that only raise the bound are
#: thinned out, since a tree raises its bound at every node.
_FULL_HISTORY = 100
#: The ratio of the times of two such marks. One mark per percent of the time shows the curve.
_MARK_SPACING = 1.01


class ProgressMark(NamedTuple):
    """The bound and the incumbent at one time."""

    #: Real seconds since the start.
    seconds: float
    #: The best proven bound.
    bound: float
    #: The objective value of the incumbent.
    objective: float
    #: The branch-and-bound nodes so far.
    nodes: int


@dataclass
class StepEffort:
    """What one method or heuristic has cost and found."""

    #: The time that it has used, summed over the workers.
    seconds: float = 0.0
    #: The number of incumbents that it has found.
    decisions: int = 0
    #: The objective value of the best of them.
    best: float = math.inf
    #: The sum of the shares of the gap that its decisions have closed since `collect_gain`.
    gain: float = 0.0


def relative_gap(objective: float, bound: float) -> float:
    """Return (objective − bound) / |objective|, or zero where only noise is left between them."""
    gap = objective - bound
    if not math.isfinite(gap):
        return math.inf
    size = abs(objective)
    if gap <= _noise_in_gap(size):
        return 0.0
    return gap / max(size, NOISE)


def _noise_in_gap(size: float) -> float:
    """Return the largest absolute gap that counts as none, for an objective value of this size."""
    if size <= _MOST_NOISE_MULTIPLE * NOISE:
        multiple: float = _MOST_NOISE_MULTIPLE  # The objective value is itself zero but for noise.
    else:
        # A small objective gets less room, or the room would be a large relative gap.
        multiple = min(max(size, 1), _MOST_NOISE_MULTIPLE)
    return multiple * NOISE + _RELATIVE_ROUNDING_ERROR * size


class Progress:
    """Keeps the best decision and bound, and halts the `clock` once they are within `gap`."""

    def __init__(
        self, objective: Objective, clock: Clock, gap: float, abs_gap: float = 0.0
    ) -> None:
        #: What is minimized.
        self.objective = objective
        #: The relative gap at which the search ends.
        self.gap = gap
        #: The absolute gap at which it ends too, in the user's units.
        self.abs_gap = abs_gap
        #: The best decision that has been offered.
        self.best: Evaluation | None = None
        #: The least objective value of a feasible decision. It is below that of `best` if such a
        #: decision is known only by its value, as one of a spoke or of a running solver is.
        self.incumbent = math.inf
        #: The best bound of each method that has run.
        self.bounds: dict[str, float] = {}
        #: The branch-and-bound nodes of all methods.
        self.nodes = 0
        #: How the bound and the incumbent have moved.
        self.history: list[ProgressMark] = []
        #: Whether reaching the gap ends the work in hand.
        self.halts = True
        #: Set once a decision has beaten a solver's bound. No bound counts from then on.
        self.contradicted = False
        #: Set once a decision was refused because it may break one of the huge variable or row
        #: bounds that were left out when the scenarios were loaded.
        self.needs_omitted_bounds = False
        #: What each step has cost and found, by its name.
        self.effort: defaultdict[str, StepEffort] = defaultdict(StepEffort)

        self._clock = clock
        self._value_of_best = math.inf
        self._lock = threading.RLock()
        #: Holds the name of the step that the current thread works for.
        self._thread = threading.local()

    def afresh(self, objective: Objective) -> "Progress":
        """Return a progress with the same clock and gaps, which knows no decision and no bound."""
        return Progress(objective, self._clock, self.gap, self.abs_gap)

    # The state of the search.

    @property
    def bound(self) -> float:
        """The best proven bound, but no more than the incumbent."""
        with self._lock:
            return min(self._highest_bound(), self.incumbent)

    @property
    def closed(self) -> bool:
        """Whether the gap is reached, or the problem is proven infeasible or unbounded."""
        return self.prunes(self.bound)

    @property
    def tolerance(self) -> float:
        """The gap that is asked for, in absolute terms."""
        reference = self.incumbent if math.isfinite(self.incumbent) else self.bound
        if not math.isfinite(reference):
            return NOISE
        return max(self.gap * abs(reference), self._scaled_abs_gap, NOISE)

    @property
    def relative_gap(self) -> float:
        """The present relative gap between the incumbent and the bound."""
        return relative_gap(self.incumbent, self.bound)

    def mark(self) -> ProgressMark:
        """Return the present time, bound, incumbent and node count."""
        with self._lock:
            return ProgressMark(
                seconds=self._clock.elapsed,
                bound=self.bound,
                objective=self.incumbent,
                nodes=self.nodes,
            )

    def prunes(self, bound: float) -> bool:
        """Return whether decisions with this lower bound cannot beat the incumbent by the gap."""
        if bound >= self.incumbent or self.incumbent - bound <= self._scaled_abs_gap:
            return True
        return relative_gap(self.incumbent, bound) <= self.gap

    @property
    def _scaled_abs_gap(self) -> float:
        return self.abs_gap / abs(self.objective.unit)

    # Which step gets the credit.

    @property
    def credited(self) -> str:
        """The name of the step that the current thread works for."""
        return getattr(self._thread, "step", "start")

    @contextmanager
    def crediting(self, step: str) -> Iterator[None]:
        """Count the decisions that the current thread offers in this context as found by `step`."""
        previous_step = self.credited
        self._thread.step = step
        try:
            yield
        finally:
            self._thread.step = previous_step

    @contextmanager
    def timing(self, step: str, workers: int) -> Iterator[None]:
        """Book the time and decisions of work outside the scheduler, on `workers`, to `step`."""
        began = self._clock.now
        try:
            with self.crediting(step):
                yield
        finally:
            self.effort[step].seconds += workers * (self._clock.now - began)

    # Reports from methods and heuristics.

    def offer(self, evaluation: Evaluation) -> bool:
        """Keep a decision if its upper bound is the best so far, and return whether it is."""
        value = self.objective.value(evaluation.x, evaluation.upper)
        with self._lock:
            is_better = value < self._value_of_best
            if not is_better:
                return False
            if not evaluation.stays_below(self.objective.least_omitted_bound):
                # The run has to load the scenarios again, with all their bounds.
                self.needs_omitted_bounds = True
                if self.halts:
                    self._clock.halt()
                return False
            self.best = evaluation
            self._value_of_best = value
            self.update_primal_bound(value)
        return True

    def update_primal_bound(self, value: float) -> None:
        """Note the objective value of a feasible decision, also of one that was not offered.

        A value of −inf says that the problem is unbounded.
        """
        with self._lock:
            if value < self.incumbent:
                effort = self.effort[self.credited]
                effort.gain += self._share_of_gap_closed_by(value)
                effort.decisions += 1
                effort.best = value
                self.incumbent = value
                self._after_change()

    def collect_gain(self, step: str) -> float:
        """Return the gain of a step's decisions since the last call, and reset it."""
        with self._lock:
            effort = self.effort[step]
            gain = effort.gain
            effort.gain = 0.0
        return gain

    def update_dual_bound(self, bound: float, method: str) -> None:
        """Note a lower bound on the optimal value that `method` has proven."""
        with self._lock:
            is_better = bound > self.bounds.get(method, -math.inf)
            if self.contradicted or not is_better:
                return
            before = self.bound
            self.bounds[method] = float(bound)
            if self.bound > before or self._incumbent_beats_a_bound():
                self._after_change()

    def invalidate_bounds(self) -> None:
        """Withdraw every bound, also from the history, and accept no more."""
        with self._lock:
            self.contradicted = True
            self.bounds = {}
            self.history[:] = [mark._replace(bound=-math.inf) for mark in self.history]

    def _highest_bound(self) -> float:
        """Return the highest bound that any method has reported."""
        return max(self.bounds.values(), default=-math.inf)

    def _share_of_gap_closed_by(self, value: float) -> float:
        """Return the share of the present gap that a new incumbent of this `value` closes."""
        gap = self.incumbent - self.bound
        if 0 < gap < math.inf:
            return min((self.incumbent - value) / gap, 1)
        return FIRST_GAIN

    def _incumbent_beats_a_bound(self) -> bool:
        """Return whether some bound is further above the incumbent than tolerances explain."""
        room = BEYOND_NOISE + _RELATIVE_CONTRADICTION * abs(self.incumbent)
        return self._highest_bound() > self.incumbent + room

    def _after_change(self) -> None:
        """Check a new incumbent or bound, record it, and halt the clock if the search is over."""
        if self._incumbent_beats_a_bound():
            self.invalidate_bounds()
        self._add_to_history(self.mark())
        if self.halts and (self.closed or self.contradicted):
            self._clock.halt()

    def _add_to_history(self, mark: ProgressMark) -> None:
        """Append `mark`. In a long history, it replaces a last mark that adds little."""
        if len(self.history) > _FULL_HISTORY:
            last_but_one = self.history[-2]
            has_same_incumbent = last_but_one.objective == mark.objective
            if has_same_incumbent and mark.seconds < _MARK_SPACING * last_but_one.seconds:
                self.history.pop()
        self.history.append(mark)
