"""One HiGHS instance per thread, in which that thread solves all of its second-stage LPs.

An instance per scenario would take too much memory, so a scenario keeps at most its basis. Under
fixed recourse, one LP differs from the next only in its bounds, and the matrix stays loaded.
"""

import threading
from typing import Any

import numpy as np

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.subproblems.solvers.highs import Highs
from pyomo_meanrisk.subproblems.solvers.lp import Lp
from pyomo_meanrisk.subproblems.solvers.request import Solution

from .second_stage import RecourseBounds, SecondStage
from .singleton_rows import Reduced, SingletonRows

#: HiGHS's code for Devex weights in the dual simplex method. Exact steepest-edge weights would be
#: computed anew for every basis that is put back.
_DEVEX = 1
#: A solution may save this much of a scaled cost by missing its bounds. No gap would show that.
_NEGLIGIBLE_SAVING = 1e-8


class ThreadLps(threading.local):
    """The calling thread's LP solver. Each thread sees attributes of its own."""

    def __init__(self, highs: Highs) -> None:
        self.highs = highs
        #: The LP that was solved last.
        self.lp = Lp(highs, simplex_dual_edge_weight_strategy=_DEVEX)
        #: The basis of the last optimal solve.
        self.basis: Any = None
        #: The second stage that `lp` holds, and for how many scenarios. None after a failed solve.
        self._loaded: tuple[SecondStage, int] | None = None
        #: The indices of all rows and of all columns of `lp`, in the form that HiGHS takes.
        self._rows = np.zeros(0, dtype=np.int32)
        self._columns = np.zeros(0, dtype=np.int32)
        #: The rows that the last solve has turned into bounds, with those bounds; or None.
        self._reduction: tuple[SingletonRows, Reduced] | None = None

    def solve(
        self,
        stage: SecondStage,
        scenarios: Integers,
        bounds: RecourseBounds,
        basis: Any = None,
        singletons: SingletonRows | None = None,
    ) -> Solution:
        """Solve the `scenarios` as one block-diagonal LP.

        The simplex method starts from `basis`. Without one, it starts from the basis of this
        thread's previous LP, if that had the same shape. With `singletons`, there must be just
        one scenario, and those of its rows become bounds.
        """
        _, width = stage.shape
        if width == 0:
            return stage.solve_without_variables(bounds)

        lp = self.lp
        count = len(scenarios)
        lp_bounds = bounds
        self._reduction = None
        if singletons is not None:
            reduced = singletons.reduce(bounds)
            self._reduction = (singletons, reduced)
            lp_bounds = reduced.bounds

        has_same_shape = self._loaded == (stage, count)
        if has_same_shape and stage.has_fixed_recourse:
            lp.set_row_bounds(self._rows, lp_bounds.row_lower.ravel(), lp_bounds.row_upper.ravel())
            if stage.bounds_vary or singletons is not None:
                lp.set_bounds(self._columns, lp_bounds.lower.ravel(), lp_bounds.upper.ravel())
        else:
            program = stage.program(scenarios, bounds)
            if singletons is not None:
                program = singletons.program(program, reduced)
            lp.load(program)
            self._rows = np.arange(len(program.row_lower), dtype=np.int32)
            self._columns = np.arange(count * width, dtype=np.int32)
            if not has_same_shape:
                self.basis = None
            if basis is None:
                basis = self.basis  # Loading has made HiGHS forget it.

        if basis is not None:
            lp.start_from(basis)
        solution = lp.solve()
        if stage.has_penalties and _profits_from_tolerance(stage, scenarios, lp_bounds, solution):
            solution = lp.solve_strictly()
        self._loaded = (stage, count) if solution.complete else None
        if solution.values is not None:
            self.basis = lp.basis()
        return solution

    def duals(self) -> Floats:
        """Return the duals of all rows of the last optimal solve."""
        if self._reduction is None:
            return self.lp.duals()
        singletons, reduced = self._reduction
        return singletons.duals(reduced, self.lp.duals(), self.lp.reduced_costs())


def _profits_from_tolerance(
    stage: SecondStage, scenarios: Integers, bounds: RecourseBounds, solution: Solution
) -> bool:
    """Return whether a solution costs noticeably less because it is slightly outside its bounds."""
    if solution.values is None:
        return False
    y = solution.values.reshape(len(scenarios), -1)
    corrections = np.clip(y, bounds.lower, bounds.upper) - y
    recourse_costs = stage.family.table("cost", scenarios)[:, stage.x_count :]
    return bool((recourse_costs * corrections).sum() > _NEGLIGIBLE_SAVING)
