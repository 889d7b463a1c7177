"""MPI in the leader and follower pattern, so that a method is written for a single process.

The first rank leads: it runs the solution method, and takes every decision. The ranks therefore
cannot drift apart over a clock reading or a rounding error. The other ranks serve in a loop:

1. The leader scatters a command: a function for each rank to call, and the time that is left.
2. Every rank, the leader included, calls its function on its own scenarios.
3. The leader gathers the replies. An exception travels as a reply, and the leader raises it.

A rank that fails or is stopped in step 2 sends the others an alarm, an empty message that halts
their clocks. No rank then works on for a result that will be thrown away.

Waiting for another rank is timed in real seconds from the `time` module, not on the run's clock,
since it only decides how long this process sleeps.
"""

import os
import pickle
import time
import traceback
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pyomo_meanrisk._common import InputError, ScenarioError, printable
from pyomo_meanrisk._launch import world
from pyomo_meanrisk._resources import cpu_quotas

from .clock import Clock, Stopped

Value = TypeVar("Value")

#: A waiting rank sleeps for the time that it has waited so far, divided by this. Sleeping thus
#: prolongs a wait by only a small share, however short the wait is.
_WAIT_PER_SLEEP = 20
#: The longest sleep, so that a rank also responds quickly after a long wait.
_LONGEST_SLEEP_SECONDS = 0.005
#: Keeps a sum of fractions of cores, such as six sixths, from being rounded down to one too few.
_ROUNDING_MARGIN = 1e-9


def agreed(function: Callable[[], Value]) -> Value:
    """Call `function` on every rank, and return this rank's value.

    If the call fails on any rank, all ranks raise the error of the first such rank. None is then
    left waiting for another that has gone. Without MPI this is a plain call.
    """
    comm = world()
    if comm is None:
        return function()
    own_failure = None
    try:
        value = function()
    except Exception as error:
        own_failure = _Failure.of(error)
    _sleep_until_complete(comm.Ibarrier())
    for failure in comm.allgather(own_failure):
        if failure is not None:
            raise failure.restored()
    return value


def scenarios_of_rank(count: int, rank: int, size: int) -> range:
    """Return the block of `count` scenarios that one of `size` ranks holds.

    The ends of the blocks are rounded up, so that the first rank always holds a scenario.
    """
    start = _divide_rounding_up(count * rank, size)
    stop = _divide_rounding_up(count * (rank + 1), size)
    return range(start, stop)


