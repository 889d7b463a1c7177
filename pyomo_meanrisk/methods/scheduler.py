"""Shares the workers among the steps of a search, by what each has lately gained a second."""

import math
import time
from dataclasses import dataclass

import psutil

from .heuristics import OPENING
from .search import Search
from .steps import Background, Step, Wait

#: No step gets less of the time than this.
_FLOOR = 0.02
#: A method whose gap is at most this many times the best one's keeps a worker to itself.
_CONTENDER = 1.05
#: The standing of a heuristic, where the leading method has 1.
_HEURISTIC = 0.3
#: Time and gains count for half after this share of the search's age.
_HALF_LIFE = 0.3
#: The share of the free memory that a new step may take.
_MEMORY = 0.5
#: The seconds of a turn, unless a piece of work takes longer; and between two reviews.
_TURN, _POLL = 0.03, 0.005


@dataclass(eq=False)
class _Account:
    """A step, with what it has used and gained. Both fade."""

    step: Step
    started: bool = False
    waits_for: Wait = None
    seconds: float = 0.0
    gain: float = 0.0
    #: Worker seconds since it last gained anything.
    barren: float = 0.0
    bound: float = -math.inf
    share: float = 1.0

    @property
    def job(self) -> Background | None:
        """Its background call, while that is under way."""
        call = self.waits_for
        return call if isinstance(call, Background) and not call.done() else None

    @property
    def turn(self) -> float:
        """The lowest goes first."""
        return self.seconds / self.share


def schedule(search: Search) -> None:
    """Run the search's steps, and any that they add, until none is left that proves."""
    scheduler = Scheduler(search)
    try:
        with search.pool.clock.watched_by(scheduler.review):
            scheduler.run()
    finally:
        scheduler.close()


