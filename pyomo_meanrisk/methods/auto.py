"""Choose a method from the problem's structure, and from how the methods do."""

import math
from collections.abc import Callable
from contextlib import suppress

from ..subproblems import Stopped
from . import dual, extensive, lshaped
from .search import Search

#: Seconds for which the L-shaped method has all workers, which is often all that it needs.
_HEAD_START = 0.5
#: The extensive form is stopped when its bound is this many times further from the incumbent...
_FAR_BEHIND = 4
#: ...after at least this many seconds. With one worker, it gets these seconds as a trial.
_FAIR_CHANCE = 10.0


def run(search: Search) -> None:
    """Solve the problem with the method that suits it, and say which in a note."""
    pool = search.pool
    method = dual if lshaped.obstacle(pool) else lshaped
    search.method = method.NAME
    if len(pool.p) == 1:
        search.notes.append("auto chose extensive: there is only one distinct scenario.")
        _extensive(search)
    elif pool.distributed:
        search.notes.append(
            f"auto chose {method.NAME}: it suits the structure, and no rank holds all scenarios."
        )
        method.run(search)
    elif pool.capacity > 1:
        _Race(search, method.run).run()
    else:
        _take_turns(search, method.run)


def _clear_favourite(search: Search) -> bool:
    """Whether the L-shaped method has few passes to make, while the extensive form is large.

    That ends if its cuts turn out weak: it then needs many passes, or prices many decisions.
    """
    pool, work = search.pool, search.evaluator
    count, outline = len(pool.p), pool.outline
    if search.method != lshaped.NAME or count < 20:
        return False
    few_decisions = lshaped.decision_count(outline) <= 100 * count
    convex = not pool.integer_recourse and not outline.integer.any()
    return (few_decisions or convex) and work.passes.lps <= 400 * count and work.milps <= 10 * count


def _extensive(search: Search) -> None:
    search.method = extensive.NAME
    extensive.run(search)


def _bound(search: Search, method: str) -> float:
    return search.progress.bounds.get(method, -math.inf)


class _Race:
    """Runs a decomposition, and gives one worker to the extensive form while that might win."""

    def __init__(self, search: Search, decompose: Callable[[Search], None]) -> None:
        self._search, self._decompose, self._name = search, decompose, search.method
        self._clock = search.pool.clock
        self._began = self._clock.elapsed
        self._job: extensive.Job | None = None
        self._started: float | None = None
        self._dropped: float | None = None

    def run(self) -> None:
        search = self._search
        search.claim_worker = self._claim_worker
        try:
            with self._clock.watched_by(self._referee):
                self._decompose(search)
            if not search.progress.closed and not search.hit_limit and search.method == self._name:
                self._finish_with_extensive()
        finally:
            if self._job is not None:
                self._job.end()
            self._explain()

    def _referee(self) -> None:
        search, now = self._search, self._clock.elapsed
        if self._started is None:
            waited = self._name != lshaped.NAME or now >= self._began + _HEAD_START
            if (
                waited
                and not _clear_favourite(search)
                and search.method == self._name
                and not self._clock.stopped
            ):
                self._started, self._job = now, extensive.Job(search)
        elif (
            self._job is not None and not self._job.wait(0) and now >= self._started + _FAIR_CHANCE
        ):
            best = search.progress.incumbent
            if best - _bound(search, extensive.NAME) > _FAR_BEHIND * (
                best - _bound(search, self._name)
            ):
                self._drop()

    def _claim_worker(self) -> bool:
        search = self._search
        if self._job is not None and search.pool.capacity <= 2:
            if _bound(search, extensive.NAME) >= _bound(search, self._name):
                return False
            self._drop()
        return True

    def _drop(self) -> None:
        if self._job is not None:
            self._job.end()
        self._job, self._dropped = None, self._clock.elapsed

    def _finish_with_extensive(self) -> None:
        if self._job is None:
            self._started, self._dropped = self._clock.elapsed, None
            self._job = extensive.Job(self._search)
        while not self._job.wait(0.02):
            self._clock.check()

    def _explain(self) -> None:
        search, name = self._search, self._name
        if self._started is None:
            why = (
                "few passes over the scenarios suffice"
                if _clear_favourite(search)
                else "it was done at once"
            )
            note = f"auto chose {name}: it suits the structure, and {why}."
        elif self._dropped is not None:
            note = (
                f"auto chose {name}: extensive, run beside it, was behind at {self._dropped:.1f} s."
            )
        else:
            if _bound(search, extensive.NAME) > _bound(search, name):
                search.method = extensive.NAME
            note = f"auto ran {name} and extensive side by side; {search.method} gave the bound."
        search.notes.insert(0, note)


def _take_turns(search: Search, decompose: Callable[[Search], None]) -> None:
    """With one worker: a trial of the extensive form, one of the decomposition, then the better."""
    clock, name, notes = search.pool.clock, search.method, search.notes
    place = len(notes)
    if _clear_favourite(search):
        notes.append(
            f"auto chose {name}: it suits the structure, and few passes over the scenarios suffice."
        )
        return decompose(search)

    trial = min(_FAIR_CHANCE, clock.remaining / 8)
    notes.append("auto chose extensive: it was done within its trial.")
    with suppress(Stopped), clock.limited(trial):
        _extensive(search)
    if search.progress.closed or search.hit_limit:
        return None
    search.method, verdict_at = name, clock.elapsed + 3 * trial
    notes[place] = f"auto chose {name}: extensive did not finish in a trial of {trial:.1f} s."

    def referee() -> None:
        if clock.elapsed > verdict_at and _bound(search, name) < _bound(search, extensive.NAME):
            clock.halt()

    with suppress(Stopped), clock.watched_by(referee):
        decompose(search)
    if not search.progress.closed and not search.hit_limit and clock.reason is None:
        clock.resume()
        notes[place] = f"auto chose extensive: {name} did no better in a trial."
        _extensive(search)
    return None
