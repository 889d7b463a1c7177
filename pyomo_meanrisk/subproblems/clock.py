"""When work has to stop: a deadline, a signal, or a halt from within."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

#: A further Ctrl-C this long after the first ends the process at once. Launchers repeat signals.
_FORCE_AFTER = 2.0
#: The times of the signals that were caught, while any are being caught. Signals are per process.
_caught: list[float] | None = None


class Stopped(Exception):
    """The clock has stopped. Whatever was proven before stays valid."""


@contextmanager
def catching_signals() -> Iterator[None]:
    """Turn Ctrl-C and SIGTERM into `interrupted()`. May be nested."""
    global _caught
    if _caught is not None or threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[float] = []

    def note(number: int, _frame: Any) -> None:
        if caught and number == signal.SIGINT and time.monotonic() - caught[0] > _FORCE_AFTER:
            raise KeyboardInterrupt
        caught.append(time.monotonic())

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    _caught = caught
    try:
        yield
    finally:
        _caught = None
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def interrupted() -> bool:
    """Whether a signal has arrived inside `catching_signals`."""
    return bool(_caught)


class Clock:
    """The time of one run. Long work calls `check`, from the thread that started the run."""

    def __init__(self, time_limit: float | None = None) -> None:
        self._start = time.monotonic()
        self._deadline = self._start + (math.inf if time_limit is None else time_limit)
        self._halted = False
        self._interrupted = False
        #: In overtime, which is for wrapping up, an earlier signal no longer stops work.
        self.overtime = False
        #: Called on every check.
        self.watchers: list[Callable[[], None]] = []

    @property
    def elapsed(self) -> float:
        """Seconds since the start."""
        return time.monotonic() - self._start

    @property
    def remaining(self) -> float:
        """Seconds until the deadline."""
        return max(self._deadline - time.monotonic(), 0.0)

    @property
    def reason(self) -> str | None:
        """The status for a run that the outside world has ended, if it has."""
        if not self.overtime and (self._interrupted or interrupted()):
            return "interrupted"
        return None if self.remaining else "time_limit"

    @property
    def stopped(self) -> bool:
        """Whether work should end now."""
        return self._halted or self.reason is not None

    def notify(self) -> None:
        """Let the watchers look."""
        for watcher in self.watchers:
            watcher()

    def check(self) -> None:
        """`notify`, and raise `Stopped` if work should end."""
        self.notify()
        if self.stopped:
            raise Stopped

    def halt(self) -> None:
        """Stop the work in hand, from any thread."""
        self._halted = True

    def interrupt(self) -> None:
        """Stop as a signal would: one that another rank or a solver caught."""
        self._interrupted = True

    def resume(self) -> None:
        """Undo `halt`."""
        self._halted = False

    def set(self, remaining: float, overtime: bool) -> None:
        """Resume with a new deadline."""
        self._deadline, self.overtime = time.monotonic() + remaining, overtime
        self.resume()

    def restart(self) -> None:
        """Count `elapsed` from now. The deadline stays."""
        self._start = time.monotonic()

    def fork(self) -> "Clock":
        """A clock with the same deadline, which halts on its own."""
        return Clock(self.remaining)

    @contextmanager
    def grace(self, seconds: float) -> Iterator[None]:
        """Allow at least `seconds` for wrapping up, even if the run has been ended."""
        deadline, ended = self._deadline, self.reason is not None
        self.set(seconds if ended else max(seconds, self.remaining), overtime=ended)
        try:
            yield
        finally:
            self._deadline, self.overtime = deadline, False

    @contextmanager
    def at_most(self, seconds: float) -> Iterator[None]:
        """Stop after `seconds`, if the deadline is not sooner."""
        deadline = self._deadline
        self._deadline = min(deadline, time.monotonic() + seconds)
        try:
            yield
        finally:
            self._deadline = deadline

    @contextmanager
    def watched_by(self, watcher: Callable[[], None]) -> Iterator[None]:
        """Call `watcher` on every check."""
        self.watchers.append(watcher)
        try:
            yield
        finally:
            self.watchers.remove(watcher)
