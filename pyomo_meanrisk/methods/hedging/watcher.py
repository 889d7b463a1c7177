"""Keep the first rank's search up to date while a wheel spins, and decide when the wheel ends.

The search that `solve` reports from lives on the first rank, which is also the first of the *hub*.
While the hub's workers solve, its main thread passes on what the *spokes* have sent. So the log,
the checkpoint and the test of the gap do not wait for the end of an iteration.
"""

import contextlib
import logging
import math
import sys
from collections import deque
from collections.abc import Iterator, Sequence

from pyomo_meanrisk._common import logger
from pyomo_meanrisk.methods.dual.method import BUNDLE_PART
from pyomo_meanrisk.search.search import Search

from .messages import Findings, Incumbent, Mailbox

NAME = "hedging"

# Hedging does not branch, so a duality gap may never close. The wheel ends when it has stalled.

#: The gap has made progress when it falls below this fraction of its value at the last progress.
_PROGRESS_FRACTION = 0.99
#: A stall lasts more than this many iterations, since hedging can be slow to move.
_STALL_ITERATIONS = 50
#: A stall also lasts more than this many seconds, since the spokes can lag behind a quick hub.
_STALL_SECONDS = 5.0
#: A stall also lasts more than the run's time divided by this, so a long run gets more patience.
_STALL_TIME_DIVISOR = 3


def start_from(search: Search) -> Findings:
    """Return what the spokes are to start from."""
    return Findings(
        bound=search.objective.to_user(search.progress.bound),
        incumbent=Incumbent.of(search),
        bundle=search.saved_state.resumed(BUNDLE_PART),
    )


class Watcher:
    """Passes the spokes' findings on to a search, and tells the hub and the spokes when to end.

    `spoke_ranks` has the first rank of each spoke. With `max_iterations` or
    `max_stalled_iterations`, the watcher's own test for a stall does not end the wheel.
    """

    def __init__(
        self,
        search: Search,
        mailbox: Mailbox,
        spoke_ranks: Sequence[int],
        max_iterations: int | None,
        max_stalled_iterations: int | None,
    ) -> None:
        self._search = search
        self._mailbox = mailbox
        self._spoke_ranks = spoke_ranks
        self._max_iterations = max_iterations
        self._max_stalled_iterations = max_stalled_iterations
        self._is_over = False
        #: The absolute gap, the iteration and the time when the gap last made progress.
        self._gap_at_progress = math.inf
        self._iteration_at_progress = 0
        self._time_at_progress = 0.0
        #: The bound and the incumbent, and the last iteration in which either has changed.
        self._bounds = (-math.inf, math.inf)
        self._iteration_at_change = 0
        #: The real output, which is redirected while the wheel spins.
        self._stdout = sys.stdout
        #: Our own warnings that wait for the real output.
        self._warnings: deque[logging.LogRecord] = deque()

    @contextlib.contextmanager
    def passing_on_warnings(self) -> Iterator[None]:
        """Keep any thread's warnings, such as that of a failed save, for `poll` to show."""

        def hold_back(record: logging.LogRecord) -> bool:
            self._warnings.append(record)
            return False

        logger.addFilter(hold_back)
        try:
            yield
        finally:
            logger.removeFilter(hold_back)
            self._report()

    def poll(self) -> bool:
        """Take in the spokes' messages, and return whether the search is over."""
        for findings in self._mailbox.receive():
            self.record(findings)
        clock = self._search.pool.clock
        self._report()
        if not self._is_over and (clock.stopped or self._search.progress.closed):
            self._is_over = True
            for rank in self._spoke_ranks:
                self._mailbox.send(Findings(is_over=True), rank)
        return self._is_over

    def ends_after(self, iteration: int) -> bool:
        """Note that the hub has finished an iteration, and return whether to end the wheel."""
        self._search.progress.nodes = iteration
        self._search.hit_limit = iteration == self._max_iterations
        if self.poll():
            return True
        if self._max_stalled_iterations is not None:
            return self._iterations_without_change(iteration) >= self._max_stalled_iterations
        return self._max_iterations is None and self._has_stalled(iteration)

    def record(self, findings: Findings) -> None:
        """Give the search the content of one message."""
        search = self._search
        if findings.is_interrupted:
            search.pool.clock.interrupt()
        if findings.bundle is not None:
            search.saved_state.keep(BUNDLE_PART, lambda: findings.bundle)
        if findings.incumbent is not None:
            search.progress.offer(findings.incumbent.evaluation_in(search))
        if findings.bound is not None:
            search.progress.update_dual_bound(search.objective.from_user(findings.bound), NAME)

    def _report(self) -> None:
        """Let the clock's observers log and save, and show our warnings, on the real output."""
        with contextlib.redirect_stdout(self._stdout):
            self._search.pool.clock.notify()
            while self._warnings:
                logger.callHandlers(self._warnings.popleft())

    def _iterations_without_change(self, iteration: int) -> int:
        """Return for how many iterations neither the bound nor the incumbent has improved."""
        bounds = (self._search.progress.bound, self._search.progress.incumbent)
        if bounds != self._bounds:
            self._bounds = bounds
            self._iteration_at_change = iteration
        return iteration - self._iteration_at_change

    def _has_stalled(self, iteration: int) -> bool:
        """Return whether the gap has made no progress for many iterations and for a long time."""
        now = self._search.pool.clock.now
        gap = self._search.progress.incumbent - self._search.progress.bound
        if gap < _PROGRESS_FRACTION * self._gap_at_progress:
            self._gap_at_progress = gap
            self._iteration_at_progress = iteration
            self._time_at_progress = now
        iterations = iteration - self._iteration_at_progress
        seconds = now - self._time_at_progress
        patience = max(_STALL_SECONDS, now / _STALL_TIME_DIVISOR)
        return iterations > _STALL_ITERATIONS and seconds > patience
