"""The one source of time for a run: what its methods steer by, and when they have to stop.

A `Clock` reads real seconds. A `WorkClock` counts the solvers' work in their place, so that a run
takes the same path however busy the machine is. The user's time limit is in real seconds on both.

A method must not steer by the `time` module itself: a single such reading makes a run unrepeatable.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .signals import interrupted


class Stopped(Exception):
    """The clock has stopped. Whatever was proven before stays valid."""


class Clock:
    """The time of one run. Long work calls `check`, from the thread that started the run."""

    #: Whether `now` counts work, and not real seconds.
    counts_work = False

    def __init__(self, time_limit: float | None = None) -> None:
        self._start = time.monotonic()
        #: When the user's time limit is reached, in real time.
        self._deadline = self._start + (math.inf if time_limit is None else time_limit)
        #: When a part of the run that `at_most` has limited is to end, on the scale of `now`.
        self._end_of_allowance = math.inf
        self._halted = False
        self._interrupted = False
        #: In overtime, which is for wrapping up, an earlier signal no longer stops work.
        self.overtime = False
        #: Functions that are called on every check, and may steer the run.
        self.watchers: list[Callable[[], None]] = []
        #: Functions that are called on every check and poll, and only report on the run.
        self._observers: list[Callable[[], None]] = []

    @property
    def now(self) -> float:
        """The seconds since the start that methods steer by."""
        return self.elapsed

    @property
    def horizon(self) -> float:
        """The seconds that are left, for a method that plans by them."""
        return self.remaining

    @property
    def elapsed(self) -> float:
        """Real seconds since the start, for reports."""
        return time.monotonic() - self._start

    @property
    def remaining(self) -> float:
        """Real seconds that are left, for a solver's time limit."""
        return min(self._until_deadline(), self._left_of_allowance())

    @property
    def reason(self) -> str | None:
        """The status for a run that a signal or a time limit has ended, if one has."""
        if self._is_interrupted():
            return "interrupted"
        if self._until_deadline() == 0 or self._left_of_allowance() == 0:
            return "time_limit"
        return None

    @property
    def stopped(self) -> bool:
        """Whether work should end now."""
        return self._halted or self.reason is not None

    def thread_seconds(self) -> float:
        """Return the processor time that the calling thread has used."""
        return time.thread_time()

    def charge(self, seconds: float) -> None:
        """Note work that takes about this long. Real time passes by itself."""

    def sleep(self, seconds: float) -> None:
        """Let `seconds` pass on the scale of `now`."""
        time.sleep(seconds)

    def notify(self) -> None:
        """Call the watchers and observers."""
        for listener in (*self.watchers, *self._observers):
            listener()

    def check(self) -> None:
        """Call the watchers and observers, and raise `Stopped` if work should end."""
        self.notify()
        if self.stopped:
            raise Stopped

    def poll(self) -> None:
        """Check the clock while waiting for another thread.

        Such a check comes at a point that is left to chance, so a `WorkClock` does less here.
        """
        self.check()

    def halt(self) -> None:
        """Stop the work in hand, from any thread."""
        self._halted = True

    def interrupt(self) -> None:
        """Stop as on Ctrl-C, for a signal that another rank or a solver has caught."""
        self._interrupted = True

    def resume(self) -> None:
        """Undo `halt`."""
        self._halted = False

    def set_deadline(self, remaining: float, overtime: bool) -> None:
        """Resume with a deadline that is `remaining` real seconds from now."""
        self._deadline = time.monotonic() + remaining
        self.overtime = overtime
        self.resume()

    def restart(self) -> None:
        """Count the elapsed time from now, once the scenarios are built. The deadline stays."""
        left = self._left_of_allowance()
        self._start = time.monotonic()
        self._end_of_allowance = self.now + left

    def fork(self) -> "Clock":
        """Return a real clock with the same deadline, which is halted apart from this one."""
        return Clock(self.remaining)

    @contextmanager
    def grace(self, seconds: float) -> Iterator[None]:
        """Allow at least `seconds` for wrapping up, even if the run has been ended."""
        deadline = self._deadline
        end_of_allowance = self._end_of_allowance
        if self._is_interrupted():
            self.set_deadline(seconds, overtime=True)
        else:
            left = self._until_deadline()
            self.set_deadline(max(seconds, left), overtime=left == 0)
        self._end_of_allowance = max(end_of_allowance, self.now + seconds)
        try:
            yield
        finally:
            self._deadline = deadline
            self._end_of_allowance = end_of_allowance
            self.overtime = False

    @contextmanager
    def at_most(self, seconds: float) -> Iterator[None]:
        """Stop after `seconds` on the scale of `now`, if nothing stops the work sooner."""
        end_of_allowance = self._end_of_allowance
        self._end_of_allowance = min(end_of_allowance, self.now + seconds)
        try:
            yield
        finally:
            self._end_of_allowance = end_of_allowance

    @contextmanager
    def watched_by(self, watcher: Callable[[], None]) -> Iterator[None]:
        """Call a function that may steer the run on every check."""
        self.watchers.append(watcher)
        try:
            yield
        finally:
            self.watchers.remove(watcher)

    @contextmanager
    def observed_by(self, observer: Callable[[], None]) -> Iterator[None]:
        """Call a function that only reports on the run on every check and poll."""
        self._observers.append(observer)
        try:
            yield
        finally:
            self._observers.remove(observer)

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Leave out the work of this thread, which nothing waits for. Real time passes anyway."""
        yield

    def _until_deadline(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    def _left_of_allowance(self) -> float:
        return max(self._end_of_allowance - self.now, 0.0)

    def _is_interrupted(self) -> bool:
        return not self.overtime and (self._interrupted or interrupted())


class WorkClock(Clock):
    """A clock for repeatable runs. Its seconds are estimates from counts of the work done.

    Only one thread may work at a time, or the order of their charges would be left to chance.
    """

    counts_work = True

    def __init__(self, time_limit: float | None = None) -> None:
        super().__init__(time_limit)
        self._work = 0.0
        self._uncounted_threads: set[int] = set()

    @property
    def now(self) -> float:
        return self._work

    @property
    def horizon(self) -> float:
        return self._left_of_allowance()

    @property
    def remaining(self) -> float:
        return self._until_deadline()

    def charge(self, seconds: float) -> None:
        if threading.get_ident() not in self._uncounted_threads:
            self._work += seconds

    def sleep(self, seconds: float) -> None:
        self.charge(seconds)

    def poll(self) -> None:
        # The working thread notices anything else itself, at a point that can be repeated.
        for observer in self._observers:
            observer()
        if self._is_interrupted() or self._until_deadline() == 0:
            raise Stopped

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        self._uncounted_threads.add(threading.get_ident())
        try:
            yield
        finally:
            self._uncounted_threads.discard(threading.get_ident())