def cores_of_rank(comm: Any = None) -> int:
    """Return how many threads this process can keep busy. All ranks of `comm` must call this.

    The number is limited by the cores that the process may run on, and by the CPU quotas of its
    control groups. Ranks on one machine divide each core and each quota that they have in common.
    """
    cores = _allowed_cores()
    quotas = cpu_quotas()
    if comm is None:
        return min([len(cores), *quotas.values()])

    from mpi4py import MPI

    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks_on_core = Counter(core for theirs in machine.allgather(cores) for core in theirs)
    ranks_in_group = Counter(group for theirs in machine.allgather(quotas) for group in theirs)
    machine.Free()

    own_cores = sum(1 / ranks_on_core[core] for core in cores)
    limits = [quota // ranks_in_group[group] for group, quota in quotas.items()]
    limits.append(int(own_cores + _ROUNDING_MARGIN))
    return max(min(limits), 1)


class RemoteTraceback(Exception):
    """The traceback of an exception on another rank, shown as the cause of that exception."""


class _Failure(NamedTuple):
    """An exception in a form that can be sent to another rank."""

    #: A copy of the exception, or a `ScenarioError` with its text if it cannot be pickled.
    error: BaseException
    #: The formatted traceback of the exception's cause, or of the exception if it has no cause.
    traceback_text: str

    @classmethod
    def of(cls, error: BaseException) -> "_Failure":
        """Pack an exception. Pickling is tried here, where its failure leaves no rank waiting."""
        text = "".join(traceback.format_exception(error.__cause__ or error))
        try:
            return cls(pickle.loads(pickle.dumps(error)), text)
        except Exception:
            return cls(ScenarioError(f"{type(error).__name__}: {error}"), text)

    def restored(self) -> BaseException:
        """Return the exception to raise. Bad input and a stopped clock get no traceback."""
        if not isinstance(self.error, InputError | Stopped):
            self.error.__cause__ = RemoteTraceback("\n" + printable(self.traceback_text.rstrip()))
        return self.error


class _Work(NamedTuple):
    """The leader's command to call a function."""

    #: The function, which takes the context of the rank that calls it.
    function: Callable[[Any], Any]
    #: The real seconds that are left on the leader's clock.
    remaining: float
    #: Whether the leader is wrapping up, so that an earlier signal no longer stops work.
    overtime: bool


class _Finish(NamedTuple):
    """The leader's command to stop serving."""

    #: The exception that has ended the leader's function, or None if it has returned a value.
    failure: _Failure | None


class Ranks:
    """One rank's side of the protocol between the leader and the ranks that serve it.

    A `context` is whatever a rank keeps for itself, such as its scenarios. It is never sent.
    """

    def __init__(self, comm: Any, clock: Clock) -> None:
        # On a duplicate of the communicator, our messages cannot mix with the user's.
        self._comm = comm.Dup()
        self._clock = clock
        #: The number of this rank. Rank 0 leads.
        self.rank = comm.rank
        #: The number of ranks.
        self.size = comm.size
        #: The alarms that this rank has received during the current command.
        self._alarms_received = 0

    def lead(self, context: Any, function: Callable[[], Value]) -> Value:
        """Call `function` on the first rank, while the others serve its calls of `run_on_all`.

        All ranks must call this. All return the function's value, or raise its exception.
        """
        if self.rank != 0:
            return self._serve(context)
        try:
            value = function()
        except BaseException as error:
            self._scatter([_Finish(_Failure.of(error))] * self.size)
            raise
        self._scatter([_Finish(None)] * self.size)
        self._comm.bcast(value)
        return value

    def run_on_all(self, context: Any, functions: Sequence[Callable[[Any], Value]]) -> list[Value]:
        """Have rank r call ``functions[r]`` on its own context, and return the values in order.

        Only the leader calls this. If some rank fails, its error is raised here. If ranks were only
        stopped, `Stopped` is raised.
        """
        clock = self._clock
        clock.check()
        self._scatter([_Work(function, clock.remaining, clock.overtime) for function in functions])
        replies = self._work_and_gather(context, functions[0])

        failures = [reply for reply in replies if isinstance(reply, _Failure)]
        for failure in failures:
            if not isinstance(failure.error, Stopped):
                raise failure.restored()
            if failure.error.args == ("interrupted",):
                clock.interrupt()  # The signal may have reached only that rank.
        if failures:
            raise Stopped
        return replies

    def close(self) -> None:
        """Release the communicator."""
        self._comm.Free()

    def _serve(self, context: Any) -> Any:
        """Carry out the leader's commands until it finishes, and return its value."""
        command = self._scatter(None)
        while isinstance(command, _Work):
            self._clock.set_deadline(command.remaining, command.overtime)
            self._work_and_gather(context, command.function)
            command = self._scatter(None)
        if command.failure is not None:
            raise command.failure.restored()
        return self._comm.bcast(None)

    def _scatter(self, commands: Sequence[_Work | _Finish] | None) -> _Work | _Finish:
        """Return this rank's command. The leader passes one for each rank, and the others None."""
        _sleep_until_complete(self._comm.Ibarrier())
        return self._comm.scatter(commands)

    def _work_and_gather(self, context: Any, function: Callable[[Any], Any]) -> list[Any]:
        """Call this rank's function, and gather all ranks' values or failures on the leader."""
        self._alarms_received = 0
        alarms_sent = []
        try:
            with self._clock.watched_by(self._halt_on_alarm):
                reply = function(context)
        except BaseException as error:
            if isinstance(error, Stopped):
                reply = _Failure.of(Stopped(self._clock.reason))
            else:
                reply = _Failure.of(error)
            if not self._alarms_received:
                alarms_sent = self._send_alarms()
        self._clear_alarms(alarms_sent)
        return self._comm.gather(reply)

    def _send_alarms(self) -> list[Any]:
        """Send an alarm to every other rank, and return MPI's requests for these messages."""
        others = [rank for rank in range(self.size) if rank != self.rank]
        return [self._comm.isend(None, rank) for rank in others]

    def _halt_on_alarm(self) -> None:
        """Receive any alarms that have arrived, and halt the clock if there is one."""
        while self._comm.iprobe():
            self._comm.recv()
            self._alarms_received += 1
            self._clock.halt()

    def _clear_alarms(self, alarms_sent: list[Any]) -> None:
        """Wait for all ranks, and receive the remaining alarms, lest one halt the next command."""
        is_sender = np.array([1 if alarms_sent else 0])
        senders = np.zeros(1, dtype=int)
        _sleep_until_complete(self._comm.Iallreduce(is_sender, senders))
        other_senders = senders[0] - is_sender[0]
        for _ in range(other_senders - self._alarms_received):
            self._comm.recv()
        for alarm in alarms_sent:
            alarm.wait()


def _sleep_until_complete(request: Any) -> None:
    """Wait for an MPI request. MPI's own waits spin, and take the core from a rank with work."""
    start = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - start
        time.sleep(min(waited / _WAIT_PER_SLEEP, _LONGEST_SLEEP_SECONDS))


def _allowed_cores() -> set[int]:
    """Return the cores that this process may run on: all of them, if the system cannot tell."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _divide_rounding_up(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)
