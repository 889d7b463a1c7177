"""Call a slow function on many arguments, in this process and in worker processes.

This process starts on the work at once. A worker is added whenever the work that is left would
keep it busy for longer than it takes to start. So a quick build starts none, and a slow start of a
worker holds nothing up. One thread per worker takes calls from the common queue and passes them on.

Workers are only an aid. If one fails in any way, its calls go back into the queue. An error in the
user's function is thus raised here, with its whole traceback.

A worker is a fresh interpreter, which lacks whatever state the function keeps outside itself. So a
few of the workers' results are computed here again, and compared.
"""

import heapq
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from typing import Any, Generic, NamedTuple, TypeVar

import loky
import psutil

from pyomo_meanrisk._common import logger
from pyomo_meanrisk._resources import available_memory

from .worker_process import WorkerProcess, sending_by_value

Result = TypeVar("Result")

#: A worker is started for this much work of its own. Its imports take about half of that.
_SECONDS_OF_WORK_PER_WORKER = 3.0
#: How often a waiting thread looks whether it is still needed.
_POLL_SECONDS = 0.1
#: Quick calls go to a worker in batches of about this duration, beside which a message is cheap.
_SECONDS_PER_BATCH = 0.3
#: The most results of a worker that are computed again. They are all from its first batch.
_MOST_CHECKED = 8
#: A worker is taken to need this many times the memory of this process, which has built a model or
#: is building one.
_MEMORY_MARGIN = 2
#: While this process computes, Python lets another thread run only this often. A result comes in
#: many pieces, and at the usual 5 ms for each the worker would wait.
_THREAD_SWITCH_SECONDS = 0.0005


class BuildSettings(NamedTuple):
    """How scenarios are built."""

    #: The most processes, this one included. None stands for one per core.
    processes: int | None = None
    shows_progress: bool = True


class NotReproduced(Exception):
    """The call at `position` has another result in a worker than in this process."""

    def __init__(self, position: int) -> None:
        super().__init__(position)
        self.position = position


