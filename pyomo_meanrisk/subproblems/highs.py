"""HiGHS, called directly: the default solver, and the one for warm-started LPs."""

import math
import threading
from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus as Status
from highspy._core import _Highs

from .._common import Floats, InputError, Integers
from ..problem import Program
from .clock import Clock
from .solver import INFEASIBLE, Monitor, Request, Solution, Solver

_QUIET = {"output_flag": False, "threads": 1}
# HiGHS's defaults suit one large MILP. On a small one these steps cost more than the search.
SMALL_MILP = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_find_analytic_centre": False,
    "mip_pool_soft_limit": 10,
    "mip_detect_symmetry": False,
}
_UNBOUNDED = (Status.kUnbounded, Status.kUnboundedOrInfeasible)
#: The endings after which the search tree's bound can be trusted.
_ORDERLY = (Status.kOptimal, Status.kTimeLimit, Status.kSolutionLimit, Status.kInterrupt)
_FEASIBLE = 2
_Callback = highspy.cb.HighsCallbackType


class Highs(Solver):
    """Solves MILPs on one instance a thread.

    A MILP solve keeps nothing for the next, so an instance a scenario would only cost memory.
    """

    threaded = True

    def __init__(self, clock: Clock, options: Mapping[str, Any] | None = None) -> None:
        self.clock = clock
        self._options = dict(options or {})
        #: HiGHS refuses a run whose count differs from that of earlier runs on the same thread.
        self.threads = self._options.get("threads", 1)
        self._local = threading.local()
        self._running: set[_Highs] = set()
        for name, value in self._options.items():
            if _instance({}).setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise InputError(f"HiGHS has no option {name!r} that takes the value {value!r}.")

    def attempt(self, program: Program, request: Request) -> Solution:
        if request.monitor is not None:
            # The bound is short by about the feasibility tolerance, which a tiny gap cannot bear.
            highs = _instance({"mip_feasibility_tolerance": 1e-8} if request.gap < 5e-7 else {})
            _attach(highs, request.monitor, bool(program.integer.any()))
        elif request.precise:
            highs = _instance({"mip_feasibility_tolerance": 1e-9})
        elif request.cautious:
            highs = _instance({"presolve": "off"})
        else:
            # A limit for each solve needs a clock that starts at zero.
            if not hasattr(self._local, "highs") or "time_limit" in self._options:
                self._local.highs = _instance(SMALL_MILP)
            highs = self._local.highs
            # Sub-MIP heuristics repay their cost only on the hard programs that come back
            # without a node limit.
            for name in ("mip_heuristic_run_rins", "mip_heuristic_run_rens"):
                highs.setOptionValue(name, request.node_limit is None)
        gaps = {"mip_rel_gap": request.gap, "mip_abs_gap": max(request.absolute_gap, 1e-9)}
        nodes = {"mip_max_nodes": min(request.node_limit or highspy.kHighsIInf, highspy.kHighsIInf)}
        for name, value in (gaps | nodes | self._options).items():
            highs.setOptionValue(name, value)
        _load(highs, program)
        status = self.run(highs, cancellable=request.monitor is None)
        return _solution(highs, status, program)

    def run(self, highs: _Highs, cancellable: bool = True) -> Status:
        """Run an instance until it ends or the clock stops."""
        if self.clock.stopped:
            return Status.kNotset
        seconds = min(self.clock.remaining, float(self._options.get("time_limit", math.inf)))
        # An instance's clock counts all its runs.
        highs.setOptionValue("time_limit", seconds + highs.getRunTime())
        if cancellable:
            self._running.add(highs)
        try:
            highs.run()
        finally:
            self._running.discard(highs)
        return highs.getModelStatus()

    def cancel(self) -> None:
        for highs in list(self._running):
            _cancel(highs)

    def close(self) -> None:
        self._local = threading.local()


