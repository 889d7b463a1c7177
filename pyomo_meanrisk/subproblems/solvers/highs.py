"""The default solver: HiGHS, called directly on our matrices and not through Pyomo.

Each call gets a new instance, so calls can run side by side on threads. The settings depend on the
kind of call:

- A scenario's MILP is small and one of many, so it does without HiGHS's costlier steps.
- A background solve, such as that of the extensive form, keeps HiGHS's defaults. It reports to its
  `Monitor` through callbacks, and can be paused there.
- A second attempt, after a call without a full answer, goes without presolve.

The user's options override all of these.
"""

import math
from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus as Status
from highspy._core import _Highs

from pyomo_meanrisk._common import InputError, logger
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.subproblems.parallel.clock import Clock

from .highs_instance import cancel_run, new_instance, pass_program, read_solution
from .request import LEAST_ABSOLUTE_GAP, Monitor, Request, Solution
from .solver import Solver
from .work import WorkMeter

#: The options for a small MILP. HiGHS's defaults suit one large MILP, and on a small one these
#: steps cost more than the search does.
SMALL_MILP = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_find_analytic_centre": False,
    "mip_pool_soft_limit": 10,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 2,
}
#: With a node limit up to this, the sub-MIP heuristics RINS and RENS are off. They repay their cost
#: only on the hard programs that come back for more nodes.
_MOST_NODES_WITHOUT_SUB_MIPS = 1000
#: HiGHS's bound falls short by about its feasibility tolerance, so a relative gap below this could
#: never be closed with the default tolerance.
_TINY_GAP = 5e-7
#: The feasibility tolerance of a background solve that has to close such a tiny gap.
_TIGHT_FEASIBILITY_TOLERANCE = 1e-8
#: The bit of the presolve rule that looks for dependent equations. HiGHS gives that rule a share of
#: the real time that is left, so a repeatable run goes without it.
_DEPENDENT_EQUATIONS_RULE = 1 << 10
#: The user's options that are left out, since callbacks would then report scaled figures as bounds.
_IGNORED_OPTIONS = ("user_objective_scale", "user_bound_scale")
#: The user's options that are refused, since a scenario's answer would no longer mean what it says.
_UNSAFE_OPTIONS = ("objective_bound", "objective_target", "solve_relaxation")

_Callback = highspy.cb.HighsCallbackType


