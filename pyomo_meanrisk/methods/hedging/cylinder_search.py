"""The scenarios and the search that a cylinder works with.

A *cylinder* is mpi-sppy's progressive hedging, the *hub*, or a *spoke* that runs beside it. Our
spokes do not solve mpi-sppy's Pyomo models, and nor does the hub that `solve` runs. Each loads the
scenarios into a *pool* of its own, which holds them as matrices on the cylinder's ranks, just as
the other methods do. The cylinder's first rank leads: it has the `Search` and takes all decisions,
and the other ranks solve scenarios for it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from mpisppy.cylinders.spwindow import Field

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.search.evaluator import Evaluator
from pyomo_meanrisk.search.objective import Objective
from pyomo_meanrisk.search.progress import Progress
from pyomo_meanrisk.search.search import Search, SearchCache
from pyomo_meanrisk.subproblems.executor import Executor
from pyomo_meanrisk.subproblems.loading import load
from pyomo_meanrisk.subproblems.parallel.clock import Stopped
from pyomo_meanrisk.subproblems.pool import Pool

from .messages import Findings
from .setting import SETTING_KEY, WheelSetting

Value = TypeVar("Value")

#: A spoke with nothing to do sleeps for this many seconds, which leaves its core to the others.
IDLE_SECONDS = 0.03
#: The seconds between two looks at whether the hub has ended. Each look reads an MPI window.
_SHUTDOWN_CHECK_SECONDS = 0.25
#: The hub's rank among the cylinders, in mpi-sppy's communication.
_HUB = 0


def multipliers_by_group(pool: Pool, multipliers: Floats, cost_unit: float) -> Floats:
    """Convert the hub's multipliers for subproblems whose costs are in `cost_unit`.

    The hub has a row W_j for each of the user's scenarios, in the user's units. The result has one
    row for each group of scenarios: the sum of p_j W_j, in scaled units.
    """
    scaled = multipliers * pool.units.first_stage / cost_unit
    by_group = np.zeros((pool.group[-1] + 1, scaled.shape[1]))
    np.add.at(by_group, pool.group[pool.merged], pool.probabilities[:, None] * scaled)
    return by_group


class CylinderSearch:
    """Runs a cylinder's work on its first rank, with the help of its other ranks."""

    def __init__(self, cylinder: Any) -> None:
        self._cylinder = cylinder
        setting: WheelSetting = cylinder.opt.options[SETTING_KEY]
        self.setting = setting
        self.executor = Executor(
            setting.source,
            setting.clock.fork(),
            workers=setting.workers,
            solver=setting.solver,
            solver_options=setting.solver_options,
            comm=cylinder.cylinder_comm,
            indices=setting.local_indices(cylinder.opt),
        )
        #: Whether the hub's end also ends the work in hand. A spoke sets this once it has a result.
        self.stops_with_hub = False
        #: Made on the first rank, by the first call of `lead`.
        self._search: Search | None = None
        self._last_shutdown_check = self.executor.clock.now
        #: Whether the search that `solve` reports from has ended.
        self._is_over = False
        self.executor.clock.watchers.append(self._halt_if_hub_has_ended)
        self.executor.clock.watchers.append(self._halt_if_search_is_over)

    def send(self, findings: Findings) -> None:
        """Send findings to the search that `solve` reports from, if `solve` runs this wheel."""
        if self.setting.mailbox is not None:
            self.setting.mailbox.send(findings)

    def outlast_hub(self) -> None:
        """Let work go on after the hub's end, for as long as `solve` has a use for it."""
        self.stops_with_hub = False
        self.executor.clock.resume()

    def lead(self, work: Callable[[Search], Value]) -> Value | None:
        """Run `work` on the first rank while the others serve it. All ranks must call this.

        Returns the result of `work` on every rank, or None if the clock has stopped.
        """

        def work_unless_stopped() -> Value | None:
            clock = self.executor.clock
            try:
                clock.check()
                if self._search is None:
                    self._search = self._start_search()
                return work(self._search)
            except Stopped:
                clock.sleep(IDLE_SECONDS)
                return None

        return self.executor.lead(work_unless_stopped)

    def gather(self, local_values: Floats) -> Floats:
        """Collect a buffer from the hub, which has a value per scenario and first-stage variable.

        Returns one row per scenario. The first rank gets all rows, and the others only their own.
        """
        parts = self._cylinder.cylinder_comm.gather(np.array(local_values))
        if parts is None:
            parts = [local_values]
        variable_count = len(self.setting.source.first_stage.names)
        return np.concatenate(parts).reshape(-1, variable_count)

    def _start_search(self) -> Search:
        """Load the scenarios on the cylinder's ranks, and return a search over them."""
        setting = self.setting
        pool = load(self.executor, setting.precautions)
        objective = Objective.of(pool, setting.formula, limits=setting.limits)
        progress = Progress(objective, pool.clock, setting.gap)
        search = Search(pool, SearchCache(Evaluator(pool)), progress, setting.bound)
        progress.halts = False  # The hub decides when the gap is reached.
        if setting.start.bound is not None:
            progress.update_dual_bound(objective.from_user(setting.start.bound), "start")
        return search

    def _halt_if_search_is_over(self) -> None:
        """Halt the clock once `solve` needs no more. The clock calls this during long work."""
        setting = self.setting
        if setting.watcher is not None:
            self._is_over = setting.watcher.poll()
        elif setting.mailbox is not None:
            self._is_over |= any(findings.is_over for findings in setting.mailbox.receive())
            if not self._is_over and self.executor.clock.reason == "interrupted":
                # The signal may have reached only this cylinder.
                self.send(Findings(is_interrupted=True))
                self._is_over = True
        if self._is_over:
            self.executor.clock.halt()

    def _halt_if_hub_has_ended(self) -> None:
        """Halt the clock once the hub signals its end. The clock calls this during long work."""
        spoke = self._cylinder
        clock = self.executor.clock
        if not self.stops_with_hub or spoke.cylinder_rank != 0:
            return
        if clock.now <= self._last_shutdown_check + _SHUTDOWN_CHECK_SECONDS:
            return
        self._last_shutdown_check = clock.now
        shutdown = spoke.register_recv_field(Field.SHUTDOWN, _HUB)
        spoke.get_receive_buffer(shutdown, Field.SHUTDOWN, _HUB, synchronize=False)
        if shutdown[0] == 1:
            clock.halt()