class Lp:
    """An LP that lives in its own instance, so that each solve starts from the last basis."""

    def __init__(self, solver: Highs, program: Program) -> None:
        self._solver = solver
        self._highs = _instance({"presolve": "off", "threads": solver.threads})
        _load(self._highs, program.relaxed())

    def set_bounds(self, columns: Integers, lower: Floats, upper: Floats) -> None:
        """Change the bounds of some columns."""
        self._highs.changeColsBounds(len(columns), columns, lower, upper)

    def add_rows(self, rows: Floats, lower: Floats) -> None:
        """Append  rows · (the leading columns) ≥ lower."""
        at, columns = np.nonzero(rows)
        starts, count = np.searchsorted(at, np.arange(len(rows))), len(lower)
        self._highs.addRows(
            count, lower, np.full(count, np.inf), len(at), starts, columns, rows[at, columns]
        )

    def delete_rows(self, rows: Integers) -> None:
        """Remove rows; later ones move up."""
        self._highs.deleteRows(len(rows), rows)

    def solve(self) -> Solution:
        """Solve the LP. Here `unbounded` may also mean infeasible."""
        highs = self._highs
        status = self._solver.run(highs)
        if status not in (Status.kOptimal, Status.kInfeasible, Status.kUnbounded):
            highs.clearSolver()
            status = self._solver.run(highs)
        if status != Status.kOptimal:
            return (
                INFEASIBLE
                if status == Status.kInfeasible
                else Solution(unbounded=status in _UNBOUNDED)
            )
        self._last = highs.getSolution()
        return Solution(highs.getObjectiveValue(), np.array(self._last.col_value))

    def reduced_costs(self) -> Floats:
        """The column duals of the last optimal solve."""
        return np.array(self._last.col_dual)

    def row_values(self) -> Floats:
        """The row activities of the last optimal solve."""
        return np.array(self._last.row_value)


def _instance(options: Mapping[str, Any]) -> _Highs:
    # The bare class: `highspy.Highs` refers to itself, and so outlives its use by a whole GC cycle.
    highs = _Highs()
    for name, value in {**_QUIET, **options}.items():
        highs.setOptionValue(name, value)
    return highs


def _load(highs: _Highs, program: Program) -> None:
    matrix = program.matrix
    status = highs.passModel(
        *(matrix.shape[1], matrix.shape[0], matrix.nnz),
        *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), program.offset),
        *(program.cost, program.lower, program.upper, program.row_lower, program.row_upper),
        *(matrix.indptr, matrix.indices, matrix.data, program.integer.astype(np.int32)),
    )
    if status == highspy.HighsStatus.kError:
        largest = np.abs(matrix.data).max(initial=0)
        raise InputError(
            f"HiGHS refuses the model's numbers: its largest coefficient is {largest:g}, and it "
            "takes none from 1e15 on, nor a bound that no finite value can meet."
        )


def _cancel(highs: _Highs) -> None:
    # HiGHS reads its time limit far more often than it calls an interrupt callback.
    highs.setOptionValue("time_limit", 0.0)


def _attach(highs: _Highs, monitor: Monitor, integer: bool) -> None:
    def callback(kind: Any, _message: str, out: Any, reply: Any, _data: Any) -> None:
        if kind == _Callback.kCallbackMipImprovingSolution:
            monitor.on_solution(np.array(out.mip_solution))
        elif kind == _Callback.kCallbackMipInterrupt:
            # An infinite bound in mid-run is for the final status to confirm.
            if math.isfinite(out.mip_dual_bound):
                monitor.on_bound(out.mip_dual_bound, out.mip_node_count)
        elif (start := monitor.next_start()) is not None:
            reply.setSolution(start)

    monitor.stoppers.append(lambda: _cancel(highs))
    if integer:
        highs.setCallback(callback, None)
        highs.startCallback(_Callback.kCallbackMipImprovingSolution)
        highs.startCallback(_Callback.kCallbackMipInterrupt)
        highs.startCallback(_Callback.kCallbackMipUserSolution)


def _solution(highs: _Highs, status: Status, program: Program) -> Solution:
    if status == Status.kInfeasible:
        return INFEASIBLE
    if status not in _ORDERLY:
        return Solution(unbounded=status in _UNBOUNDED)
    info = highs.getInfo()
    feasible = info.primal_solution_status == _FEASIBLE
    values = np.array(highs.getSolution().col_value) if feasible else None
    if not program.integer.any():
        return Solution(
            info.objective_function_value if status == Status.kOptimal else -math.inf, values
        )
    # A solve that ended before its search began has no count of nodes, and a bound of 0.
    proven = info.valid and info.mip_node_count >= 0 and math.isfinite(info.mip_dual_bound)
    return Solution(
        info.mip_dual_bound if proven else -math.inf, values, nodes=max(info.mip_node_count, 0)
    )
