"""Divide the workers' time among the steps of a search: its methods and heuristics.

Each step gets time in proportion to its weight,

    weight = priority · patience + its rate of gain / the sum of all steps' rates.

- A *gain* is the share of the gap that a step has closed, and its *rate* is per second of its work.
- The *priority* follows from the step's `Role`. A method's grows with its *closeness*, which is the
  best gap divided by its own. That of the heuristics together grows with the relative gap.
- The *patience* falls from 1 toward 0 while the step works without gain, unless it holds the best
  bound. The product with the priority has a floor, so no step starves.

The scheduler then runs the step with the least  time used / weight,  as in stride scheduling
(Waldspurger and Weihl 1995). Time is in *worker seconds*, summed over the threads that a step uses.
Time and gains both decay exponentially, so a step is judged by what it has done lately. The *age*
of a search is the time that it has run, and sets the scale of all these times.
"""

import math
from dataclasses import dataclass

from pyomo_meanrisk.search.progress import FIRST_GAIN, Progress

from .steps import BackgroundCall, Role, Step, Wait

#: The priority of the method with the best bound. It matches all heuristics and gains together,
#: because a run can end only when its bound gets there.
_METHOD_PRIORITY = 2.0
#: A method's priority is multiplied by  (best gap / its own gap)  to this power. A little lag may
#: be made up, but a method with twice the gap seldom wins.
_LAG_EXPONENT = 4
#: A method's gains are multiplied by the same ratio to this power. It is a lower one, so that a
#: method which is catching up gets the time for that.
_LAG_EXPONENT_OF_GAIN = 2
#: The priority of a step that adds cuts. They help every other step, so are worth having first.
_SEPARATOR_PRIORITY = 5.0
#: The priority of building a decision while there is none. A run that ends without one is useless.
_CONSTRUCTION_PRIORITY = 100.0
#: From this relative gap up, the heuristics together have a priority of 1.
_WIDE_GAP = 0.2
#: No priority is below this, so that a step which was misjudged gets the chance to show it.
_LEAST_PRIORITY = 0.02

#: A step that has worked without gain for this share of the run keeps a quarter of its priority.
_PATIENCE_SHARE_OF_AGE = 0.25
#: The patience falls with this power of the time without gain. Above 1, a step that has long been
#: fruitless drops to the least priority soon.
_PATIENCE_EXPONENT = 2
#: Closing this share of the gap makes up for any time without gain.
_FAIR_GAIN = 0.01
#: Time and gains count half after this share of the run's age.
_HALF_LIFE_SHARE_OF_AGE = 0.3
#: This divided by the age is added to the sum of the rates, so that tiny gains earn little time.
_NEGLIGIBLE_GAIN = 0.05
#: A rate of gain is taken over at least this share of the run, so that one lucky moment is not all.
_SHORTEST_TRIAL = 0.01
#: Seconds that are added to the age of a run, since its first moments say little.
_LEAST_AGE = 1.0


@dataclass(eq=False)
class StepStatistics:
    """A step, its state in the scheduler, and what it has lately used and gained."""

    step: Step
    started: bool = False
    waits_for: Wait = None
    #: The worker seconds that it has lately used.
    seconds: float = 0.0
    #: The shares of the gap that it has lately closed.
    gain: float = 0.0
    #: The worker seconds that no gain has made up for.
    seconds_without_gain: float = 0.0
    #: The last bound of its own that has been counted as a gain.
    last_bound: float = -math.inf
    #: The share of the time that it is due.
    share: float = 1.0

    @property
    def running_call(self) -> BackgroundCall | None:
        """The background call that the step waits for, until that has ended."""
        call = self.waits_for
        if isinstance(call, BackgroundCall) and not call.done():
            return call
        return None

    @property
    def place_in_line(self) -> float:
        """The step's time after its next piece of work, per share. The lowest goes first."""
        return (self.seconds + self.step.next_piece_seconds()) / self.share


