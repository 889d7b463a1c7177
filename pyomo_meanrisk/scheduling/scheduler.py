"""Run the steps of a search side by side, on one process's workers.

One step at a time is in the *foreground*: its generator runs on the main thread, and solves its
scenarios on all free workers. A step that waits for a long solver call is in the *background*,
where the call has one worker, and can be paused. `TimeAllocation` says how much time each step is
due, and the step that is furthest behind goes next.

In a deterministic run the clock counts work, and background calls take their turns in the
foreground like any other step. Only one thread then works at a time, so the run can be repeated.
"""

from collections.abc import Iterable

from pyomo_meanrisk._resources import available_memory
from pyomo_meanrisk.search.search import Search

from .memory_release import MemoryRelease
from .steps import BackgroundCall, Role, Step
from .time_allocation import StepStatistics, TimeAllocation

#: A step starts only if it needs at most this share of the free memory, as its need is a guess.
_MEMORY_SHARE = 0.5
#: The seconds of a turn, unless one piece of work takes longer. Shorter turns would be mostly
#: bookkeeping, and longer ones would delay a step whose turn has come.
_TURN_SECONDS = 0.03
#: The least seconds between two reviews of the background calls during a turn.
_REVIEW_SECONDS = 0.005
#: The seconds to sleep when no step can go on in the foreground.
_IDLE_SECONDS = _REVIEW_SECONDS / 3
#: What a piece of work takes at the least, for a clock that counts work.
_LEAST_PIECE_SECONDS = 1e-4


def schedule(search: Search, steps: Iterable[Step]) -> None:
    """Run the steps, and any that they add, until no method is left."""
    scheduler = Scheduler(search, steps)
    try:
        with search.pool.clock.watched_by(scheduler.review_if_due):
            scheduler.run()
    finally:
        scheduler.close()