class Highs(Solver):
    """HiGHS with the user's `options`. No call keeps anything for the next."""

    threaded = True

    def __init__(self, clock: Clock, options: Mapping[str, Any] | None = None) -> None:
        self.clock = clock
        self._user_options = _checked_options(options or {})
        #: The ``threads`` option that all our instances must have. HiGHS refuses a run whose count
        #: differs from that of earlier runs on the same thread.
        self.threads = self._user_options.get("threads", 1)
        #: The instances that are running now and that `cancel` ends.
        self._running: set[_Highs] = set()

    def attempt(self, program: Program, request: Request) -> Solution:
        """Solve a program once, on a new instance."""
        highs = new_instance(_settings_for(request))
        if request.monitor is not None:
            request.monitor.stoppers.append(lambda: cancel_run(highs))
        for name, value in (_limits_of(request) | self._user_options).items():
            highs.setOptionValue(name, value)

        if not pass_program(highs, program):
            return Solution()
        start = request.start
        if start is not None and not request.cautious:
            columns = np.arange(len(start), dtype=np.int32)
            highs.setSolution(len(start), columns, start)

        is_milp = bool(program.integer.any())
        status = self.run(highs, seconds=request.seconds, monitor=request.monitor, is_milp=is_milp)
        return read_solution(highs, status, program)

    def run(
        self,
        highs: _Highs,
        seconds: float = math.inf,
        monitor: Monitor | None = None,
        is_milp: bool = False,
    ) -> Status:
        """Run an instance until it ends, has had `seconds` on the clock, or the clock stops."""
        if self.clock.stopped:
            return Status.kNotset

        meter = None
        real_seconds = seconds
        if self.clock.counts_work:
            # Here `seconds` are an amount of work. An LP gets them as a limit on its iterations,
            # and a MILP is stopped from a callback.
            meter = WorkMeter(self.clock, highs, seconds)
            real_seconds = math.inf
            users_rules = int(self._user_options.get("presolve_rule_off", 0))
            highs.setOptionValue("presolve_rule_off", users_rules | _DEPENDENT_EQUATIONS_RULE)
            if not is_milp:
                iterations = int(min(meter.iteration_limit, highspy.kHighsIInf))
                highs.setOptionValue("simplex_iteration_limit", max(iterations, 0))
        if is_milp and (monitor is not None or meter is not None):
            self._set_callbacks(highs, monitor, meter)
        self._set_time_limit(highs, real_seconds)

        if monitor is None:  # A background solve is cancelled only through its monitor.
            self._running.add(highs)
        try:
            highs.run()
        finally:
            self._running.discard(highs)
        if meter is not None:
            meter.finish(is_milp)
        return highs.getModelStatus()

    def cancel(self) -> None:
        """End all runs except the background solves."""
        for highs in list(self._running):  # A copy, since other threads change the set.
            cancel_run(highs)

    def close(self) -> None:
        """Do nothing, since each instance is freed when its call ends."""

    def _set_time_limit(self, highs: _Highs, seconds: float) -> None:
        """Limit the next run to `seconds`, or less if the clock or the user's option demands it."""
        users_limit = float(self._user_options.get("time_limit", math.inf))
        seconds = min(seconds, self.clock.remaining, users_limit)
        # HiGHS compares the limit with the time of all the instance's runs together.
        highs.setOptionValue("time_limit", seconds + highs.getRunTime())

    def _set_callbacks(
        self, highs: _Highs, monitor: Monitor | None, meter: WorkMeter | None
    ) -> None:
        """Have HiGHS call the monitor and the meter during a MILP solve."""

        def callback(kind: Any, _message: str, progress: Any, reply: Any, _data: Any) -> None:
            if meter is not None and kind == _Callback.kCallbackMipInterrupt:
                is_at_root = progress.mip_node_count == 0
                reply.user_interrupt = not meter.may_go_on(is_at_root)
            if monitor is not None:
                self._call_monitor(highs, monitor, kind, progress, reply)

        highs.setCallback(callback, None)
        highs.startCallback(_Callback.kCallbackMipInterrupt)
        if monitor is not None:
            highs.startCallback(_Callback.kCallbackMipImprovingSolution)
            highs.startCallback(_Callback.kCallbackMipUserSolution)

    def _call_monitor(
        self, highs: _Highs, monitor: Monitor, kind: Any, progress: Any, reply: Any
    ) -> None:
        """Pass one callback of HiGHS, with its data `progress`, on to the monitor."""
        if kind == _Callback.kCallbackMipImprovingSolution:
            monitor.on_solution(np.array(progress.mip_solution))
        elif kind == _Callback.kCallbackMipInterrupt:
            # An infinite bound is believed only if the final status confirms it.
            if math.isfinite(progress.mip_dual_bound):
                monitor.on_bound(progress.mip_dual_bound, progress.mip_node_count)
            paused_seconds = monitor.rest()
            if paused_seconds:
                self._extend_time_limit(highs, paused_seconds)
        else:  # HiGHS asks for a solution from outside.
            start = monitor.next_start()
            if start is not None:
                reply.setSolution(start)

    def _extend_time_limit(self, highs: _Highs, paused_seconds: float) -> None:
        """Give a run back the seconds of a pause, as far as the clock allows."""
        _status, value = highs.getOptionValue("time_limit")
        limit = float(value)
        if limit == 0:  # The run has been cancelled, and must stay so.
            return
        latest = highs.getRunTime() + self.clock.remaining
        highs.setOptionValue("time_limit", min(limit + paused_seconds, latest))


def _checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the user's options without the ignored ones. Refuse any that is wrong or unsafe."""
    checked = dict(options)
    for name, value in checked.items():
        if new_instance({}).setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise InputError(f"HiGHS has no option {name!r} that takes the value {value!r}.")
        if name in _UNSAFE_OPTIONS:
            raise InputError(f"HiGHS's option {name!r} would void the bound. Leave it out.")
    for name in _IGNORED_OPTIONS:
        if name in checked:
            logger.warning("HiGHS's option %r is left out: the problem is scaled already.", name)
            del checked[name]
    return checked


def _settings_for(request: Request) -> dict[str, Any]:
    """Return the options for a background solve, a second attempt or a small MILP."""
    settings: dict[str, Any] = {}
    if request.cautious:
        settings["presolve"] = "off"
    if request.monitor is not None and request.gap < _TINY_GAP:
        settings["mip_feasibility_tolerance"] = _TIGHT_FEASIBILITY_TOLERANCE
    if request.cautious or request.monitor is not None:
        return settings
    node_limit = request.node_limit or math.inf
    uses_sub_mips = node_limit > _MOST_NODES_WITHOUT_SUB_MIPS
    return {
        **SMALL_MILP,
        "mip_allow_restart": not request.branches,
        "mip_heuristic_run_rins": uses_sub_mips,
        "mip_heuristic_run_rens": uses_sub_mips,
    }


def _limits_of(request: Request) -> dict[str, Any]:
    """Return the options for a request's gaps and its node limit."""
    node_limit = request.node_limit or highspy.kHighsIInf
    return {
        "mip_rel_gap": request.gap,
        "mip_abs_gap": max(request.absolute_gap, LEAST_ABSOLUTE_GAP),
        "mip_max_nodes": min(node_limit, highspy.kHighsIInf),
    }