class ParallelBuild(Generic[Result]):
    """Computes ``function(position)`` for `count` positions. Close it after use.

    The function holds all its data. A worker gets that in one piece, so that an object which is
    reached in two ways is still one object there.

    ``are_equal(position, one, other)`` compares two results of one call. `users_function` is the
    part of `function` that the user has written.
    """

    def __init__(
        self,
        function: Callable[[int], Result],
        *,
        count: int,
        processes: int | None,
        are_equal: Callable[[int, Result, Result], bool],
        users_function: Callable[..., Any],
    ) -> None:
        self._function = function
        self._count = count
        self._are_equal = are_equal
        self._lock = threading.Lock()
        #: A heap of the positions that nobody has taken. The first is kept for this process.
        self._queue = list(range(1, count))
        #: The results that have not been handed out yet, by position.
        self._results: dict[int, Result] = {}
        #: The workers' results that are to be checked, or None until there are any.
        self._unchecked: dict[int, Result] | None = None
        self._has_news = threading.Event()
        self._is_over = threading.Event()
        self._threads: list[threading.Thread] = []
        self._began = time.monotonic()
        self._calls_made_here = 0
        self._cleanup = ExitStack()

        # With two calls, checking the worker's result would undo the gain.
        most_workers = min(processes or loky.cpu_count(), count - 1) - 1
        if most_workers > 0:
            self._allow_workers(most_workers, users_function)

    def results(self, check: Callable[[], None]) -> Iterator[Result]:
        """Yield the results in order. `check` is called often, and may raise an exception.

        Raises `NotReproduced`, possibly after the last result, if the workers' must not be used.
        """
        check()
        yield self._call_here(0)
        for position in range(1, self._count):
            while position not in self._results:
                check()
                self._work_or_wait()
            yield self._results.pop(position)
        self._check_workers_results()

    def close(self) -> None:
        """End the workers and their threads."""
        self._is_over.set()
        for thread in self._threads:  # The list may still grow, and the loop then goes on.
            thread.join()
        self._cleanup.close()

    # The calling thread.

    def _allow_workers(self, most_workers: int, users_function: Callable[..., Any]) -> None:
        """Pack the function before its first call can change it, and let workers start."""
        self._cleanup.enter_context(sending_by_value(users_function))
        try:
            packed_function = WorkerProcess.pack(self._function)
        except Exception as error:  # Objects refuse to be pickled with errors of many types.
            logger.info("Scenarios are built in one process, as pickling failed: %s", error)
            return
        self._cleanup.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_THREAD_SWITCH_SECONDS)
        self._start_thread(packed_function, most_workers)

    def _work_or_wait(self) -> None:
        """Check the workers' first results, or make the next call, or wait for their results."""
        if self._unchecked:
            self._check_workers_results()
            return
        positions = self._take(1)
        if positions:
            self._results[positions[0]] = self._call_here(positions[0])
        else:
            self._has_news.wait(_POLL_SECONDS)
            self._has_news.clear()

    def _call_here(self, position: int) -> Result:
        result = self._function(position)
        self._calls_made_here += 1
        return result

    def _check_workers_results(self) -> None:
        while self._unchecked:
            position, theirs = self._unchecked.popitem()
            if not self._are_equal(position, self._call_here(position), theirs):
                raise NotReproduced(position)

    # All threads.

    def _take(self, count: int) -> list[int]:
        """Remove up to `count` of the earliest positions from the queue, and return them."""
        with self._lock:
            return [heapq.heappop(self._queue) for _ in range(min(count, len(self._queue)))]

    def _start_thread(self, packed_function: bytes, most_workers: int) -> None:
        thread = threading.Thread(
            target=self._run_worker, args=(packed_function, most_workers), daemon=True
        )
        self._threads.append(thread)
        thread.start()

    # The thread of a worker.

    def _run_worker(self, packed_function: bytes, most_workers: int) -> None:
        """Start a worker once that pays, and keep it busy until no call is left."""
        number = len(self._threads)
        while not self._is_over.wait(_POLL_SECONDS):
            if self._pays_to_have(number):
                break
        else:
            return
        if number < most_workers:
            self._start_thread(packed_function, most_workers)
        try:
            with closing(WorkerProcess(packed_function, self._is_over)) as worker:
                worker.wait_until_ready()
                while self._queue:
                    self._pass_on_batch(worker)
        except BaseException as error:  # The user's function may call sys.exit.
            if not self._is_over.is_set():
                logger.info("A process that builds scenarios has failed: %r", error)

    def _pays_to_have(self, workers: int) -> bool:
        """Return whether there is enough work left, and enough memory, for so many workers."""
        seconds_left = len(self._queue) * self._seconds_per_call()
        if seconds_left < workers * _SECONDS_OF_WORK_PER_WORKER:
            return False
        memory_per_worker = _MEMORY_MARGIN * psutil.Process().memory_info().rss
        return available_memory() > workers * memory_per_worker

    def _seconds_per_call(self) -> float:
        """Return the mean time of a call in this process. During the first, it is a lower bound."""
        return (time.monotonic() - self._began) / max(self._calls_made_here, 1)

    def _pass_on_batch(self, worker: WorkerProcess) -> None:
        """Let the worker make the next few calls. If that fails, put them back into the queue."""
        positions = self._take(max(int(_SECONDS_PER_BATCH / self._seconds_per_call()), 1))
        try:
            results = worker.call(positions)
        except BaseException:
            with self._lock:
                for position in positions:
                    heapq.heappush(self._queue, position)
            raise
        by_position = dict(zip(positions, results, strict=True))
        with self._lock:
            if self._unchecked is None and positions:
                self._unchecked = {k: by_position[k] for k in positions[:_MOST_CHECKED]}
            self._results.update(by_position)
        self._has_news.set()