class TimeAllocation:
    """Keeps the statistics of a search's steps, and sets the share of the time that each is due."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def record(
        self, statistics: StepStatistics, worker_seconds: float, elapsed: float, age: float
    ) -> None:
        """Note that a step has used `worker_seconds` while `elapsed` seconds went by."""
        gain_by_decisions = self._progress.collect_gain(statistics.step.name)
        gain = gain_by_decisions + self._collect_bound_gain(statistics)
        half_life = _HALF_LIFE_SHARE_OF_AGE * age + _LEAST_AGE
        fading = 0.5 ** (elapsed / half_life)
        statistics.seconds = fading * statistics.seconds + worker_seconds
        statistics.gain = fading * statistics.gain + gain
        kept_fraction = max(1 - gain / _FAIR_GAIN, 0)
        statistics.seconds_without_gain += worker_seconds
        statistics.seconds_without_gain *= kept_fraction

    def divide(self, active: list[StepStatistics], age: float) -> None:
        """Set the shares of the steps that could go on, in a search of this `age`."""
        age += _LEAST_AGE
        heuristic_count = sum(each.step.role is Role.HEURISTIC for each in active)
        rates = [each.gain / (each.seconds + _SHORTEST_TRIAL * age) for each in active]
        total_rate = sum(rates) + _NEGLIGIBLE_GAIN / age

        weights = []
        for statistics, rate in zip(active, rates, strict=True):
            priority = self._priority(statistics.step, heuristic_count)
            priority *= self._patience(statistics, age)
            weights.append(max(priority, _LEAST_PRIORITY) + rate / total_rate)
        for statistics, weight in zip(active, weights, strict=True):
            statistics.share = weight / sum(weights)

    def _priority(self, step: Step, heuristic_count: int) -> float:
        """Return what a step deserves by its role, in the present state of the search."""
        if step.role in (Role.METHOD, Role.ASSISTANT):
            return _METHOD_PRIORITY * self._closeness(step.method or step.name) ** _LAG_EXPONENT
        if step.role is Role.SEPARATOR:
            return _SEPARATOR_PRIORITY
        if step.role is Role.CONSTRUCTION and self._progress.best is None:
            return _CONSTRUCTION_PRIORITY
        width = min(self._progress.relative_gap / _WIDE_GAP, 1)
        # The square root keeps some time for the heuristics even at a small gap.
        return math.sqrt(width) / max(heuristic_count, 1)

    def _patience(self, statistics: StepStatistics, age: float) -> float:
        """Return the share of its priority that a step keeps after its time without gain.

        That is 1 if its method has the best bound, and otherwise::

            (1 + seconds without gain / (_PATIENCE_SHARE_OF_AGE · age)) ^ −_PATIENCE_EXPONENT
        """
        step = statistics.step
        own_bound = self._progress.bounds.get(step.method or step.name, -math.inf)
        if own_bound >= self._progress.bound > -math.inf:
            return 1.0
        idle_time = statistics.seconds_without_gain / (_PATIENCE_SHARE_OF_AGE * age)
        return (1 + idle_time) ** -_PATIENCE_EXPONENT

    def _collect_bound_gain(self, statistics: StepStatistics) -> float:
        """Return the share of its own gap that a step's bound has closed since the last call.

        The gain counts less the further that bound is from the best one.
        """
        name = statistics.step.name
        before = statistics.last_bound
        bound = self._progress.bounds.get(name, -math.inf)
        if not before < bound < math.inf:
            return 0.0
        statistics.last_bound = bound
        own_gap = self._reference_value() - before
        closed_share = FIRST_GAIN
        if 0 < own_gap < math.inf:
            closed_share = min((bound - before) / own_gap, 1)
        return closed_share * self._closeness(name) ** _LAG_EXPONENT_OF_GAIN

    def _closeness(self, method: str) -> float:
        """Return the best gap divided by a method's own gap, or 1 while the method has no bound."""
        reference = self._reference_value()
        own_gap = reference - self._progress.bounds.get(method, -math.inf)
        if 0 < own_gap < math.inf:
            return (reference - self._progress.bound) / own_gap
        return 1.0

    def _reference_value(self) -> float:
        """Return what gaps are measured from:  min(incumbent, bound + max(|bound|, 1))."""
        bound = self._progress.bound
        if bound == -math.inf:
            return self._progress.incumbent
        return min(self._progress.incumbent, bound + max(abs(bound), 1))