class Scheduler:
    """Starts, advances, pauses and ends the steps of one search."""

    def __init__(self, search: Search, steps: Iterable[Step]) -> None:
        self._search = search
        self._clock = search.pool.clock
        self._workers = search.pool.executor.context.workers
        self._steps = [StepStatistics(step) for step in steps]
        self._foreground: StepStatistics | None = None
        self._allocation = TimeAllocation(search.progress)
        self._memory_release = MemoryRelease()
        self._began = self._clock.now
        self._last_review = self._began

    def run(self) -> None:
        """Run the steps until no method is left."""
        self._start_due_steps()
        while any(each.step.role is Role.METHOD for each in self._steps):
            self._take_a_turn()
            self._start_due_steps()

    def run_for(self, seconds: float) -> bool:
        """Run the steps for about `seconds`, and return whether any step is left."""
        end = self._clock.now + seconds
        self._start_due_steps()
        while self._steps and self._clock.now < end:
            self._take_a_turn()
        return bool(self._steps)

    def close(self) -> None:
        """End all steps and their background calls."""
        self._review()
        for each in self._steps:
            if isinstance(each.waits_for, BackgroundCall):
                each.waits_for.end()
            each.step.work.close()
        self._workers.reserved = 0

    def review_if_due(self) -> None:
        """Review the steps in the middle of a turn, unless that has just been done."""
        if self._clock.now - self._last_review >= _REVIEW_SECONDS:
            self._review()

    def _start_due_steps(self) -> None:
        """Start the steps whose time has come, and drop those that would not fit in memory."""
        waiting = [each for each in self._steps if not each.started]
        for each in sorted(waiting, key=lambda each: each.step.start_delay()):
            step = each.step
            if not self._is_due(step):
                continue
            if step.memory and not fits_in_memory(step.memory):
                self._drop(each, "would not fit in memory, and was not started")
            else:
                each.started = True

    def _is_due(self, step: Step) -> bool:
        """Return whether a step that has not started should start now."""
        if step.waits_for_cuts and any(each.step.role is Role.SEPARATOR for each in self._steps):
            return False
        if self._clock.now - self._began >= step.start_delay():
            return True
        a_method_runs = any(each.started and each.step.role is Role.METHOD for each in self._steps)
        return step.role is Role.METHOD and not a_method_runs

    def _take_a_turn(self) -> None:
        """Advance the step that is first in line, if background calls leave it a worker."""
        self._clock.check()
        self._review()
        next_step = self._first_in_line()
        if next_step is None:
            self._clock.sleep(_IDLE_SECONDS)
            return
        self._foreground = next_step
        try:
            if self._clock.counts_work and next_step.running_call is not None:
                next_step.running_call.take_turn(_TURN_SECONDS)
            else:
                self._advance(next_step)
        except MemoryError:
            if not next_step.step.memory:
                raise
            # A step that states its need is one that the search can do without.
            self._drop(next_step, "ran out of memory, and was ended")
        finally:
            self._review()
            self._foreground = None

    def _first_in_line(self) -> StepStatistics | None:
        """Return the step for the next turn in the foreground; None if there is none for now."""
        ready = [each for each in self._steps if self._is_ready(each)]
        in_background = [each for each in self._steps if each.running_call is not None]
        if self._clock.counts_work:
            return min(ready + in_background, key=_place_in_line, default=None)
        next_step = min(ready, key=_place_in_line, default=None)
        if next_step is None:
            return None
        calls_ahead = sum(each.place_in_line <= next_step.place_in_line for each in in_background)
        return next_step if calls_ahead < self._workers.count else None

    def _is_ready(self, statistics: StepStatistics) -> bool:
        """Return whether a step could do its next piece of work now."""
        if not statistics.started or statistics is self._foreground:
            return False
        condition = statistics.waits_for
        if isinstance(condition, BackgroundCall):
            return condition.done()
        return condition is None or condition()

    def _advance(self, statistics: StepStatistics) -> None:
        """Run a step's generator for one turn, or until it has to wait or has ended."""
        if isinstance(statistics.waits_for, BackgroundCall):
            statistics.waits_for.raise_error()
        statistics.waits_for = None
        self._review()

        step = statistics.step
        end = self._clock.now + _TURN_SECONDS
        with self._search.progress.crediting(step.name):
            while statistics.waits_for is None and self._clock.now < end:
                self._clock.charge(_LEAST_PIECE_SECONDS)
                try:
                    yielded = next(step.work)
                except StopIteration:
                    self._finish(statistics)
                    return
                if isinstance(yielded, Step):
                    self._add(yielded)
                else:
                    statistics.waits_for = yielded

    def _add(self, step: Step) -> None:
        """Take up a step that another has yielded, unless one of its name runs already."""
        if all(each.step.name != step.name for each in self._steps):
            self._steps.append(StepStatistics(step))

    def _finish(self, statistics: StepStatistics) -> None:
        """Remove a step whose work has ended."""
        self._review()
        self._steps.remove(statistics)
        if statistics.step.role is Role.SEPARATOR:
            # What has failed without the cuts may succeed with them.
            for each in self._steps:
                each.seconds_without_gain = 0.0

    def _drop(self, statistics: StepStatistics, reason: str) -> None:
        """Go on without a step, and tell the user why."""
        self._search.notes.append(f"{statistics.step.name} {reason}.")
        self._steps.remove(statistics)
        statistics.step.work.close()

    def _review(self) -> None:
        """Record the time and gains since the last review, and divide the workers anew."""
        elapsed = self._clock.now - self._last_review
        self._last_review += elapsed
        age = self._last_review - self._began
        for each in self._steps:
            worker_seconds = elapsed * self._workers_in_use(each)
            self._allocation.record(each, worker_seconds, elapsed, age)
            # Whatever holds up the first rank holds up them all.
            effort = self._search.progress.effort[each.step.name]
            effort.seconds += worker_seconds * self._search.pool.executor.size
        self._memory_release.release_if_due()

        active = [each for each in self._steps if self._is_active(each)]
        self._allocation.divide(active, age)
        self._pause_or_resume_calls(active)

    def _workers_in_use(self, statistics: StepStatistics) -> int:
        if statistics is self._foreground:
            return max(self._workers.count - self._workers.reserved, 1)
        call = statistics.running_call
        return 0 if call is None or call.resting else 1

    def _is_active(self, statistics: StepStatistics) -> bool:
        """Return whether a step is working, or could be."""
        if statistics is self._foreground or statistics.running_call is not None:
            return True
        return self._is_ready(statistics)

    def _pause_or_resume_calls(self, active: list[StepStatistics]) -> None:
        """Give a worker to each background call that is ahead of the foreground step in line."""
        free_workers = self._workers.count
        if self._foreground is not None:
            free_workers -= 1
        running_calls = 0
        for each in sorted(active, key=_place_in_line):
            call = each.running_call
            if call is not None:
                call.paused = free_workers == 0
                if not call.paused:
                    free_workers -= 1
                    running_calls += 1
            elif self._foreground is None or each is self._foreground:
                # This step is in the foreground, or is about to be. It uses all other workers.
                free_workers = 0
        self._workers.reserved = running_calls


def _place_in_line(statistics: StepStatistics) -> float:
    return statistics.place_in_line


def fits_in_memory(size: float) -> bool:
    """Return whether work that is likely to need `size` bytes may start."""
    return size <= _MEMORY_SHARE * available_memory()
