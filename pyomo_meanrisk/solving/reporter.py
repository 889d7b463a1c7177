"""Tell the user's listeners how a search is going, while it runs."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

from pyomo_meanrisk.results.result import Snapshot
from pyomo_meanrisk.search.progress import Progress, ProgressMark
from pyomo_meanrisk.subproblems.parallel.clock import Clock

from .report import snapshot

#: The real seconds between reports. A live display then looks smooth, and costs little.
_REPORT_INTERVAL_SECONDS = 0.1

Listener = Callable[[Snapshot], object]


class Reported(Protocol):
    """A search, of two stages or of a tree."""

    progress: Progress


class ProgressReporter:
    """Passes the bound and the incumbent of a search to listeners, in the user's units."""

    def __init__(self, search: Reported, clock: Clock, listeners: Sequence[Listener]) -> None:
        self._search = search
        self._clock = clock
        self._listeners = listeners
        self._last_reported = ProgressMark(
            seconds=-math.inf, bound=-math.inf, objective=math.inf, nodes=0
        )

    def report_if_due(self, interval: float = _REPORT_INTERVAL_SECONDS) -> None:
        """Report if the incumbent has improved, or `interval` seconds have passed."""
        if not self._listeners:
            return
        progress = self._search.progress  # A restart replaces this object.
        last = self._last_reported
        has_waited = self._clock.elapsed >= last.seconds + interval
        if has_waited or progress.incumbent < last.objective:
            self._last_reported = progress.mark()
            for listener in self._listeners:
                listener(snapshot(progress.objective, self._last_reported))