class Scheduler:
    """One step at a time runs in the foreground, on all workers that background calls leave."""

    def __init__(self, search: Search) -> None:
        self._search, self._progress, self._clock = search, search.progress, search.pool.clock
        self._workers = search.pool.crew.share.workers
        self._accounts: list[_Account] = []
        self._foreground: _Account | None = None
        self._began = self._reviewed = self._clock.elapsed

    def run(self) -> None:
        """Go on until no step that proves is left."""
        while self._admit():
            self._take_a_turn()

    def run_for(self, seconds: float) -> bool:
        """Go on for about that long, and say if any step is left."""
        end = self._clock.elapsed + seconds
        self._admit()
        while self._accounts and self._clock.elapsed < end:
            self._take_a_turn()
        return bool(self._accounts)

    def _take_a_turn(self) -> None:
        self._clock.check()
        self.review(now=True)
        ready = [account for account in self._accounts if self._is_ready(account)]
        first = min(ready, key=lambda account: account.turn, default=None)
        ahead = [a for a in self._accounts if a.job and (first is None or a.turn <= first.turn)]
        if first is None or len(ahead) >= self._workers.count:
            time.sleep(_POLL / 3)
        else:
            self._advance(first)

    def close(self) -> None:
        """End all steps."""
        self.review(now=True)
        for account in self._accounts:
            if isinstance(account.waits_for, Background):
                account.waits_for.end()
            account.step.work.close()
        self._workers.reserved = 0

    def review(self, now: bool = False) -> None:
        """Book time and gains, and decide which background calls may go on."""
        if (passed := self._clock.elapsed - self._reviewed) < _POLL and not now:
            return
        self._reviewed += passed
        self._book(passed)
        self._set_shares()
        # The first in line get a worker each, up to the first that would use all the others.
        free = self._workers.count - (self._foreground is not None)
        active = [a for a in self._accounts if a.job or a is self._foreground or self._is_ready(a)]
        for account in sorted(active, key=lambda account: account.turn):
            if (job := account.job) is not None:
                job.paused, free = free <= 0, free - 1
            elif self._foreground is None or account is self._foreground:
                free = 0
        self._workers.reserved = sum(not job.paused for a in self._accounts if (job := a.job))

    def _admit(self) -> bool:
        """Take up new steps, start those that are due, and say if any that proves is left."""
        search, age = self._search, self._clock.elapsed - self._began
        known = {account.step.name for account in self._accounts}
        self._accounts += [_Account(step) for step in search.steps if step.name not in known]
        search.steps.clear()
        for account in sorted(self._accounts, key=lambda account: account.step.not_before):
            step, idle = account.step, not any(a.started and a.step.proves for a in self._accounts)
            if account.started or (age < step.not_before and not (idle and step.proves)):
                continue
            if step.memory and step.memory > _MEMORY * psutil.virtual_memory().available:
                search.notes.append(f"{step.name} would not fit in memory, and was not started.")
                self._accounts.remove(account)
                continue
            account.started = True
        return any(account.step.proves for account in self._accounts)

    def _is_ready(self, account: _Account) -> bool:
        condition = account.waits_for
        if not account.started or account is self._foreground:
            return False
        if isinstance(condition, Background):
            return condition.done()
        return condition is None or condition()

    def _advance(self, account: _Account) -> None:
        if isinstance(account.waits_for, Background):
            account.waits_for.raise_error()
        self._foreground, account.waits_for = account, None
        self.review(now=True)
        end = self._clock.elapsed + _TURN
        try:
            with self._progress.crediting(account.step.name):
                while account.waits_for is None and self._clock.elapsed < end:
                    account.waits_for = next(account.step.work)
        except StopIteration:
            self.review(now=True)
            self._accounts.remove(account)
        finally:
            self.review(now=True)
            self._foreground = None

    def _book(self, passed: float) -> None:
        progress, pool = self._progress, self._search.pool
        fading = 0.5 ** (passed / (_HALF_LIFE * (self._reviewed - self._began) + 1))
        for account in self._accounts:
            name, job = account.step.name, account.job
            used = float(job is not None and not job.resting)
            if account is self._foreground:
                used = max(self._workers.count - self._workers.reserved, 1)
            # Whatever holds up the first rank holds up them all.
            progress.effort[name].seconds += passed * used * pool.crew.size
            gain = progress.effort[name].collect() + self._bound_gain(account)
            account.seconds = fading * account.seconds + passed * used
            account.gain = fading * account.gain + gain
            account.barren = 0.0 if gain > 1e-3 else account.barren + passed * used

    def _bound_gain(self, account: _Account) -> float:
        """The share of its own gap that a step has closed; less if that is far from the best."""
        before, account.bound = (
            account.bound,
            self._progress.bounds.get(account.step.name, -math.inf),
        )
        gap = self._target() - before
        if not 0 < gap < math.inf:
            return 0.0
        return min((account.bound - before) / gap, 1) * self._closeness(account.step.name) ** 2

    def _target(self) -> float:
        """The incumbent, or a guess at it."""
        progress = self._progress
        return min(progress.incumbent, progress.bound + max(abs(progress.bound), 1))

    def _closeness(self, name: str) -> float:
        """The best gap over this step's own; 1 as long as it has none to show."""
        own = self._target() - self._progress.bounds.get(name, -math.inf)
        return (self._target() - self._progress.bound) / own if 0 < own < math.inf else 1.0

    def _set_shares(self) -> None:
        """Half of the time goes by recent gains, and half by standing."""
        accounts, age = [a for a in self._accounts if a.started], self._reviewed - self._began + 1
        standings = [self._standing(account, age) for account in accounts]
        rates = [account.gain / (account.seconds + 0.01 * age) for account in accounts]
        for account, standing, rate in zip(accounts, standings, rates, strict=True):
            by_gain = rate / (sum(rates) + 0.05 / age)
            account.share = max(standing / max(sum(standings), 1e-9) + by_gain, 2 * _FLOOR) / 2
        # One call can use no more than one worker, so the best one should not have to share that.
        calls = [a for a in accounts if a.job and a.step.helps] or [
            a for a in accounts if a.job and a.step.proves and self._contends(a.step.name)
        ]
        total = sum(account.share for account in accounts)
        for account in calls:
            account.share = max(account.share, 1.2 * total / max(self._workers.count - 1, 1))

    def _standing(self, account: _Account, age: float) -> float:
        """What a step deserves before any recent gain: less, the longer it has had none."""
        step, progress = account.step, self._progress
        patience = (1 + 10 * account.barren / age) ** -2
        if not step.proves and not step.helps:
            return _HEURISTIC * patience
        name, opening = step.helps or step.name, progress.bounds.get(OPENING, -math.inf)
        leads = (
            progress.bounds.get(name, -math.inf) >= progress.bound > opening + progress.tolerance
        )
        return 1.0 if leads else self._closeness(name) ** 4 * patience

    def _contends(self, name: str) -> bool:
        return self._closeness(name) * _CONTENDER >= 1
