"""The wheel that ``solve(method="hedging")`` runs: a hub, a Lagrangian spoke and an xhat spoke.

In mpi-sppy each of the three is a *cylinder*, with MPI ranks of its own, and a *wheel* is the
cylinders together. `spin` runs them. The search that `solve` reports from lives on the first rank,
which is also the hub's first. There a `Watcher` passes the wheel's bounds on to the search after
every iteration, and decides when the wheel ends.
"""

import contextlib
import math
import os
import sys
import time
import traceback
from typing import Any, NamedTuple, NoReturn

import numpy as np
from mpisppy.spin_the_wheel import WheelSpinner
from pyomo.common.log import LoggingIntercept

from pyomo_meanrisk._common import Floats, InputError, ScenarioError, printable
from pyomo_meanrisk.search.evaluation import Evaluation
from pyomo_meanrisk.search.search import Search

from .builders import lagrangian_dict, xhat_dict
from .setting import WheelSetting
from .xhat_spoke import Incumbent

NAME = "hedging"

#: mpi-sppy deals the ranks out to the cylinders in turn, so this is the xhat spoke's first rank.
_XHAT_RANK = 2

# Hedging does not branch, so a duality gap may never close. The wheel ends when it has stalled.

#: The gap has made progress when it falls below this fraction of its value at the last progress.
_PROGRESS_FRACTION = 0.99
#: A stall lasts more than this many iterations, since hedging can be slow to move.
_STALL_ITERATIONS = 50
#: A stall also lasts more than this many seconds, since the spokes can lag behind a quick hub.
_STALL_SECONDS = 5.0
#: A stall also lasts more than the run's time divided by this, so a long run gets more patience.
_STALL_TIME_DIVISOR = 3

#: A failing rank waits this many seconds for each rank before it. Where several fail alike, the
#: first then ends the job before the others repeat its message.
_ABORT_SECONDS_PER_RANK = 0.4
#: No rank waits longer than this, since it may be the only one that has failed.
_MAX_ABORT_SECONDS = 3
#: The seconds in which the launcher can forward the message, before the job is ended.
_FORWARDING_SECONDS = 0.1
#: The exit status after an error in the user's input or scenarios, as on the command line.
_INPUT_ERROR_STATUS = 2
#: The exit status after any other error.
_OTHER_ERROR_STATUS = 1


class WheelOutcome(NamedTuple):
    """The results of a wheel, in the user's sign and units."""

    #: The best proven bound. Only the hub's ranks have it.
    bound: float
    #: The best decision, if one was found.
    incumbent: Incumbent | None


def spin(setting: WheelSetting, hub: dict[str, Any], comm: Any) -> WheelOutcome:
    """Run the `hub` and our two spokes on the ranks of `comm`, with mpi-sppy's output discarded.

    All ranks must call this, and the first gets the complete outcome. An error on any rank ends the
    whole MPI job.
    """
    wheel = WheelSpinner(hub, [lagrangian_dict(setting), xhat_dict(setting)])
    try:
        with (
            open(os.devnull, "w") as nowhere,
            contextlib.redirect_stdout(nowhere),
            LoggingIntercept(nowhere, "pyomo"),
        ):
            wheel.spin(comm)
    except BaseException as error:
        _abort(error, comm)
    own_incumbent = getattr(wheel.spcomm, "incumbent", None)
    incumbent = comm.bcast(own_incumbent, root=_XHAT_RANK)
    return WheelOutcome(wheel.BestOuterBound, incumbent)


class Watcher:
    """Passes the hub's bounds on to a search, and tells the hub when to end."""

    def __init__(self, search: Search, max_iterations: int | None) -> None:
        """Watch for `search`. With `max_iterations`, a stall does not end the wheel."""
        self._search = search
        self._max_iterations = max_iterations
        #: The absolute gap, the iteration and the time when the gap last made progress.
        self._gap_at_progress = math.inf
        self._iteration_at_progress = 0
        self._time_at_progress = 0.0
        #: The real output, which `spin` is about to redirect.
        self._stdout = sys.stdout
        search.pool.clock.notify()

    def __call__(self, bound: float, objective: float, iteration: int) -> bool:
        """Record the hub's `bound` and best `objective`, and return whether to end the wheel."""
        clock = self._search.pool.clock
        progress = self._search.progress
        progress.nodes = iteration
        progress.update_primal_bound(progress.objective.from_user(objective))
        progress.update_dual_bound(progress.objective.from_user(bound), NAME)
        # The clock's observers write our own log, and only mpi-sppy is to be quiet.
        with contextlib.redirect_stdout(self._stdout):
            clock.notify()

        now = clock.now
        gap = progress.incumbent - progress.bound
        if gap < _PROGRESS_FRACTION * self._gap_at_progress:
            self._gap_at_progress = gap
            self._iteration_at_progress = iteration
            self._time_at_progress = now
        self._search.hit_limit = iteration == self._max_iterations

        if progress.closed:
            return True
        return self._max_iterations is None and self._has_stalled(iteration, now)

    def conclude(self, outcome: WheelOutcome) -> None:
        """Give the search the wheel's final incumbent and bound."""
        pool = self._search.pool
        progress = self._search.progress
        incumbent = outcome.incumbent
        if incumbent is not None:
            x = incumbent.x / pool.units.first_stage
            lower = self._scaled_costs(incumbent.lower)
            upper = self._scaled_costs(incumbent.upper)
            progress.offer(Evaluation(x, lower, upper, has_had_lps=True))
        progress.update_dual_bound(progress.objective.from_user(outcome.bound), NAME)

    def _has_stalled(self, iteration: int, now: float) -> bool:
        """Return whether the gap has made no progress for many iterations and for a long time."""
        iterations = iteration - self._iteration_at_progress
        seconds = now - self._time_at_progress
        patience = max(_STALL_SECONDS, now / _STALL_TIME_DIVISOR)
        return iterations > _STALL_ITERATIONS and seconds > patience

    def _scaled_costs(self, outcomes: Floats) -> Floats:
        """Turn the `outcomes` of the user's scenarios into scaled costs of the distinct ones."""
        pool = self._search.pool
        costs = np.empty(len(pool.p))
        costs[pool.merged] = pool.units.costs(outcomes)
        return costs


def _abort(error: BaseException, comm: Any) -> NoReturn:
    """Print `error` and end the MPI job. The other cylinders would wait for this one for ever."""
    time.sleep(min(_ABORT_SECONDS_PER_RANK * comm.rank, _MAX_ABORT_SECONDS))
    trace = "".join(traceback.format_exception(error.__cause__ or error))
    print(printable(f"{trace}pyomo-meanrisk: error: {error}"), file=sys.stderr, flush=True)
    time.sleep(_FORWARDING_SECONDS)

    is_input_error = isinstance(error, InputError | ScenarioError)
    status = _INPUT_ERROR_STATUS if is_input_error else _OTHER_ERROR_STATUS
    comm.Abort(status)
    os._exit(status)  # Some launchers take a moment, in which Python would report the error again.
